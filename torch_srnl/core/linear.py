"""Matrix factorisations, and solvers that use them for batches of right-hand sides."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.core.precision import matmul
from torch_srnl.core.tensors import epsilon, identity, matvec, surely_all

Solver = Callable[[Tensor], Tensor]


def _inverse(matrices: Tensor) -> Tensor:
    """The inverses, found on the CPU only if the device cannot, since a step must not wait."""
    try:
        return torch.linalg.inv_ex(matrices).inverse
    except NotImplementedError:
        return torch.linalg.inv_ex(matrices.cpu()).inverse.to(matrices.device)


def dense_solver(matrix: Tensor) -> Solver:
    """A solver for one matrix that all vectors share, or for one matrix for each vector."""
    inverse = _inverse(matrix)
    return lambda vectors: matvec(inverse, vectors)


def updated_solver(solve: Solver, left: Tensor, right: Tensor, scale: Tensor | None) -> Solver:
    """Woodbury's formula for ``A + scale * left' right``, given a solver for A.

    ``left`` and ``right`` are ``(k, d)``. No scale stands for an infinite one, which confines
    the solution to ``right y = 0``.
    """
    columns = solve(left.unsqueeze(1)).permute(1, 2, 0)
    core = matmul(right, columns)
    if scale is not None:
        columns = scale.unsqueeze(-1) * columns
        core = identity(core) + scale.unsqueeze(-1) * core
    correction = matmul(columns, _inverse(core))

    def solve_updated(vectors: Tensor) -> Tensor:
        solution = solve(vectors)
        return solution - matvec(correction, matvec(right, solution))

    return solve_updated


def tridiagonal_reach(link: float, floor: float, precision: float) -> int:
    """How many places a disturbance travels before it is smaller than ``precision``.

    This is for a diagonal of at least ``floor`` plus an antisymmetric band of at most ``link``.
    """
    if link == 0:
        return 0
    return math.ceil(-math.log(precision / 4) / math.asinh(floor / (2 * link)))


def shift(vectors: Tensor, places: int, fill: float = 0.0) -> Tensor:
    """Entry ``i`` becomes entry ``i - places``, and ``fill`` enters at the end left open."""
    return pad(vectors, (places, -places), value=fill)


def tridiagonal_solver(lower: Tensor, diagonal: Tensor, upper: Tensor, reach: int) -> Solver:
    """Parallel cyclic reduction, stopped once the equations are ``reach`` places apart.

    The number of levels depends on the reach and not on the size, so the cost is linear.
    """
    levels = []
    stride = 1
    while stride < min(diagonal.shape[-1], reach + 1):
        if surely_all(lower.abs() + upper.abs() <= epsilon(diagonal) / 4 * diagonal):
            break
        before = -lower / shift(diagonal, stride, 1.0)
        after = -upper / shift(diagonal, -stride, 1.0)
        diagonal = diagonal + before * shift(upper, stride) + after * shift(lower, -stride)
        lower, upper = before * shift(lower, stride), after * shift(upper, -stride)
        levels.append((stride, before, after))
        stride *= 2

    def solve(vectors: Tensor) -> Tensor:
        for stride, before, after in levels:
            combined = torch.addcmul(vectors, before, shift(vectors, stride))
            vectors = combined.addcmul_(after, shift(vectors, -stride))
        return vectors / diagonal

    return solve
