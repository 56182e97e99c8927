"""M = D + J as one operator."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from torch_srnl.core.linear import Solver, dense_solver, updated_solver
from torch_srnl.core.tensors import identity
from torch_srnl.mobility.plane import Plane
from torch_srnl.mobility.preconditioner import (
    DensePreconditioner,
    DiagonalPreconditioner,
    LowRankPreconditioner,
    as_preconditioner,
    product_entries,
)
from torch_srnl.skew import DenseSkew, as_skew

T = TypeVar("T")


class Mobility:
    """``M = P (D + J) P``, where P projects on the set's plane, or is the identity.

    One instance serves vectors of one size, dtype and device, and keeps what it works out.
    """

    def __init__(
        self, skew: Any = None, preconditioner: Any = None, plane: Plane | None = None
    ) -> None:
        self.skew, self.plane = as_skew(skew), plane
        self.preconditioner = as_preconditioner(preconditioner)
        self._kept: dict[Any, Any] = {}

    def check(self, size: int) -> None:
        """Raise if D or J cannot act on vectors of this size."""
        self.skew.check(size)
        self.preconditioner.check(size)

    @property
    def diagonal(self) -> bool:
        """Whether M is diagonal, the plane aside."""
        return self.skew.bound == 0 and isinstance(self.preconditioner, DiagonalPreconditioner)

    @property
    def euclidean(self) -> bool:
        """Whether M is a multiple of the identity, so that its projection is the ordinary one."""
        return self.skew.bound == 0 and self.preconditioner.low == self.preconditioner.high

    @property
    def dense(self) -> bool:
        """Whether D or J is stored in full."""
        full_skew = isinstance(self.skew, DenseSkew)
        return full_skew or isinstance(self.preconditioner, DensePreconditioner)

    @property
    def bounds(self) -> tuple[float, float]:
        """A lower bound on ``v' M v`` and an upper bound on ``|M v|``, for unit vectors v."""
        low, high = self.preconditioner.low, self.preconditioner.high
        return low, math.hypot(high, self.skew.bound) if low == high else high + self.skew.bound

    def keep(self, key: Any, work_out: Callable[[], T]) -> T:
        """The result of ``work_out``, computed once for this M."""
        if key not in self._kept:
            self._kept[key] = work_out()
        return self._kept[key]

    def at(self, points: Tensor) -> Mobility:
        """M with a state-dependent J frozen at one point for each vector."""
        if self.skew.constant:
            return self
        frozen = self.skew.at(points)
        frozen.bound = self.skew.bound
        return Mobility(frozen, self.preconditioner, self.plane)

    def flatten(self, vectors: Tensor) -> Tensor:
        """``P v``."""
        return vectors if self.plane is None else self.plane.flatten(vectors)

    def apply(self, vectors: Tensor) -> Tensor:
        """``M v``."""
        vectors = self.flatten(vectors)
        moved = self.preconditioner.apply(vectors)
        return self.flatten(moved + self.skew.apply(vectors) if self.skew.bound else moved)

    def diffuse(self, vectors: Tensor) -> Tensor:
        """The symmetric part, ``P D P v``."""
        return self.flatten(self.preconditioner.apply(self.flatten(vectors)))

    def colour(self, noise: Tensor) -> Tensor:
        """Turn white noise into noise with covariance ``P D P``."""
        return self.flatten(self.preconditioner.colour(noise))

    def divergence(self, points: Tensor) -> Tensor | None:
        """``sum_j dM_ij / dx_j``, or None where that is zero."""
        total = self.skew.divergence(points, self.flatten if self.plane else None)
        return None if total is None else self.flatten(total)

    def entries(self, like: Tensor, offset: int = 0) -> Tensor:
        """The entries ``[i, i + offset]`` of ``P D P``."""

        def work_out() -> Tensor:
            entries = self.preconditioner.entries(like, offset)
            if self.plane is None:
                return entries
            normals = self.plane.normals.like(like)
            moved = self.preconditioner.apply(normals)
            crossing = product_entries(normals, moved, offset)
            return entries - crossing - product_entries(self.flatten(moved), normals, offset)

        return self.keep(("entries", offset), work_out)

    def matrix(self, like: Tensor) -> Tensor:
        """M written out: ``(d, d)``, or one matrix for each vector if J is frozen at points."""

        def work_out() -> Tensor:
            full = self.preconditioner.apply(identity(like)) + self.skew.matrix(like)
            return self.flatten(self.flatten(full).mT).mT

        return self.keep("matrix", work_out)

    def resolvent(self, scale: Tensor, like: Tensor) -> Solver:
        """A solver for ``I + scale * M``; ``scale`` is ``(1, 1)``, or ``(B, 1)`` for B vectors."""
        if self.dense:
            full = identity(like) + scale.unsqueeze(-1) * self.matrix(like)
            return dense_solver(full.squeeze(0))
        preconditioner = self.preconditioner
        base = getattr(preconditioner, "base", preconditioner)
        solve = self.skew.solver(1 + scale * base.entries(like, 0), scale, base.low)
        if isinstance(preconditioner, LowRankPreconditioner):
            solve = updated_solver(solve, *preconditioner.factors(like), scale)
        if self.plane is None:
            return solve
        normals = self.plane.normals.like(like)
        solve_within = updated_solver(solve, normals, normals, None)
        return lambda vectors: solve_within(vectors) + (vectors - self.flatten(vectors))
