"""The ``prior=`` option."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from torch import Tensor
from torch.distributions import Distribution

from torch_srnl.constraints.named import ByName
from torch_srnl.core.messages import naming
from torch_srnl.priors.distributions import CenteredNormal, Law, checked_law

LogPrior: TypeAlias = Callable[[dict[str, Tensor]], Tensor]
"""Takes one chain's parameters by name, and returns their log prior density."""

_OfTensor: TypeAlias = Distribution | CenteredNormal | None

PriorLike: TypeAlias = _OfTensor | Mapping[str, _OfTensor] | LogPrior
"""What a sampler's ``prior=`` takes."""


class PriorsByName(ByName[Law | None]):
    """A read-only copy of ``prior={...}``."""

    option = "prior"
    field = "priors"
    remedy = "give it one prior"

    @staticmethod
    def checked_value(value: Any) -> Law | None:
        return None if value is None else checked_law(value)


def checked_prior(value: PriorLike) -> Law | PriorsByName | LogPrior | None:
    """A ``prior=`` argument as a group keeps it."""
    if isinstance(value, Mapping):
        return value if isinstance(value, PriorsByName) else PriorsByName(value)
    if value is None or (callable(value) and not isinstance(value, type | Distribution)):
        return value
    with naming("prior"):
        return checked_law(value)
