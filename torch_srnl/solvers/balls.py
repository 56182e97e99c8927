"""The sweeps of `blocks` for a product of balls and a symmetric M, as compiled code.

Each ball is solved in the eigenbasis of its block of M, where Newton's method costs O(size).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.compiler import CannotCompileError, EntryPoint
from torch_srnl.core.memory import as_array
from torch_srnl.core.native import compiled
from torch_srnl.core.precision import host_float64
from torch_srnl.solvers import Solution, tolerance

_NEWTON_STEPS = 50
"""The most Newton steps for one ball in one sweep."""

_RESOLUTION = 1e-14
"""A relative change of a float64 length below this is rounding."""


class Balls:
    """Balls on blocks of a vector's coordinates. The blocks' coordinates are held end to end."""

    def __init__(self, blocks: Sequence[tuple[Tensor, Tensor]], matrix: Tensor) -> None:
        """Each block is given by its indices and its centre."""
        matrix, spectra, axes, responses = host_float64(matrix), [], [], []
        for indices, _ in blocks:
            square = matrix[indices][:, indices]
            values, vectors = torch.linalg.eigh(square)
            spectra.append(values.clamp_min(_RESOLUTION * values[-1]))
            axes.append(vectors.mT)
            responses.append(vectors.mT @ matrix[indices] / spectra[-1].unsqueeze(-1))
        indices, centres = (torch.cat(each) for each in zip(*blocks, strict=True))
        self._starts = np.cumsum([0, *map(len, spectra)])
        self._indices = as_array(indices, torch.int64, indices.shape)
        parts = centres.double(), torch.cat(spectra), torch.block_diag(*axes), torch.cat(responses)
        self._arrays = tuple(as_array(part, torch.float64, part.shape) for part in parts)

    def skew_project(self, z: Tensor, radii: Tensor, cap: int) -> Solution | None:
        """Project points ``(B, d)``, for radii ``(B, blocks)``; None if numba cannot compile."""
        points = as_array(z.cpu(), torch.float64, z.shape).copy()
        limits = as_array(radii.cpu(), torch.float64, (len(z), len(self._starts) - 1))
        solved, blocks = np.empty((len(z), 1), bool), (self._starts, self._indices, *self._arrays)
        try:
            _sweep_all(points, limits, *blocks, tolerance(z), cap, solved)
        except CannotCompileError:
            return None
        return Solution.from_arrays(points, solved, z)


@EntryPoint
def _sweep_all(
    points: np.ndarray,
    radii: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    centres: np.ndarray,
    spectra: np.ndarray,
    axes: np.ndarray,
    responses: np.ndarray,
    allowed: float,
    cap: int,
    solved: np.ndarray,
) -> None:
    pushes, unpushed = np.empty(len(indices)), np.empty(len(indices))
    for row in range(len(points)):
        y, pushes[:], settled = points[row], 0.0, False
        for _ in range(cap):
            settled = True
            for block in range(len(starts) - 1):
                first, last, radius = starts[block], starts[block + 1], radii[row, block]
                for i in range(first, last):
                    unpushed[i] = -pushes[i]
                    for j in range(first, last):
                        unpushed[i] += axes[i, j] * (y[indices[j]] - centres[j])
                scale = _shrinking_scale(unpushed[first:last], spectra[first:last], radius)
                largest_change = largest_push = 0.0
                for i in range(first, last):
                    push = unpushed[i] / (1 + scale * spectra[i]) - unpushed[i]
                    change, pushes[i] = push - pushes[i], push
                    largest_change = max(largest_change, abs(change))
                    largest_push = max(largest_push, abs(push))
                    for j in range(len(y) if change else 0):
                        y[j] += change * responses[i, j]
                settled &= largest_change <= allowed * largest_push + _RESOLUTION * radius
            if settled:
                break
        solved[row, 0] = settled


@compiled
def _shrinking_scale(z: np.ndarray, spectrum: np.ndarray, radius: float) -> float:
    """The s at which ``z / (1 + s spectrum)`` is this long. Its inverse length is concave in s."""
    scale = 0.0
    for _ in range(_NEWTON_STEPS):
        squared = slope = 0.0
        for i in range(len(z)):
            factor = 1 / (1 + scale * spectrum[i])
            squared += (z[i] * factor) ** 2
            slope += (z[i] * factor) ** 2 * factor * spectrum[i]
        excess = math.sqrt(squared) / radius - 1
        if not excess > _RESOLUTION:
            break
        scale += excess * squared / slope
    return scale
