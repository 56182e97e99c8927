"""A user's set, of which only the projection is known."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.constraints.base import Constraint, ConvexSet
from torch_srnl.constraints.composite import Composite
from torch_srnl.constraints.from_torch import vector_set
from torch_srnl.core.precision import full_precision
from torch_srnl.core.tensors import epsilon
from torch_srnl.mobility import Covariance


class Projected(ConvexSet):
    """Presents a `Constraint` to the samplers as a set with no faces."""

    def __init__(self, constraint: Constraint) -> None:
        self._constraint = constraint
        self._name = type(constraint).__name__

    def __repr__(self) -> str:
        return repr(self._constraint)

    def equalities(self, size: int) -> tuple[Tensor, Tensor] | None:
        return self._constraint.equalities(size)

    def holds(self, x: Tensor, precision: float) -> Tensor:
        if precision > epsilon(x):  # x stands for a point in half precision
            return (self.nearest(x, x) - x).abs().amax(-1) <= 2 * precision * x.abs().amax(-1)
        return self._call("contains", x, x.shape[:-1])

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        return self._call("project", x.clone(), x.shape).to(x.dtype)

    def face_count(self, size: int) -> int:
        return 0

    def depth(self, x: Tensor) -> Tensor:
        return x[:, :0]

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        return x[:, :0]

    def slopes(self, x: Tensor, direction: Tensor) -> Tensor:
        return x[:, :0]

    def normal_sum(self, x: Tensor, weights: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def _call(self, method: str, x: Tensor, shape: tuple[int, ...]) -> Tensor:
        with full_precision(x):
            result = getattr(self._constraint, method)(x)
        if not isinstance(result, Tensor) or result.shape != shape:
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"{self._name}.{method} must return a tensor of shape {tuple(shape)} "
                f"for points of shape {tuple(x.shape)}, got {got}"
            )
        return result


def as_convex_set(constraint: object) -> ConvexSet:
    """The samplers' view of a ``constraint=`` argument."""
    constraint = vector_set(constraint)
    if not isinstance(constraint, Constraint) and hasattr(constraint, "member"):
        raise TypeError(
            f"{constraint!r} needs a tensor's shape: give it to a sampler, by name, or in a Product"
        )
    if not isinstance(constraint, Constraint):
        raise TypeError(
            f"constraint must be a set such as Ball(1.0) or Box(-1, 1), got {constraint!r}"
        )
    if not isinstance(constraint, ConvexSet) or type(constraint).project is not ConvexSet.project:
        return Projected(constraint)  # a subclass's projection may be that of another set
    # Composite sets and this wrapper cope with missing depths. Others are taken at their word.
    complete = constraint.has_depth or isinstance(constraint, Composite | Projected)
    return constraint if complete else Projected(constraint)
