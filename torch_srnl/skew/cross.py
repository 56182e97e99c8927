"""A divergence-free skew that is tangent to spheres."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.core import checks
from torch_srnl.core.linear import Solver
from torch_srnl.core.tensors import dot, identity
from torch_srnl.skew.base import Skew


class CrossSkew(Skew):
    """``J(x) v = strength * cross(x, v)`` on each triple of coordinates; up to two are left out.

    Its divergence is zero and ``J(x) x = 0``, so the return to a ball about the origin is
    Euclidean.

    Args:
        strength: a number.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> sampler = SRNSGLD([x], 1e-3, constraint=Ball(1.0), skew=CrossSkew(2.0))
    """

    constant = False

    def __init__(self, strength: float = 1.0) -> None:
        self.strength = checks.number("CrossSkew's strength", strength)
        self.bound = abs(self.strength)

    def _arguments(self) -> dict[str, Any]:
        return {"strength": self.strength}

    def check(self, size: int) -> None:
        if size < 3:
            raise ValueError(f"CrossSkew needs vectors of size 3 or more, got size {size}")

    def at(self, points: Tensor) -> Skew:
        return _Rotations(self.strength * points)

    def divergence(self, points: Tensor, flatten: Callable[[Tensor], Tensor] | None) -> None:
        """Zero in any plane too: ``sum_j cross(u_j, u_j)`` vanishes for all directions ``u_j``."""


class _Rotations(Skew):
    """``J v = cross(axes, v)``, triple by triple."""

    constant = False

    def __init__(self, axes: Tensor) -> None:
        self._size = axes.shape[-1]
        self._axes = _triples(axes[..., : self._size - self._size % 3], self._size, 0.0)

    def apply(self, vectors: Tensor) -> Tensor:
        return self._joined(_cross(self._axes, _triples(vectors, self._size, 0.0)))

    def matrix(self, like: Tensor) -> Tensor:
        return self.apply(identity(like).unsqueeze(1)).permute(1, 2, 0)

    def solver(self, diagonal: Tensor, scale: Tensor, floor: float) -> Solver:
        entries, axes = _triples(diagonal, self._size, 1.0), scale.unsqueeze(-1) * self._axes
        volume = entries.prod(-1, keepdim=True)
        determinant = volume + dot(axes, entries * axes)

        def solve(vectors: Tensor) -> Tensor:  # by the adjugate of a 3x3 block
            v = _triples(vectors, self._size, 0.0)
            adjugate = volume / entries * v + axes * dot(axes, v) - _cross(entries * axes, v)
            return self._joined(adjugate / determinant)

        return solve

    def _joined(self, triples: Tensor) -> Tensor:
        return triples.flatten(-2)[..., : self._size]


def _triples(vectors: Tensor, size: int, fill: float) -> Tensor:
    missing = size + -size % 3 - vectors.shape[-1]
    return pad(vectors, (0, missing), value=fill).unflatten(-1, (-1, 3))


def _cross(left: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.cross(*torch.broadcast_tensors(left, right))
