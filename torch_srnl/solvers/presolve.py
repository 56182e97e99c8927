"""A polyhedron in the form that a sampler needs: its plane, its faces within it, and a centre."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.tensors import norm
from torch_srnl.mobility import Plane

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

System = tuple[Tensor, Tensor]
"""A float64 matrix on the CPU, and a value for each of its rows."""

_FLOAT32_ROUNDING = 1e-7
"""What is left of a row within the plane counts as nothing below this share of the row."""

_PARALLEL_DIGITS = 9
_NO_DEPTH = 1e-9
"""A ball this small beside its distance from the origin is rounding, and shows no interior."""

_SOLVER_TOLERANCE = 100
"""In units of that depth, how far outside a face the linear program may leave its answer."""

_BINDING = 1e-6
"""The dual values add up to one. A face with more than this is one of those that bind."""


class Polyhedron(NamedTuple):
    """The points of a plane at which ``normals x + offsets >= 0``."""

    plane: Plane | None
    normals: Tensor
    """Of unit length, within the plane, and all different."""
    offsets: Tensor
    centre: Tensor
    """Of the largest ball inside, or a deep point if none is largest. It may be off the plane."""
    inradius: float


def presolve(inequalities: System, equalities: System) -> Polyhedron:
    """Reduce ``A x <= b`` and ``A_eq x = b_eq``, and raise if no point satisfies them.

    If the largest ball inside has no radius, the dual of that linear program weighs some rows so
    that they cancel. Each of them is then an equality, and the search goes on within their plane.
    """
    matrix, values = equalities
    while True:
        plane = Plane(matrix, values) if len(matrix) else None
        rows, normals, offsets = _faces(*inequalities, plane)
        centre, inradius, binding = _largest_ball(normals, offsets)
        if inradius:
            return Polyhedron(plane, normals, offsets, centre, inradius)
        forced = rows[binding]
        matrix = torch.cat([matrix, inequalities[0][forced]])
        values = torch.cat([values, inequalities[1][forced]])


def _faces(A: Tensor, b: Tensor, plane: Plane | None) -> tuple[Tensor, Tensor, Tensor]:
    """The numbers of the rows that are faces, their unit inward normals and their offsets."""
    scale = norm(A)[:, 0]
    rounding = _FLOAT32_ROUNDING * scale
    if plane is not None:
        origin = plane.project(A.new_zeros(A.shape[1]))
        rounding = rounding * max(1.0, float(origin.norm()))
        A, b = plane.flatten(A), b - A @ origin
    lengths = norm(A)[:, 0]
    constant = (lengths <= _FLOAT32_ROUNDING * scale) | b.isinf()
    impossible = constant & (b < -rounding)
    if impossible.any():
        raise ValueError(
            f"Polytope is empty: no point satisfies row {int(impossible.nonzero()[0])}"
        )
    normals, offsets = -A / lengths.unsqueeze(-1), b / lengths
    rows = (~constant).nonzero()[:, 0]
    rows = rows[offsets[rows].argsort(stable=True)]  # of parallel faces, the tightest comes first
    directions = normals[rows].numpy().round(_PARALLEL_DIGITS) + 0.0  # which turns -0.0 into 0.0
    rows = rows[np.unique(directions, axis=0, return_index=True)[1]].sort().values
    return rows, normals[rows], offsets[rows]


def _largest_ball(normals: Tensor, offsets: Tensor) -> tuple[Tensor, float, Tensor]:
    """Its centre, its radius (zero if that is only rounding), and flags for the faces that bind."""
    from scipy.optimize import linprog

    size = normals.shape[1]
    if not len(offsets):
        return normals.new_zeros(size), math.inf, offsets.bool()
    distances = offsets.abs()[offsets != 0]
    unit = float(distances.median()) if len(distances) else 1.0

    def deepen(limit: float | None) -> OptimizeResult:
        rows = torch.cat([-normals, torch.ones_like(offsets).unsqueeze(-1)], -1)
        bounds = [(None, None)] * size + [(None, limit)]
        return linprog([0] * size + [-1], rows.numpy(), offsets.numpy() / unit, bounds=bounds)

    unlimited = deepen(None)
    found = unlimited if unlimited.success else deepen(1.0)
    if not found.success:
        raise ValueError(f"Polytope's interior could not be found: {found.message}")
    centre = unit * torch.from_numpy(found.x[:-1])
    binding = torch.from_numpy(np.abs(found.ineqlin.marginals) > _BINDING)
    radius = float((normals @ centre + offsets).min())
    negligible = _NO_DEPTH * max(float(centre.norm()), 1e-3 * unit)
    if radius < -_SOLVER_TOLERANCE * negligible:
        raise ValueError("Polytope is empty: its inequalities contradict each other")
    if not unlimited.success:
        return centre, math.inf, binding
    return centre, radius if radius > negligible else 0.0, binding
