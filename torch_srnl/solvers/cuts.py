"""The skew projection by Kelley's cutting planes.

The set is replaced by the polyhedron of the planes found so far, on which pivoting is exact for
any M. The result gives the next planes, until it lies in the set.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.core.tensors import epsilon, matvec, norm
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution
from torch_srnl.solvers.complementarity import Coupling, pivot_on_host

Faces = Callable[[Tensor, int], tuple[Tensor, Tensor]]

_MOST_ROUNDS = 30
"""The most rounds of adding planes and projecting again."""

_MOST_A_ROUND = 4
"""The most planes that one round adds for each point."""

_TOLERANCE = 1e-4
"""A point is solved when its violation is this share of the first. It is then off by about the
square root of this share of its move."""


def project_by_cutting_planes(
    z: Tensor, margin: Tensor, faces: Faces, available: int, mobility: Mobility, cap: int
) -> Solution:
    """The skew projection on the set shrunk by the margin. Unsolved points may be outside.

    Args:
        faces: given points and a count, returns that many depths and their gradients.
        available: the largest count that it takes.
    """
    start, margin = host_float64(z), host_float64(margin)
    matrix, count = host_float64(mobility.wide_matrix(z)), min(available, _MOST_A_ROUND)
    points, pending = start.clone(), torch.arange(len(z), device="cpu")
    normals, depths = start.new_zeros(len(z), 0, z.shape[-1]), start[:, :0]
    allowed, solved = None, torch.zeros_like(margin, dtype=torch.bool)
    for _ in range(min(cap, _MOST_ROUNDS) + 1):
        depth, gradients = faces(points[pending], count)
        depth = depth - margin[pending]
        if allowed is None:
            allowed = _TOLERANCE * depth[:, :1].abs() + epsilon(z) * norm(start)
        outside = (depth[:, :1] < -allowed[pending])[:, 0]
        solved[pending[~outside]] = True
        if not outside.any():
            break
        at_start = depth + matvec(gradients, start[pending] - points[pending])
        pending, cuts = pending[outside], int((depth < 0).sum(-1).max())
        normals = torch.cat([normals, gradients[:, :cuts]], 1)[outside]
        depths = torch.cat([depths, at_start[:, :cuts]], 1)[outside]
        coupling = Coupling.of(matrix if matrix.ndim == 2 else matrix[pending], normals)
        found = pivot_on_host(coupling.matrix, depths * coupling.scale, cap)
        if found is None:
            break
        points[pending] = start[pending] + matvec(coupling.directions, found[0])
    return Solution(narrowed(points, z), solved.to(z.device))
