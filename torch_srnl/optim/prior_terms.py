"""The priors of some bindings, as gradients for a step and as a `Term` for a target."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_srnl.constraints import Box
from torch_srnl.constraints.interior import leave_wall
from torch_srnl.core.messages import about
from torch_srnl.core.precision import host_float64, without_autocast
from torch_srnl.core.tensors import may_read
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.joint_prior import differentiate, log_joint_prior
from torch_srnl.priors import LogPrior
from torch_srnl.target import REFUSALS, Term

Tensors: TypeAlias = Sequence[list[Tensor]]
"""For each binding, a tensor for each of its parameters."""


class _Differentiated(NamedTuple):
    """The priors that need autograd, at some values."""

    log_densities: list[Tensor]
    """The terms of the sum. Each has a row for each chain."""

    gradients: dict[tuple[int, int], Tensor]
    """The gradients of that sum, by the binding's index and the tensor's position in its block."""

    def is_finite(self) -> bool:
        total = _total([*self.log_densities, *self.gradients.values()])
        return not may_read(total) or bool(total.isfinite())


@torch.no_grad()
def add_priors(
    bindings: Sequence[Binding], gradients: Tensors, values: Tensors, scales: Sequence[float]
) -> list[Tensor]:
    """Add each binding's scale times the gradients of minus the log prior to the lists.

    Their entries are replaced, and never written to. The result has the log densities that
    were worked out on the way, which are all but the Gaussians'.
    """
    needs_autograd = False
    for binding, own, x, scale in zip(bindings, gradients, values, scales, strict=True):
        if binding.prior is not None:
            binding.prior.add_gaussians(own, x, scale)
            needs_autograd |= binding.prior.needs_autograd
    if not needs_autograd:
        return []
    with without_autocast(bindings[0].block.like.device):
        found = _differentiated_off_walls(bindings, values)
    for (index, position), gradient in found.gradients.items():
        own = gradients[index]
        own[position] = own[position].sub(gradient, alpha=scales[index])
    return found.log_densities


def prior_term(bindings: Sequence[Binding], points: Sequence[Tensor]) -> Term:
    """Minus the log prior at each binding's vectors. It leaves the parameters alone."""
    blocks, chains = [binding.block for binding in bindings], bindings[0].block.chains
    values = [b.packing.split(x, b.params) for b, x in zip(blocks, points, strict=True)]
    gradients = [[torch.zeros_like(x) for x in own] for own in values]
    terms = add_priors(bindings, gradients, values, [1.0] * len(bindings))
    for binding, own in zip(bindings, values, strict=True):
        gaussians = binding.prior.gaussians if binding.prior else {}
        terms += [gaussian.log_prob(own[position]) for position, gaussian in gaussians.items()]
    value = torch.zeros(chains, 1, dtype=torch.float64, device="cpu")
    for term in terms:
        value -= host_float64(term).reshape(chains, -1).sum(-1, keepdim=True)
    return Term([b.packing.join(own) for b, own in zip(blocks, gradients, strict=True)], value)


def _differentiated_off_walls(bindings: Sequence[Binding], values: Tensors) -> _Differentiated:
    """Differentiate the priors, at points moved off the wall if they have no value on it."""
    with suppress(*REFUSALS):
        found = _differentiated(bindings, values)
        if any(binding.never_waits for binding in bindings) or found.is_finite():
            return found
    try:
        return _differentiated(bindings, list(map(_off_wall, bindings, values)))
    except ValueError as error:
        about("the prior has no value here, so declare a set that lies in its support", error)
        raise


def _off_wall(binding: Binding, values: list[Tensor]) -> list[Tensor]:
    region, packing = binding.region, binding.block.packing
    has_whole_vectors = not binding.shard and not packing.ragged
    if not values or region is None or not (has_whole_vectors or isinstance(region, Box)):
        return values
    return packing.split(leave_wall(region, packing.join(values)), values)


@torch.enable_grad()
def _differentiated(bindings: Sequence[Binding], values: Tensors) -> _Differentiated:
    leaves: dict[tuple[int, int], Tensor] = {}
    log_densities, arguments, groups = [], {}, bindings[0].block.groups
    functions: list[LogPrior] = []
    for index, (binding, own) in enumerate(zip(bindings, values, strict=True)):
        prior = binding.prior
        if prior is None:
            continue
        for position in prior.others if prior.function is None else range(len(own)):
            leaf = leaves[index, position] = own[position].detach().requires_grad_()
            arguments[binding.block.params[position]] = leaf
            if prior.function is None:
                log_densities.append(prior.others[position].log_prob(leaf))
        if prior.function is not None and prior.function not in functions:
            functions.append(prior.function)
    joint = [log_joint_prior(function, groups, arguments) for function in functions]
    found = differentiate(_total(log_densities + joint), list(leaves.values()), groups)
    pairs = zip(leaves, found, strict=True)
    gradients = {key: gradient.to_dense() for key, gradient in pairs if gradient is not None}
    key, leaf = next(iter(leaves.items()))
    for value in joint:
        gradients[key] = _marked(gradients.get(key, torch.zeros_like(leaf)), value.detach())
    return _Differentiated([term.detach() for term in log_densities + joint], gradients)


def _marked(gradient: Tensor, log_density: Tensor) -> Tensor:
    """The gradient, with NaN for each chain whose log density is not finite.

    A function that cuts its density off, as with ``torch.where``, has a finite gradient beyond the
    cut. A step looks only at gradients, and would otherwise go on there.
    """
    marks = (0 * log_density).to(gradient).unsqueeze(-1)
    return (gradient.reshape(len(marks), -1) + marks).view_as(gradient)


def _total(tensors: Sequence[Tensor]) -> Tensor:
    """The sum of all their elements, on the device of the first."""
    return torch.stack([each.sum().to(tensors[0].device) for each in tensors]).sum()
