"""M = D + J as one operator."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_srnl.core.linear import Solver, dense_solver, updated_solver
from torch_srnl.core.precision import matmul, narrowed, widened
from torch_srnl.core.tensors import Constant, identity
from torch_srnl.mobility.covariance import Covariance
from torch_srnl.mobility.plane import Plane
from torch_srnl.mobility.preconditioner import (
    DensePreconditioner,
    DiagonalPreconditioner,
    LowRankPreconditioner,
    PreconditionerLike,
    as_preconditioner,
)
from torch_srnl.skew import BandSkew, BlockSkew, DenseSkew, SkewLike, as_skew

T = TypeVar("T")

_MOST_EQUATIONS = 1 << 22
"""The most entries that a plane's equations may have when they are written out for a solve."""

_VAST = 1e18
"""A diagonal entry that stands for infinity. Its inverse is lost in the rounding of float64, and
its square is finite in float32."""

_NEARLY_INFINITE = 1e8
"""At this multiple s of M's inverse size, ``s (I + s M)^-1`` is M's inverse to float32's digits."""


class Mobility:
    """``M = P (D + J) P``, where P projects on the set's plane, or is the identity.

    One instance serves vectors of one size, dtype and device, and caches what it works out.
    """

    _frozen = False

    def __init__(
        self,
        skew: SkewLike = None,
        preconditioner: PreconditionerLike = None,
        plane: Plane | None = None,
    ) -> None:
        self.skew, self.plane = as_skew(skew), plane
        self.preconditioner = as_preconditioner(preconditioner)
        self._cache: dict[Hashable, Any] = {}

    def check(self, size: int) -> None:
        """Raise if D or J cannot act on vectors of this size."""
        self.skew.check(size)
        self.preconditioner.check(size)

    @property
    def symmetric(self) -> bool:
        """Whether J is zero."""
        return self.skew.bound == 0

    @property
    def diagonal(self) -> bool:
        """Whether M is diagonal, the plane aside."""
        return self.symmetric and self.has_diagonal_noise

    @property
    def has_diagonal_noise(self) -> bool:
        """Whether D is diagonal."""
        return isinstance(self.preconditioner, DiagonalPreconditioner)

    @property
    def banded(self) -> bool:
        """Whether M is tridiagonal, the plane aside."""
        return self.has_diagonal_noise and type(self.skew) in (BandSkew, BlockSkew)

    @property
    def euclidean(self) -> bool:
        """Whether M is a multiple of the identity, so that its projection is the ordinary one."""
        return self.symmetric and self.preconditioner.low == self.preconditioner.high

    @property
    def low_rank(self) -> bool:
        """Whether D is a diagonal plus low rank, and J is constant and not stored in full."""
        is_structured = self.skew.constant and not self.dense
        return is_structured and isinstance(self.preconditioner, LowRankPreconditioner)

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

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of ``compute``, which is called once for this M."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def at(self, points: Tensor) -> Mobility:
        """M with a state-dependent J frozen at one point for each vector."""
        if self.skew.constant:
            return self
        frozen = self.skew.at(points)
        frozen.bound = self.skew.bound
        mobility = Mobility(frozen, self.preconditioner, self.plane)
        mobility._frozen = True
        return mobility

    def flatten(self, vectors: Tensor) -> Tensor:
        """``P v``: the part of each displacement that lies along the plane."""
        return vectors if self.plane is None else self.plane.flatten(vectors)

    def onto_plane(self, points: Tensor) -> Tensor:
        """The nearest points of the plane."""
        return points if self.plane is None else self.plane.project(points)

    def apply(self, vectors: Tensor) -> Tensor:
        """The product ``M v`` for each vector."""
        if self.symmetric:
            return self.diffuse(vectors)
        vectors = self.flatten(vectors)
        moved = self.preconditioner.apply(vectors)
        return self.flatten(moved + self.skew.apply(vectors))

    def diffuse(self, vectors: Tensor) -> Tensor:
        """The symmetric part, ``P D P v``."""
        if (root := self.root(vectors)) is not None:
            assert self.plane is not None
            return matmul(matmul(self.plane.without_fixed(vectors), root.mT), root)
        return self.flatten(self.preconditioner.apply(self.flatten(vectors)))

    def root(self, like: Tensor) -> Tensor | None:
        """Rows R with ``R' R = P D P``, if the plane has a basis and D is not diagonal.

        In that basis's coordinates, R is upper triangular.
        """
        if self.plane is None or self.plane.basis is None or self.has_diagonal_noise:
            return None
        basis = self.plane.basis.value

        def compute() -> Constant:
            factor = self.preconditioner.whiten_gradients(basis)
            return Constant(torch.linalg.qr(factor.mT, mode="r").R @ basis)

        return self.cached("root", compute).like(like)

    def colour(self, noise: Tensor) -> Tensor:
        """Turn white noise into noise with covariance ``P D P``."""
        return self.flatten(self.preconditioner.colour(noise))

    def divergence(self, points: Tensor) -> Tensor | None:
        """``sum_j dM_ij / dx_j``, or None where that is zero."""
        total = self.skew.divergence(points, self.flatten if self.plane else None)
        return None if total is None else self.flatten(total)

    def covariance(self, like: Tensor) -> Covariance:
        """The covariance of the noise, ``P D P``."""

        def compute() -> Covariance:
            if (root := self.root(like)) is not None:
                return Covariance(torch.zeros_like(root[:1]), root[None], root[None])
            low, high = self.preconditioner.low, self.preconditioner.high
            terms = (term.unsqueeze(0) for term in self.preconditioner.terms(like))
            diagonal, left, right = terms
            isotropic = low if low == high else None
            return Covariance(diagonal, left, right, isotropic).within(self.plane)

        return self.cached("covariance", compute)

    def matrix(self, like: Tensor) -> Tensor:
        """M written out: ``(d, d)``, or one matrix for each vector if J is frozen at points."""

        def compute() -> Tensor:
            full = self.preconditioner.apply(identity(like)) + self.skew.matrix(like)
            return self.flatten(self.flatten(full).mT).mT

        return self.cached(("matrix", like.dtype), compute)

    def wide_matrix(self, like: Tensor) -> Tensor:
        """`matrix` in float64. Rounded to float32, a long thin D loses its short axes."""
        if self._frozen:
            return widened(self.matrix(like))
        return self.matrix(widened(like[:1]))

    def solve(self, vectors: Tensor) -> Tensor | None:
        """``M^-1 v`` within the plane, to float32's digits; None if it would not fit in memory."""
        vectors = self.flatten(vectors)
        if self.euclidean:
            return vectors / self.preconditioner.low
        if not self.has_resolvent(vectors.shape[-1]):
            return None
        scale = vectors.new_full((1, 1), _NEARLY_INFINITE / self.bounds[0])
        resolve = self.cached("inverse", lambda: self.resolvent(scale, vectors))
        return scale * self.flatten(resolve(vectors))

    def has_resolvent(self, size: int) -> bool:
        """Whether `resolvent` fits in memory. It does not for a plane of very many equations."""
        if self.dense or self.plane is None or self.plane.only_fixes:
            return True
        return self.plane.rank * size <= max(_MOST_EQUATIONS, size)

    def resolvent(self, scale: Tensor, like: Tensor) -> Solver:
        """A solver for ``I + scale * M``; ``scale`` is ``(1, 1)``, or ``(B, 1)`` for B vectors."""
        if self.dense:
            full = identity(like) + scale.unsqueeze(-1) * self.matrix(like)
            return dense_solver(full.squeeze(0))
        diagonal, left, right = self.preconditioner.terms(like)
        diagonal, plane = 1 + scale * diagonal, self.plane
        if plane is not None and plane.only_fixes:  # a vast entry cuts a coordinate off
            diagonal = diagonal + (1 - plane.without_fixed(torch.ones_like(diagonal))) * _VAST
        solve = self.skew.solver(diagonal, scale, self.preconditioner.least_diagonal)
        if len(left):
            solve = updated_solver(solve, left, right, scale)
        if plane is None:
            return solve
        if not plane.only_fixes:
            normals = self.cached("equations", lambda: narrowed(plane.equations()[0], like))
            solve = updated_solver(solve, normals, normals, None)
        return lambda vectors: solve(vectors) + (vectors - self.flatten(vectors))
