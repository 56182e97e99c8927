"""A polyhedron in the form that a sampler needs: its plane, its faces within it, and a centre.

It takes the few sparse linear programs of `programs`, and a dense factorisation for the plane.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_srnl.core.tensors import norm
from torch_srnl.mobility import Plane
from torch_srnl.solvers.programs import (
    FLOAT32_ROUNDING,
    NO_SLACK,
    TYPICAL,
    Rows,
    deepest_point,
    forced_rows,
)

System = tuple[Tensor, Tensor]
"""A float64 matrix on the CPU, and a value for each of its rows."""

_PARALLEL_DIGITS = 9
"""Unit normals that agree to this many digits are the same."""

_WIDEST_RANGE = 2e8
"""A distance that is below both 1 and the median one by more than this factor is rounding."""

_FARTHEST = 1e10
"""The programs see no face as farther than this many units, or they would lose the near ones.

If the origin is more than a unit outside the set, it is this many times that distance.
"""

_INFINITE = 1e20
"""A face beyond this many of the units of `_FARTHEST` is dropped, as HiGHS takes it for
infinite."""

_GAPS = 10
"""Where rows are widened to meet, one of them may get up to about this many times as much slack."""


class Polyhedron(NamedTuple):
    """The points of a plane at which ``normals x + offsets >= 0``."""

    plane: Plane | None

    normals: Tensor
    """The faces' inward normals: of unit length, within the plane, and all different."""

    offsets: Tensor

    centre: Tensor
    """The centre of the largest ball inside, or else a deep point. It may be off the plane."""

    inradius: float


def presolve(inequalities: System, equalities: System, bounds: tuple[Tensor, Tensor]) -> Polyhedron:
    """Reduce ``A x <= b``, ``A_eq x = b_eq`` and the bounds, and raise if no point satisfies them.

    An inequality that no point satisfies strictly is an equality, and joins the plane.
    """
    faces, equations = _inequalities(inequalities, bounds), _sparse(equalities)
    distances, levels = faces.normalised().values, np.abs(equations.normalised().values)
    unit = _unit(np.abs(np.concatenate([distances, levels])))
    # The most by which the origin misses a row, or one unit.
    reach = float(np.concatenate([-distances, levels]).max(initial=unit))
    faces = faces.pick(distances <= _INFINITE * reach)

    def scaled(rows: Rows) -> Rows:
        matrix, values = rows.normalised()
        return Rows(matrix, values.clip(max=_FARTHEST * reach) / unit)

    within = scaled(equations).independent()
    forced, inner = _relative_interior(scaled(faces), within)
    equations, faces = Rows.joined(equations, faces.pick(forced)), faces.pick(~forced)
    plane = _plane(equations, unit * inner, _GAPS * NO_SLACK * unit if forced.any() else 0.0)
    kept, normals, offsets, lengths = _faces(faces.normalised(), plane)
    if not len(kept):
        return Polyhedron(plane, normals, offsets, normals.new_zeros(normals.shape[1]), math.inf)

    within = scaled(equations).independent() if forced.any() else within
    deepest, is_limited, _ = deepest_point(scaled(faces.pick(kept)), within, lengths.numpy())
    candidates = unit * torch.from_numpy(np.stack([deepest, inner]))
    radius, best = (candidates @ normals.mT + offsets).amin(-1).max(0)
    if not radius > 0:
        raise ValueError("Polytope's interior could not be found: rescale its thinnest coordinates")
    inradius = float(radius) if is_limited else math.inf
    return Polyhedron(plane, normals, offsets, candidates[best], inradius)


def _inequalities(system: System, bounds: tuple[Tensor, Tensor]) -> Rows:
    """The rows and the bounds as one system, without those that every point satisfies."""
    (low, high), axes = bounds, sparse.identity(len(bounds[0]))
    rows = Rows.joined(_sparse(system), Rows(axes, high.numpy()), Rows(-axes, -low.numpy()))
    constant = (rows.lengths() == 0) | np.isinf(rows.values)
    if (impossible := constant & (rows.values < 0)).any():
        raise ValueError(f"Polytope is empty: no point satisfies row {impossible.argmax()}")
    return rows.pick(~constant)


def _unit(distances: np.ndarray) -> float:
    """The programs' unit of length, from the rows' distances from the origin.

    Most bounds may be a large number that stands for infinity, so the least distance counts too.
    """
    median = float(np.quantile(distances[distances > 0], 0.5) if distances.any() else 1.0)
    is_real = distances >= min(median, 1.0) / _WIDEST_RANGE
    return float(distances[is_real].min(initial=median / TYPICAL))


def _plane(equations: Rows, inner: np.ndarray, tolerance: float) -> Plane | None:
    """Where equations disagree by less than the programs can tell, they meet at the inner point."""
    if not len(equations.values):
        return None
    try:
        return Plane(*_dense(equations))
    except ValueError:
        if not (np.abs(equations.normalised().slacks(inner)) < tolerance).all():
            raise
    return Plane(*_dense(Rows(equations.matrix, equations.matrix @ inner)))


def _relative_interior(faces: Rows, plane: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Flags for the faces that are equalities, and a point that is strictly inside the others."""
    none = np.zeros(len(faces.values), bool)
    if not len(none):
        return none, np.zeros(faces.matrix.shape[1])
    point, _, is_empty = deepest_point(faces, plane, np.ones(len(none)))
    slack = faces.slacks(point).min()
    if slack > NO_SLACK:
        return none, point
    if is_empty:
        raise ValueError("Polytope is empty: its inequalities contradict each other")
    gap = max(-slack, 0.0)  # by which rounding has parted rows that were meant to meet
    widened = Rows(faces.matrix, faces.values + gap)
    return forced_rows(widened, plane, max(NO_SLACK, _GAPS * gap))


def _faces(rows: Rows, plane: Plane | None) -> tuple[np.ndarray, Tensor, Tensor, Tensor]:
    """Which unit rows are faces, and their inward normals, offsets and lengths in the plane."""
    (A, b), numbers = _dense(rows), torch.arange(len(rows.values), device="cpu")
    rounding = torch.zeros_like(b)
    if plane is not None:
        rounding = FLOAT32_ROUNDING * norm(A * plane.axis_lengths())[:, 0]
        A, b = plane.flatten(A), b - A @ plane.project(A.new_zeros(A.shape[1]))
    lengths = norm(A)[:, 0]
    numbers = numbers[lengths > rounding]
    offsets = b / lengths
    numbers = numbers[offsets[numbers].argsort(stable=True)]  # the tightest parallel face is first
    normals = -A / lengths.unsqueeze(-1)
    directions = normals[numbers].numpy().round(_PARALLEL_DIGITS) + 0.0  # -0.0 becomes 0.0
    firsts: dict[bytes, int] = {}
    for number, direction in zip(numbers.tolist(), directions, strict=True):
        firsts.setdefault(direction.tobytes(), number)
    kept = np.array(sorted(firsts.values()), int)
    return kept, normals[kept], offsets[kept], lengths[kept]


def _sparse(system: System) -> Rows:
    return Rows(sparse.csr_array(system[0].numpy()), system[1].numpy())


def _dense(rows: Rows) -> System:
    return torch.from_numpy(rows.matrix.toarray()), torch.from_numpy(rows.values)
