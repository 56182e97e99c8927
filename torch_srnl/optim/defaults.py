"""The warning for a network that is sampled with an optimizer's arguments and no more."""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakSet

from torch.optim import Optimizer

from torch_srnl.core.messages import warn
from torch_srnl.optim.layers import is_network
from torch_srnl.optim.options import Group

_warned: WeakSet[Optimizer] = WeakSet()
"""The samplers that have had the warning. `tune` and the run after it each take a first step."""


def check_network_defaults(sampler: Optimizer) -> None:
    """Warn once, before a run's first step, if a network has no ``num_data``, prior or set."""
    groups = sampler.param_groups
    if sampler in _warned or any(group["step"] for group in groups):
        return
    if any(group["temperature"] for group in groups) and is_network_on_defaults(groups):
        _warned.add(sampler)
        warn(
            "this network is sampled with num_data=1, no prior and no set. A mean loss then weighs "
            "as much as one row, so the noise drowns the data and the weights drift without bound. "
            "Pass num_data=len(dataset), and a prior such as weight_decay=1.0. If the loss is "
            "already the whole negative log posterior, nothing is wrong"
        )


def is_network_on_defaults(groups: Sequence[Group]) -> bool:
    """Whether the groups hold a network with no ``num_data``, no prior and no set."""
    return not any(map(_defines_posterior, groups)) and is_network(groups)


def _defines_posterior(group: Group) -> bool:
    has_prior = bool(group["weight_decay"]) or group.get("prior") is not None
    return has_prior or group["num_data"] != 1 or group["constraint"] is not None
