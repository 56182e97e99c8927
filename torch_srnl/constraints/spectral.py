"""Matrices whose largest singular value is bounded."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_srnl.constraints.base import ROUNDING, Capability, ConvexSet, LengthScales
from torch_srnl.constraints.eigen import EigenSet
from torch_srnl.constraints.shaped import MatrixSet
from torch_srnl.constraints.tangents import Tangents
from torch_srnl.core import checks
from torch_srnl.core.precision import narrowed, widened
from torch_srnl.core.tensors import epsilon, identity, surely_all
from torch_srnl.solvers.lapack import fast_matmul, gram, is_below, leading_eigenpairs
from torch_srnl.solvers.rays import exit_from_cone


class SpectralBall(MatrixSet):
    """The matrices that stretch no vector by more than ``radius``, as a Lipschitz layer needs.

    It takes its shape from the tensor, and a convolution's weight counts as ``(out, rest)``.

    Args:
        radius: a positive bound on the largest singular value.

    Notes:
        For a convolution this bounds the map of one patch, which is not the norm of the whole
        convolution. The set may be given by name or in a `Product`, but not in an `Intersection`.

        Up to 256 entries, each return or bounce costs an eigendecomposition or several. The bridge
        rule sees only the largest singular value, so several that reach the wall in one step end
        level with each other.

        In a larger matrix many values cross the wall in every step. `PSGLD`, `SRNSGLD` and
        `ReflectedSGHMC` then *fold* their steps: they mirror each value that has crossed in the
        wall.

        - Folding narrows the law. Under the uniform law the variance falls by a share of up to
          about ``0.45 * lr * (rows + columns) / radius**2``, and `tune` allows for that. A skew
          narrows it more, so prefer ``skew=0`` with a step that you set by hand.
        - Where a strong force holds a value at the wall, its mean distance from the wall is about
          right, but the sd of that distance is too large.
        - A force that is infinite on the wall is tamed for only one value of each matrix at a step.
        - A skew stronger than the default is folded only in short steps. Longer ones need an
          iterative solve that is many times as slow. So do ``boundary="mirror"`` and ``"project"``,
          and the steps of `PSGLD` and `SRNSGLD` at a temperature of zero.
        - `ReflectedSGHMC` redraws its velocity in the rows and columns of the values near the wall,
          so a thin layer that is at its wall moves as under `PSGLD`.
        - `ReflectedHMC` follows each bounce exactly, and is not practical for wide layers.
        - On the CPU a fold's factorisations use one thread. On another device a fold takes a whole
          eigendecomposition.

    Example:
        >>> layer = torch.nn.Linear(8, 4)
        >>> sampler = PSGLD(layer.named_parameters(), 1e-4, constraint={"weight": SpectralBall(2)})
        >>> SpectralBall(2.0).project(torch.diag(torch.tensor([3.0, 1.0]))).diagonal()
        tensor([2.0000, 1.0000])
    """

    def __init__(self, radius: float) -> None:
        self.radius = checks.number("SpectralBall's radius", radius, above=0)

    def _arguments(self) -> dict[str, Any]:
        return {"radius": self.radius}

    def of_shape(self, rows: int, columns: int) -> ConvexSet:
        return _BoundedNorm(self, rows, columns)


class _BoundedNorm(EigenSet):
    """A `SpectralBall` of flattened matrices of one shape.

    Singular values come from the smaller Gram matrix, in float64, as an SVD is slower.
    """

    capabilities = Capability.LEVEL_FUNCTION | Capability.RAY_EXIT

    def __init__(self, ball: SpectralBall, rows: int, columns: int) -> None:
        super().__init__(repr(ball), rows, columns)
        self._radius, self._tall = ball.radius, rows > columns
        self._rounding = ROUNDING * self._radius * math.sqrt(min(rows, columns))

    @property
    def bend(self) -> float:  # type: ignore[override]
        return (max(self.shape) - 1) / self._radius

    def holds(self, x: Tensor, precision: float) -> Tensor:
        return (self.depth(x)[:, 0] >= -precision * self._rounding) & x.isfinite().all(-1)

    def depth(self, x: Tensor) -> Tensor:
        wide = self._short_side_first(x)
        largest = torch.linalg.eigvalsh(wide @ wide.mT)[:, -1:].clamp_min(0).sqrt()
        return narrowed(self._radius - largest, x)

    def faces(self, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        wide, values, left = self._decomposed(x)
        values, left = values[:, -count:].flip(-1), left[..., -count:].flip(-1).mT
        right = normalize(left @ wide, dim=-1, eps=1e-300)
        normals = self._flat(-left.unsqueeze(-1) * right.unsqueeze(-2))
        return narrowed(self._radius - values, x), narrowed(normals, x)

    def _tangents(self, x: Tensor, reach: Tensor) -> Tangents | None:
        wide = self.matrices(x)
        wide = wide.mT if self._tall else wide
        squares, clearance = gram(wide), epsilon(x) * self._rounding
        wall = self._radius - clearance
        limits = wall - reach.to(squares)
        if surely_all(is_below(squares, (limits[:, :1] + clearance / 2).clamp_min(0).square())):
            return None
        values, short = leading_eigenpairs(squares, limits.clamp_min(0).square())
        depth = (wall - values.clamp_min(0).sqrt()).where(short.any(-1), 0.0)
        short = narrowed(short, x)
        long = -_unit(fast_matmul(short, wide))
        return Tangents(narrowed(depth, x), *((long, short) if self._tall else (short, long)))

    def opposing(self, x: Tensor, force: Tensor) -> Tangents:
        """The plane of the force's largest singular value, which takes no decomposition of x.

        Where one term of the force dwarfs the others, one step of the power method finds it.
        """
        matrices = force.unflatten(-1, self.shape)
        longest_row = torch.linalg.vector_norm(matrices, dim=-1, keepdim=True).argmax(1, True)
        left = _unit(fast_matmul(matrices.take_along_dim(longest_row, 1), matrices.mT))
        right = _unit(fast_matmul(left, matrices))
        plane = Tangents(x[:, :1], left, right)
        return plane._replace(depth=self._radius + plane.slopes(x))

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """The set is where ``[[radius I, X], [X', radius I]]`` is positive semidefinite."""
        rows, columns = self.shape
        pairs = (pad(self.matrices(widened(v)), (rows, 0, 0, columns)) for v in (x, velocity))
        start, rate = (upper + upper.mT for upper in pairs)
        time, null = exit_from_cone(start + self._radius * identity(start), rate, epsilon(x))
        normal = (null[:, :rows, None] * null[:, None, rows:]).flatten(1)
        return narrowed(time, x), narrowed(normal, x)

    def clamped(self, x: Tensor, margin: Tensor) -> Tensor:
        wide, values, left = self._decomposed(x)
        limit = self._radius - widened(margin).clamp_min(epsilon(x) * self._rounding)
        cut = (1 - limit / values).clamp_min(0)
        return narrowed(self._flat(wide - left * cut.unsqueeze(1) @ (left.mT @ wide)), x)

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        return self.clamped(self.clamped(x, margin), margin)  # from afar, the first leaves rounding

    def inradius(self, like: Tensor) -> float:
        return self._radius

    def length_scales(self, size: int) -> LengthScales:
        half_width = self._radius / sum(map(math.sqrt, self.shape))
        return LengthScales(half_width, self._radius * math.sqrt(min(self.shape)))

    def _short_side_first(self, x: Tensor) -> Tensor:
        """The matrices in float64, transposed if they have more rows than columns."""
        matrices = self.matrices(widened(x))
        return matrices.mT if self._tall else matrices

    def _flat(self, wide: Tensor) -> Tensor:
        return (wide.mT if self._tall else wide).flatten(-2)

    def _decomposed(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        wide = self._short_side_first(x)
        squares, left = torch.linalg.eigh(wide @ wide.mT)
        return wide, squares.clamp_min(0).sqrt(), left


def _unit(vectors: Tensor) -> Tensor:
    """The vectors at unit length, or zero. It works in float64, where no float32 square
    overflows."""
    return narrowed(normalize(widened(vectors), dim=-1, eps=1e-300), vectors)
