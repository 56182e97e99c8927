"""The linear programs of a polyhedron's presolve. They stay sparse, and HiGHS solves them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf
from scipy.optimize import OptimizeResult, linprog

TYPICAL = 1e5
"""The programs are scaled so that a typical face is at least this far from the origin, since
HiGHS's tolerance is 1e-7 whatever the scale."""

NO_SLACK = 1e-6
"""On that scale, a slack below this may be the solver's error."""

FLOAT32_ROUNDING = 1e-7
"""A sum counts as nothing below this share of its terms."""

_LEAST_ENTRY = 1e-9
"""HiGHS ignores the entries of a matrix up to this size."""

_ENOUGH_SLACK = 1e-2
"""A row gains nothing from more, so one program opens many rows a little and not a few widely."""

_DEPENDENT = 1e-12
"""The squared distance from the others' span below which a unit row is a rounded copy of them."""


class Rows(NamedTuple):
    """A sparse matrix, and a value for each of its rows."""

    matrix: sparse.csr_array
    values: np.ndarray

    @classmethod
    def joined(cls, *systems: Rows) -> Rows:
        matrices, values = zip(*systems, strict=True)
        return cls(sparse.csr_array(sparse.vstack(matrices)), np.concatenate(values))

    def pick(self, rows: np.ndarray) -> Rows:
        return Rows(self.matrix[rows], self.values[rows])

    def lengths(self) -> np.ndarray:
        return np.sqrt(self.matrix.multiply(self.matrix).sum(1))

    def normalised(self) -> Rows:
        """The same system with rows of unit length, apart from those that are zero."""
        lengths = self.lengths()
        factors = 1 / np.where(lengths > 0, lengths, 1.0)
        return Rows(sparse.csr_array(self.matrix * factors[:, None]), self.values * factors)

    def independent(self) -> Rows:
        """A subset of these unit rows that spans them all, by a pivoted Cholesky factorisation."""
        if not self.matrix.nnz:
            return self.pick(np.arange(0))
        _, order, rank, _ = dpstrf((self.matrix @ self.matrix.T).toarray(), tol=_DEPENDENT)
        return self.pick(np.sort(order[:rank] - 1))

    def slacks(self, point: np.ndarray) -> np.ndarray:
        return self.values - self.matrix @ point

    def rounding(self, point: np.ndarray) -> np.ndarray:
        """How far each slack may be off, if the rows came in float32 and HiGHS has read them."""
        errors = abs(self.matrix)
        errors.data = np.where(errors.data > _LEAST_ENTRY, FLOAT32_ROUNDING, 1.0) * errors.data
        return errors @ np.abs(point)


class Deepest(NamedTuple):
    """The answer of `deepest_point`."""

    point: np.ndarray
    is_limited: bool
    """False if the depth has no limit. The point is then only a deep one."""

    is_empty: bool
    """Whether the rows that bind miss each other by more than their own rounding explains."""


def deepest_point(faces: Rows, plane: Rows, lengths: np.ndarray) -> Deepest:
    """The point whose least ``slack / length`` is largest."""
    column = sparse.csr_array(lengths[:, None])
    unlimited = _widen(faces, plane, column, (None, None))
    found = unlimited if unlimited.success else _widen(faces, plane, column, (None, TYPICAL))
    point = _point(found, faces)
    weights = np.abs(np.concatenate([found.ineqlin.marginals, found.eqlin.marginals]))
    rounding = weights @ Rows.joined(faces, plane).rounding(point)
    return Deepest(point, unlimited.success, found.fun > max(rounding, NO_SLACK))


def forced_rows(faces: Rows, plane: Rows, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Flags for the rows that no point gives a slack, and a point that gives one to all others.

    Each program maximises the sum of the slacks that none before it has opened. The mean of their
    solutions opens every row that any of them did.
    """
    forced, points = np.ones(len(faces.values), bool), []
    identity = sparse.csc_array(sparse.identity(len(forced)))
    limits = 0.0, tolerance * _ENOUGH_SLACK / NO_SLACK
    while forced.any():
        points.append(_point(_widen(faces, plane, identity[:, forced], limits), faces))
        opened = forced & (faces.slacks(points[-1]) > tolerance)
        if not opened.any():
            break
        forced &= ~opened
    return forced, np.mean(points, 0)


def _widen(
    faces: Rows, plane: Rows, columns: sparse.sparray, limits: tuple[float | None, float | None]
) -> OptimizeResult:
    """Maximise the sum of t within its limits, subject to ``faces x + columns t <= values``."""
    size, count = faces.matrix.shape[1], columns.shape[1]
    return linprog(
        np.concatenate([np.zeros(size), -np.ones(count)]),
        sparse.hstack([faces.matrix, columns]),
        faces.values,
        sparse.hstack([plane.matrix, sparse.csr_array((len(plane.values), count))]),
        plane.values,
        bounds=[(None, None)] * size + [limits] * count,
    )


def _point(found: OptimizeResult, faces: Rows) -> np.ndarray:
    if not found.success:
        raise ValueError(f"Polytope's interior could not be found: {found.message}")
    return found.x[: faces.matrix.shape[1]]
