"""A polyhedron in the form that a sampler needs: its plane, its faces within it, and a centre."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_srnl.core.tensors import norm
from torch_srnl.mobility import Plane
from torch_srnl.solvers.programs import NO_SLACK, TYPICAL, Rows, deepest_point, forced_rows

System = tuple[Tensor, Tensor]
"""A float64 matrix on the CPU, and a value for each of its rows."""

_FLOAT32_ROUNDING = 1e-7
"""What is left of a row within the plane counts as nothing below this share of its terms."""

_PARALLEL_DIGITS = 9
"""Unit normals that agree to this many digits are the same."""

_WIDEST_RANGE = 2e8
"""A distance that is below the median one by more than this factor does not set the scale."""

_GAPS = 10
"""Where rows are widened to meet, one of them may get up to about this many times as much slack."""


class Polyhedron(NamedTuple):
    """The points of a plane at which ``normals x + offsets >= 0``."""

    plane: Plane | None
    normals: Tensor
    """Of unit length, within the plane, and all different."""
    offsets: Tensor
    centre: Tensor
    """Of the largest ball inside, or a deep point if none is largest. It may be off the plane."""
    inradius: float


def presolve(inequalities: System, equalities: System, bounds: tuple[Tensor, Tensor]) -> Polyhedron:
    """Reduce ``A x <= b``, ``A_eq x = b_eq`` and the bounds, and raise if no point satisfies them.

    An inequality that no point satisfies strictly is an equality, and joins the plane.
    """
    faces, equations = _inequalities(inequalities, bounds), _sparse(equalities)
    unit = _unit(np.abs(Rows.joined(faces, equations).normalised().values))

    def scaled(rows: Rows) -> Rows:
        return Rows(rows.matrix, rows.values / unit).normalised()

    within = scaled(equations).independent()
    forced, inner = _relative_interior(scaled(faces), within)
    equations, faces = Rows.joined(equations, faces.pick(forced)), faces.pick(~forced)
    plane = Plane(*_dense(equations)) if len(equations.values) else None
    kept, normals, offsets, lengths = _faces(faces.normalised(), plane)
    if not len(kept):
        return Polyhedron(plane, normals, offsets, normals.new_zeros(normals.shape[1]), math.inf)

    within = scaled(equations).independent() if forced.any() else within
    deepest, is_limited = deepest_point(scaled(faces.pick(kept)), within, lengths.numpy())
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
    median = float(np.median(distances[distances > 0]) if distances.any() else 1.0)
    return float(distances[distances >= median / _WIDEST_RANGE].min(initial=median / TYPICAL))


def _relative_interior(faces: Rows, plane: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Flags for the faces that are equalities, and a point that is strictly inside the others."""
    none = np.zeros(len(faces.values), bool)
    if not len(none):
        return none, np.zeros(faces.matrix.shape[1])
    point, _ = deepest_point(faces, plane, np.ones(len(none)))
    slack, distance = faces.slacks(point).min(), float(np.linalg.norm(point))
    if slack > NO_SLACK:
        return none, point
    if slack < -max(_FLOAT32_ROUNDING * distance, NO_SLACK):
        raise ValueError("Polytope is empty: its inequalities contradict each other")
    gap = max(-slack, 0.0)  # by which rounding has parted rows that were meant to meet
    widened = Rows(faces.matrix, faces.values + gap)
    return forced_rows(widened, plane, max(NO_SLACK, _GAPS * gap))


def _faces(rows: Rows, plane: Plane | None) -> tuple[np.ndarray, Tensor, Tensor, Tensor]:
    """Which unit rows are faces, and their inward normals, offsets and lengths in the plane."""
    (A, b), numbers = _dense(rows), torch.arange(len(rows.values), device="cpu")
    rounding = torch.zeros_like(b)
    if plane is not None:
        rounding = _FLOAT32_ROUNDING * norm(A * plane.axis_lengths())[:, 0]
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
