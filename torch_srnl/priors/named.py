"""The ``prior=`` option."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeAlias

from torch import Tensor
from torch.distributions import Distribution

LogPrior: TypeAlias = Callable[[Mapping[str, Tensor]], Tensor]
"""Takes one chain's parameters by name, and returns their log prior density."""

PriorLike: TypeAlias = Distribution | Mapping[str, Distribution | None] | LogPrior | None
"""What a sampler's ``prior=`` takes."""


def checked_prior(value: PriorLike) -> PriorLike:
    """A ``prior=`` argument as a group keeps it."""
    if value is not None:
        raise NotImplementedError("prior must be None; weight_decay gives a Gaussian prior")
    return value
