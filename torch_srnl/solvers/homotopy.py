"""The skew projection on an L1 ball for a dense M, by following the lasso's path.

The point is ``y = z - M n`` with ``n = level * sign(y)`` where y is not zero and ``|n| <= level``
where it is. As the level rises from zero, y is linear in it between changes of the zero set.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.compiler import CannotCompileError, EntryPoint
from torch_srnl.core.memory import as_array
from torch_srnl.core.native import compiled, pointer
from torch_srnl.solvers import Solution
from torch_srnl.solvers.elimination import eliminate

_ROUNDING = 1e-9
"""A coordinate that just changed sides, and closes in no faster than this, stands still."""


def shrink_to_l1_radius(z: Tensor, radius: Tensor, matrix: Tensor, cap: int) -> Solution | None:
    """The skew projection for M as a matrix ``(d, d)`` or ``(B, d, d)``, solved on the CPU.

    The result is None if numba cannot compile.
    """
    count, size = z.shape
    points, solved = as_array(z.cpu(), torch.float64, z.shape).copy(), np.empty((count, 1), bool)
    matrices = as_array(matrix.cpu(), torch.float64, (matrix.shape[:-2].numel(), size, size))
    try:
        _follow_all(points, as_array(radius.cpu(), torch.float64, (count,)), matrices, cap, solved)
    except CannotCompileError:
        return None
    return Solution.from_arrays(points, solved, z)


@EntryPoint
def _follow_all(
    points: np.ndarray, radii: np.ndarray, matrices: np.ndarray, cap: int, solved: np.ndarray
) -> None:
    for row in range(len(points)):
        solved[row, 0] = _follow(points[row], radii[row], matrices[row % len(matrices)], cap)


@compiled
def _follow(y: np.ndarray, radius: float, matrix: np.ndarray, cap: int) -> bool:
    size, level, last = len(y), 0.0, -1
    signs, n, n_rate, y_rate = np.empty(size), np.zeros(size), np.empty(size), np.empty(size)
    for i in range(size):
        signs[i] = -1.0 if y[i] < 0 else 1.0
    for _ in range(cap):
        _rates(matrix, signs, n_rate, y_rate)
        excess, falling = -radius, 0.0
        for i in range(size):
            excess, falling = excess + signs[i] * y[i], falling - signs[i] * y_rate[i]
        rise, event, sign = max(excess, 0.0) / falling, -1, 0.0
        for i in range(size):
            side = 0.0 if signs[i] else (1.0 if n_rate[i] > 0 else -1.0)
            gap = signs[i] * y[i] if signs[i] else level - side * n[i]
            closing = -signs[i] * y_rate[i] if signs[i] else side * n_rate[i] - 1
            undoes_last = i == last and gap <= 0 and closing < _ROUNDING
            if closing > 0 and gap < rise * closing and not undoes_last:
                rise, event, sign = max(gap, 0.0) / closing, i, side
        for i in range(size):
            y[i], n[i] = y[i] + rise * y_rate[i], n[i] + rise * n_rate[i]
        if event < 0:
            return True
        level, last, signs[event], y[event] = level + rise, event, sign, 0.0
    return False


@compiled
def _rates(matrix: np.ndarray, signs: np.ndarray, n_rate: np.ndarray, y_rate: np.ndarray) -> None:
    """The derivatives of n and y by the level, for one zero set."""
    size, count = len(signs), 0
    zeros = np.empty(size, np.int64)
    for i in range(size):
        n_rate[i], zeros[count] = signs[i], i
        count += signs[i] == 0
    system = np.zeros((count, count + 1))
    for a in range(count):
        for b in range(count):
            system[a, b] = matrix[zeros[a], zeros[b]]
        for j in range(size):
            system[a, count] -= matrix[zeros[a], j] * signs[j]
    eliminate(pointer(system.ctypes.data, system), count, count + 1)
    for a in range(count):
        n_rate[zeros[a]] = system[a, count]
    for i in range(size):
        y_rate[i] = 0.0
        for j in range(size if signs[i] else 0):
            y_rate[i] -= matrix[i, j] * n_rate[j]
