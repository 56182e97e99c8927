"""The skew projection on a polyhedron, as a linear complementarity problem.

With inward normals N, the point is ``y = z + M N' push``. Its depths are ``depth + W push``
with ``W = N M N'``; both must be non-negative, and only a face at depth zero may push.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.compiler import CannotCompileError
from torch_srnl.core.memory import as_array
from torch_srnl.core.precision import host_float64, narrowed, widened
from torch_srnl.core.tensors import identity, matvec, may_read, positive
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution
from torch_srnl.solvers.pivoting import pivot_all, workspace

_RIDGE = 1e-12
"""Added to W's unit diagonal, so that faces which depend on each other can be active together."""

_BARRIER_STEPS = 60
"""The most iterations of the interior-point method in `push_inside`."""

_CENTRING = 0.15
"""Each interior-point step aims at this share of the duality gap, as is usual for such methods."""

_TO_THE_BOUNDARY = 0.99
"""A step stops at this share of the way to where a push or a slack would vanish."""

_LEAST_UNIT = 1e-100
"""The barrier method's unit of depth is the largest violation, but at least this."""

_DEEPEST = 1e8
"""In those units, larger depths are cut to this, which keeps the system within float64."""

_LEAST_GAP = 1e-17
"""In those units, the least duality gap that a step aims at, for the same reason."""

_BARRIER_TOLERANCE = 1e-6
"""In those units, the error up to which a point counts as solved."""


class Coupling(NamedTuple):
    """How faces push, in units that give W a unit diagonal."""

    directions: Tensor
    """``M N'``, with a column for each face."""

    matrix: Tensor
    """``W = N M N'``: the depth that each face gains from a unit push of each other."""

    scale: Tensor
    """Turns depths into those units."""

    @classmethod
    def of(cls, mobility: Tensor, normals: Tensor) -> Coupling:
        """The coupling of the faces with these inward normals, under the matrix M."""
        return cls.along(mobility @ normals.mT, normals)

    @classmethod
    def along(cls, directions: Tensor, normals: Tensor) -> Coupling:
        """The same from ``M N'``, for an M that is too large to write out."""
        matrix = normals @ directions
        scale = positive(matrix.diagonal(dim1=-2, dim2=-1)).rsqrt()
        matrix = scale.unsqueeze(-1) * matrix * scale.unsqueeze(-2)
        return cls(directions * scale.unsqueeze(-2), matrix + _RIDGE * identity(matrix), scale)


def push_inside(
    z: Tensor, depth: Tensor, normals: Tensor, mobility: Mobility, cap: int
) -> Solution:
    """The skew projection on ``{y : depth + normals (y - z) >= 0}``, for float64 normals.

    Pivoting is serial, so it is done on the CPU. A step that may not wait uses a barrier instead.
    """
    pivoting = may_read(z)
    depth = host_float64(depth) if pivoting else widened(depth)

    def couple() -> Coupling:
        rows = normals.to(depth.device)
        if mobility.low_rank:
            return Coupling.along(mobility.apply(rows).mT, rows)
        return Coupling.of(mobility.wide_matrix(z).to(depth.device), rows)

    directions, coupling, scale = mobility.cached(("coupling", id(normals), pivoting), couple)
    found = pivot_on_host(coupling, depth * scale, cap) if pivoting else None
    push, solved = found or follow_barrier(coupling, depth * scale, min(cap, _BARRIER_STEPS))
    points = z.to(depth.device).double() + matvec(directions, push)
    return Solution(narrowed(points, z), solved.to(z.device), narrowed(push / scale, z))


def pivot_on_host(coupling: Tensor, depth: Tensor, cap: int) -> tuple[Tensor, Tensor] | None:
    """The pushes, and flags for the solves that ended; None if it cannot be compiled."""
    count, faces = depth.shape
    matrices = coupling.shape[:-2].numel()
    columns = as_array(coupling.mT, torch.float64, (matrices, faces, faces))
    push, solved = np.zeros((count, faces)), np.empty((count, 1), bool)
    try:
        pivot_all(
            columns, as_array(depth, torch.float64, push.shape), cap, push, solved, workspace(faces)
        )
    except CannotCompileError:
        return None
    return torch.from_numpy(push), torch.from_numpy(solved)


def follow_barrier(coupling: Tensor, depth: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The pushes by an interior-point method: tensor operations only, a fixed number of them."""
    unit = positive(-depth.amin(-1, keepdim=True)).clamp_min(_LEAST_UNIT)
    depth = (depth / unit).clamp_max(_DEEPEST)
    push, slack = torch.ones_like(depth), depth.clamp_min(1.0)
    for _ in range(steps):
        target = (_CENTRING * (push * slack).mean(-1, keepdim=True)).clamp_min(_LEAST_GAP)
        system = coupling + torch.diag_embed(slack / push)
        wanted = target / push - depth - matvec(coupling, push)
        push_change = torch.linalg.solve_ex(system, wanted.unsqueeze(-1)).result.squeeze(-1)
        slack_change = target / push - slack - slack / push * push_change
        closing = torch.maximum(-push_change / push, -slack_change / slack).amax(-1, keepdim=True)
        length = 1 / (closing / _TO_THE_BOUNDARY).clamp_min(1.0)
        push, slack = push + length * push_change, slack + length * slack_change
    error = torch.minimum(push, depth + matvec(coupling, push)).abs().amax(-1, keepdim=True)
    return push * unit, error <= _BARRIER_TOLERANCE
