"""The skew projection on a product of sets, by block Gauss-Seidel sweeps.

The point is ``y = z + M n``, where each block of n lies in its set's inward normal cone. A sweep
solves for one block of n at a time. One sweep is exact if only one set is met. Otherwise the rate
depends on how M couples the blocks, and not on their scales.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, matmul
from torch_srnl.core.tensors import Constant, epsilon, identity
from torch_srnl.mobility import Mobility, Plane
from torch_srnl.solvers import Solution, tolerance

BlockSolver = Callable[[Tensor, Mobility], Solution]

_MOST_SWEEPS = 100
"""Sweeps that have not converged by then are circling, as a strong skew can make them."""

_ROUNDING = 32
"""In units of rounding, the change of a coordinate that a block's solver leaves in doubt."""


class Block:
    """Some coordinates, the part of M among them, and how their push moves the whole vector."""

    def __init__(self, indices: Tensor, plane: Plane | None, matrix: Tensor) -> None:
        self.indices = indices
        columns = host_float64(matrix)[:, indices]
        square = columns[indices]
        if plane is not None:  # M is zero across the plane: make it invertible there
            across = identity(square) - plane.flatten(identity(square))
            square = square + across * (float(square.diagonal().mean()) or 1.0)
        skew = (square - square.mT) / 2
        turns = skew.abs().max() > _ROUNDING * epsilon(matrix) * square.abs().max()
        self.mobility = Mobility(skew if turns else None, (square + square.mT) / 2, plane)
        self.response = Constant(torch.linalg.solve(square.mT, columns.mT))
        """Rows: the vector's displacement for a unit displacement of each of these coordinates."""


def sweep(z: Tensor, blocks: Sequence[Block], solvers: Sequence[BlockSolver], cap: int) -> Solution:
    """Sweep over the blocks until the pushes settle. Points that are not solved may be outside."""
    y = z
    pushes = [torch.zeros_like(z[:, block.indices]) for block in blocks]
    for _ in range(min(cap, _MOST_SWEEPS)):
        solved = torch.ones_like(z[:, :1], dtype=torch.bool)
        for k, (block, solve) in enumerate(zip(blocks, solvers, strict=True)):
            unpushed = y[:, block.indices] - pushes[k]
            found = solve(unpushed, block.mobility)
            change, pushes[k] = found.points - y[:, block.indices], found.points - unpushed
            y = y + matmul(change, block.response.like(z))
            y[:, block.indices] = found.points
            rounding = _ROUNDING * epsilon(z) * _largest(unpushed)
            allowed = tolerance(z) * _largest(pushes[k]) + rounding
            # The first block's change is harmless if no later one follows it.
            solved = solved & found.solved & ((_largest(change) <= allowed) | (k == 0))
        if solved.all() or len(blocks) == 1:
            break
    return Solution(y, solved)


def _largest(vectors: Tensor) -> Tensor:
    return vectors.abs().amax(-1, keepdim=True)
