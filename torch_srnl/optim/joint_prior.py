"""A function as the prior of all the groups that were given it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_srnl.core.tensors import working_dtype
from torch_srnl.optim.options import Group
from torch_srnl.optim.processes import is_sharded
from torch_srnl.priors import LogPrior, log_prior_of_chains
from torch_srnl.target import REFUSALS


def function_of(group: Group) -> LogPrior | None:
    """The group's prior, if that is a function."""
    prior = group.get("prior")
    return prior if callable(prior) and not isinstance(prior, Distribution) else None


def arguments_of(function: LogPrior, groups: Sequence[Group]) -> dict[str, Tensor]:
    """The parameters that the function is given, by name. Raises if it cannot be given them."""
    named: dict[str, Tensor] = {}
    for group in groups:
        if group.get("prior") != function:
            continue
        if "param_names" not in group:
            raise ValueError(
                "a prior that is a function needs named parameters: pass "
                "model.named_parameters(), or pairs such as [('x', x)]"
            )
        for name, param in zip(group["param_names"], group["params"], strict=True):
            if name in named:
                raise ValueError(f"two of the prior's parameters have the name {name!r}")
            if is_sharded(param):
                raise ValueError(
                    f"parameter {name!r} is sharded, and a prior that is a function needs whole "
                    "tensors; give its group distributions, or add the term to the loss"
                )
            named[name] = param
    return named


def log_joint_prior(
    function: LogPrior, groups: Sequence[Group], values: Mapping[Tensor, Tensor]
) -> Tensor:
    """Each chain's log prior density, with ``values`` in place of some of the parameters."""
    sampled, frozen = {}, {}
    for name, param in arguments_of(function, groups).items():
        if param in values:
            sampled[name] = values[param]
        elif param.requires_grad or param.grad is not None:
            sampled[name] = param.detach().to(working_dtype(param.dtype))
        elif param.is_floating_point():
            frozen[name] = param.to(working_dtype(param.dtype))
    return log_prior_of_chains(function, sampled, frozen, groups[0]["chains"])


def differentiate(
    total: Tensor, leaves: Sequence[Tensor], groups: Sequence[Group]
) -> Sequence[Tensor | None]:
    """The gradients at the leaves, or None where there is none. No parameter's ``grad`` changes."""
    if torch.is_inference_mode_enabled():
        raise RuntimeError("this prior needs autograd: step outside torch.inference_mode()")
    if not total.requires_grad:
        return [None] * len(leaves)
    params = [param for group in groups for param in group["params"] if param.requires_grad]
    gradients = torch.autograd.grad(total, [*leaves, *params], allow_unused=True)
    if any(each is not None for each in gradients[len(leaves) :]):
        raise TypeError(
            "the prior reads one of the sampler's parameters from elsewhere than its argument, so "
            "that parameter would not feel it; write the prior as a function, give it to that "
            "parameter's group too, and take the parameter from the dict"
        )
    return gradients[: len(leaves)]


@torch.enable_grad()
def reached_by(function: LogPrior, groups: Sequence[Group]) -> set[Tensor]:
    """The trainable parameters that the function's value depends on."""
    params = [param for param in arguments_of(function, groups).values() if param.requires_grad]
    leaves = [param.detach().to(working_dtype(param.dtype)).requires_grad_() for param in params]
    try:
        total = log_joint_prior(function, groups, dict(zip(params, leaves, strict=True))).sum()
    except REFUSALS:  # on a wall, perhaps; the step itself raises if there is another cause
        return set(params)
    gradients = differentiate(total, leaves, groups)
    return {param for param, each in zip(params, gradients, strict=True) if each is not None}
