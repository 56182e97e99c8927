"""Covariance and correlation matrices."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints.base import ROUNDING, Capability, ConvexSet, LengthScales
from torch_srnl.constraints.eigen import EigenSet
from torch_srnl.constraints.shaped import MatrixSet
from torch_srnl.constraints.tangents import Tangents
from torch_srnl.core.precision import narrowed, widened
from torch_srnl.core.tensors import epsilon, identity, norm, positive, surely_all
from torch_srnl.mobility import Mobility, Plane, SymmetricPlane
from torch_srnl.solvers import MAX_ITERATIONS, Solution, tolerance
from torch_srnl.solvers.lapack import is_below, leading_eigenpairs
from torch_srnl.solvers.rays import exit_from_cone


class PositiveSemidefinite(MatrixSet):
    """The symmetric matrices with no negative eigenvalue. It takes its shape from the tensor.

    The parameter stays exactly symmetric, and the law's density is over its free entries: those on
    and above the diagonal, or only above it.

    Args:
        unit_diagonal: True for correlation matrices.

    Notes:
        ``weight_decay`` sees both copies of an entry off the diagonal. The set may be given by name
        or in a `Product`, but not in an `Intersection`. The costs, and the folding of matrices with
        more than 256 entries, are as for `SpectralBall`, with eigenvalues in place of singular
        values.

        `tune` makes the chain step in a Cholesky factor instead, as does naming the parameter in a
        sampler's ``transform``. ``transform=True`` does so only if the sampler has no other set
        that it can change. The correlations then keep their eigenvalues above two units of rounding
        times the matrix's side, so that it can be factorised.

    Example:
        >>> covariance = torch.eye(3, requires_grad=True)
        >>> sampler = SRNSGLD([covariance], 1e-4, constraint=PositiveSemidefinite())
        >>> PositiveSemidefinite().contains(torch.tensor([[1.0, 2.0], [2.0, 1.0]]))
        tensor(False)
    """

    def __init__(self, unit_diagonal: bool = False) -> None:
        if not isinstance(unit_diagonal, bool):
            raise TypeError(f"unit_diagonal must be True or False, got {unit_diagonal!r}")
        self.unit_diagonal = unit_diagonal

    def _arguments(self) -> dict[str, Any]:
        return {"unit_diagonal": self.unit_diagonal}

    def of_shape(self, rows: int, columns: int) -> ConvexSet:
        if rows != columns:
            raise ValueError(f"{self} needs square matrices, got {rows} by {columns}")
        if self.unit_diagonal and rows == 1:
            raise ValueError(f"{self} is flat for a matrix of one entry: it is a single point")
        kind = Correlations if self.unit_diagonal else Covariances
        return kind(repr(self), SymmetricPlane(rows, unit_diagonal=self.unit_diagonal), rows)


class Covariances(EigenSet):
    """The flattened positive semidefinite matrices of one side."""

    capabilities = Capability.LEVEL_FUNCTION | Capability.RAY_EXIT

    def __init__(self, name: str, plane: Plane, side: int) -> None:
        super().__init__(name, side, side)
        self._plane = plane

    def plane(self, size: int) -> Plane:
        return self._plane

    def equalities(self, size: int) -> tuple[Tensor, Tensor]:
        return self._plane.equations()

    def holds(self, x: Tensor, precision: float) -> Tensor:
        allowed = ROUNDING * max(precision, epsilon(x)) * norm(x)
        on_plane = norm(self._plane.project(x) - x) <= allowed
        return (on_plane & (self.depth(x) >= -ROUNDING * precision * norm(x)))[:, 0]

    def depth(self, x: Tensor) -> Tensor:
        return narrowed(torch.linalg.eigvalsh(self._symmetric(x))[:, :1], x)

    def faces(self, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self._symmetric(x))
        vectors = vectors[..., :count].mT
        normals = self._plane.flatten((vectors.unsqueeze(-1) * vectors.unsqueeze(-2)).flatten(-2))
        return narrowed(values[:, :count], x), narrowed(normals, x)

    def _tangents(self, x: Tensor, reach: Tensor) -> Tangents | None:
        negated = -self._symmetric(x)
        wall = ROUNDING * epsilon(x) * norm(negated.flatten(1))
        limits = wall + widened(reach)
        if surely_all(is_below(negated, wall / 2 - limits[:, :1])):
            return None
        values, vectors = leading_eigenpairs(negated, -limits)
        depth, vectors = (-values - wall).where(vectors.any(-1), 0.0), narrowed(vectors, x)
        return Tangents(narrowed(depth, x), vectors, vectors)

    def opposing(self, x: Tensor, force: Tensor) -> Tangents:
        """The tangent plane of the least eigenvalue."""
        values, vectors = torch.linalg.eigh(self._symmetric(x))
        vector = narrowed(vectors[..., :1].mT, x)
        return Tangents(narrowed(values[:, :1], x), vector, vector)

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        time, null = exit_from_cone(self._symmetric(x), self._symmetric(velocity), epsilon(x))
        normal = self._plane.flatten((null.unsqueeze(-1) * null.unsqueeze(-2)).flatten(1))
        return narrowed(time, x), narrowed(normal, x)

    def clamped(self, x: Tensor, margin: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(self._symmetric(x))
        least = widened(margin).maximum(ROUNDING * epsilon(x) * norm(values.clamp_min(0)))
        raised = vectors * values.maximum(least).unsqueeze(1) @ vectors.mT
        return narrowed(((raised + raised.mT) / 2).flatten(1), x)

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        return self.clamped(x, margin)

    def _symmetric(self, x: Tensor) -> Tensor:
        matrices = self.matrices(widened(x))
        return (matrices + matrices.mT) / 2


class Correlations(Covariances):
    """The flattened positive semidefinite matrices of one side whose diagonal is one."""

    has_fixed_entries = True

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        """Accelerated ascent on Malick's dual, whose variables are added to the diagonal."""
        wide, least = self._plane.project(widened(x)), widened(margin)
        shift = ahead = torch.zeros_like(wide[:, : self.shape[0]])
        age = torch.zeros_like(least)
        for _ in range(MAX_ITERATIONS):
            found = self.clamped(wide + ahead.diag_embed().flatten(1), least)
            gap = 1 - found[:, :: self.shape[0] + 1]
            if surely_all(~(gap.abs() > tolerance(x))):
                break
            change = ahead + gap - shift
            age = (age + 1).where((gap * change).sum(-1, keepdim=True) > 0, 0.0)  # a restart
            shift = shift + change
            ahead = shift + age / (age + 3) * change
        return self.settled(narrowed(found, x), margin)

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        return self.solve(self._plane.project(z), margin, mobility, cap)

    def settled(self, x: Tensor, margin: Tensor) -> Tensor:
        """Move toward the identity, which raises every eigenvalue that is near the wall."""
        x = self._plane.project(x)
        depth, least = self.depth(x), margin.maximum(ROUNDING * epsilon(x) * norm(x))
        share = ((least - depth) / positive(1 - depth)).clamp(0, 1)
        return self._plane.project(x.lerp(identity(x[:, : self.shape[0]]).flatten(), share))

    def inradius(self, like: Tensor) -> float:
        return 1.0

    def length_scales(self, size: int) -> LengthScales:
        return LengthScales(1 / math.sqrt(self.shape[0]), float(self.shape[0]))


# The pickles of earlier releases look for the two classes under these names.
_Covariances = Covariances
_Correlations = Correlations
