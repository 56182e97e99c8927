"""A state-dependent skew from a user's function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_srnl.core.precision import full_precision, matmul
from torch_srnl.core.tensors import identity, matvec, on_host
from torch_srnl.skew.base import Skew
from torch_srnl.skew.dense import require_antisymmetric


class FieldSkew(Skew):
    """A J that depends on the state. A function that is passed as ``skew=`` stands for this.

    To keep the law, each step gains the term ``lr T sum_j dJ_ij / dx_j``.

    Args:
        function: maps points ``(..., d)`` to antisymmetric matrices ``(..., d, d)``.
        divergence: maps points to that sum, ``(..., d)``. Without it, autograd finds the sum with
            d derivatives a step. In a set with equalities autograd always does, since the sum
            within their plane is needed.

    Notes:
        A checkpoint holds no code, so give the new sampler the same functions before loading.

    Example:
        >>> turn = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
        >>> J = FieldSkew(lambda x: x[..., :1, None].tanh() * turn)
        >>> sampler = SRNSGLD([torch.zeros(2, requires_grad=True)], 1e-3, skew=J)
    """

    constant = False

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        divergence: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        if not callable(function) or not (divergence is None or callable(divergence)):
            raise TypeError("FieldSkew takes functions of the point, for J and for its divergence")
        self._function, self._divergence = function, divergence

    def _arguments(self) -> dict[str, Any]:
        return {"function": self._function, "divergence": self._divergence}

    def at(self, points: Tensor) -> Skew:
        matrices = _call("skew", self._function, points, (*points.shape, points.shape[-1]))
        if on_host(matrices) and matrices.isfinite().all():
            require_antisymmetric("skew(x)", matrices)
        return _Frozen(matrices)

    def divergence(self, points: Tensor, flatten: Callable[[Tensor], Tensor] | None) -> Tensor:
        if self._divergence is not None and flatten is None:
            return _call("divergence", self._divergence, points, tuple(points.shape))
        # Within a plane, both the derivative and the column of J are taken along the plane.
        directions = identity(points) if flatten is None else flatten(identity(points))
        total = torch.zeros_like(points)
        for direction in directions:
            with full_precision(points):
                tangent = direction.expand_as(points)
                change = torch.func.jvp(self._function, (points,), (tangent,))[1]
            total += matmul(change.to(points.dtype), direction)
        return total


class _Frozen(Skew):
    """A `FieldSkew` evaluated at a batch of points: one matrix for each vector."""

    constant = False

    def __init__(self, matrices: Tensor) -> None:
        self._matrices = matrices

    def apply(self, vectors: Tensor) -> Tensor:
        return matvec(self._matrices, vectors)

    def matrix(self, like: Tensor) -> Tensor:
        return self._matrices


def _call(
    name: str, function: Callable[[Tensor], Tensor], points: Tensor, shape: tuple[int, ...]
) -> Tensor:
    with full_precision(points):
        result = function(points)
    if not isinstance(result, Tensor) or result.shape != shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"the {name} function must map points of shape {tuple(points.shape)} to a tensor of "
            f"shape {shape}, got {got}; torch.func.vmap batches a function of one point"
        )
    return result.to(points.dtype)
