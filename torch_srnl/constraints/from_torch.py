"""The constraints of ``torch.distributions``, read as closed convex sets of vectors."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_srnl.constraints.box import Box
from torch_srnl.constraints.simplex import Simplex

TorchConstraint: TypeAlias = constraints.Constraint

_INTERVALS: tuple[Any, ...] = (
    type(constraints.real),
    constraints.greater_than,
    constraints.greater_than_eq,
    constraints.less_than,
    constraints.interval,
    constraints.half_open_interval,
)

_CONES = (type(constraints.positive_definite), type(constraints.positive_semidefinite))


def kind_of(constraint: TorchConstraint) -> str:
    """One of ``"interval"``, ``"simplex"`` and ``"semidefinite"``. Any other kind is refused."""
    base = _without_independent(constraint)
    if type(base) in _INTERVALS:
        return "interval"
    if type(base) is type(constraints.simplex):
        return "simplex"
    if type(base) in _CONES:
        return "semidefinite"
    name = type(base).__name__.lstrip("_")
    if not constraints.is_dependent(base) and base.is_discrete:
        raise ValueError(f"torch's constraint {name} is discrete, and the samplers need gradients")
    raise ValueError(
        f"torch's constraint {name} is not one of the convex sets that the samplers take: an "
        "interval, a half-line, real, simplex, positive_definite or positive_semidefinite"
    )


def bounds_of(constraint: TorchConstraint) -> tuple[Tensor, Tensor]:
    """An interval's ends on the CPU. Each is one number if it is the same for all elements."""
    base = _without_independent(constraint)
    low, high = getattr(base, "lower_bound", -math.inf), getattr(base, "upper_bound", math.inf)
    return _end(low), _end(high)


def vector_set(constraint: Any) -> Any:
    """The set of vectors that one of torch's constraints stands for. Anything else is returned."""
    if not isinstance(constraint, TorchConstraint):
        return constraint
    kind = kind_of(constraint)
    if kind == "semidefinite":
        raise TypeError(
            f"{constraint} needs a tensor's shape: give it to a sampler, by name, or in a Product"
        )
    return Simplex() if kind == "simplex" else Box(*bounds_of(constraint))


def _without_independent(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _end(value: Tensor | float) -> Tensor:
    if not isinstance(value, Tensor):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    if value.requires_grad:
        raise ValueError("a set cannot move, but this constraint has a bound that requires grad")
    ends = value.cpu().flatten()
    return ends[0].clone() if (ends == ends[0]).all() else value.to("cpu", copy=True)
