"""A sampler's parameters and a closure, seen as a `Target`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.core.messages import about
from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import holds_data, on_host
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.options import HIERARCHY, Group, read_rates
from torch_srnl.optim.prior_terms import add_priors, prior_term
from torch_srnl.optim.processes import whole, world
from torch_srnl.target import Part, Segment, Target, Term, TermFunction
from torch_srnl.target.standardised import fits
from torch_srnl.transforms.hierarchy import Hierarchy

_NO_GRADIENTS = "the closure gave none of the sampler's parameters a gradient"


def gradients_of(bindings: Sequence[Binding]) -> list[list[Tensor]]:
    """For each binding, its tensors' gradients of ``loss - log(prior) / num_data``."""
    gradients, has_prior = [], False
    for binding in bindings:
        has_prior |= binding.prior is not None
        try:
            gradients.append(binding.block.gradients())
        except Exception as error:
            about(binding.block.name, error)
            raise
    of_local_rows = [
        (b.local_rows, own) for b, own in zip(bindings, gradients, strict=True) if b.local_rows
    ]
    for local_rows, own in of_local_rows:
        own[0] = local_rows.rescale_to_own_data(own[0])
        local_rows.check()
    if has_prior:
        values = [binding.block.values() if binding.prior else [] for binding in bindings]
        scales = [1 / float(binding.group["num_data"]) for binding in bindings]
        add_priors(bindings, gradients, values, scales)
        for local_rows, own in of_local_rows:
            own[0] = local_rows.zero_absent_rows(own[0])
    return gradients


def target_for(
    bindings: Sequence[Binding],
    likelihood: TermFunction,
    *,
    with_energy: bool = False,
    parts: Sequence[Part] | None = None,
) -> Target:
    """The density of the bindings' parameters, with their groups' priors.

    Giving the ``parts`` of an earlier target for the same bindings saves making them again.
    """
    prior = partial(prior_term, bindings) if any(each.prior for each in bindings) else None
    return Target(parts or parts_of(bindings), likelihood, prior, with_energy=with_energy)


def parts_of(bindings: Sequence[Binding]) -> list[Part]:
    """Describe each binding as a `Part` of a target, with their columns side by side."""
    parts: list[Part] = []
    for binding in bindings:
        block, like = binding.block, binding.block.like
        if block.sharded and binding.dynamics.is_exact:
            raise ValueError("ReflectedHMC does not take sharded parameters; use an unsharded copy")
        start, rows = parts[-1].columns.stop if parts else 0, block.count // block.chains
        part = Part(
            widths=dict(zip(block.names, block.packing.widths, strict=True)),
            segment=Segment(start, rows, like.shape[-1], like.dtype, like.device),
            region=binding.region,
            weights=read_rates(binding.group).weights,
            variables=binding.variables,
            storage=block.coarsest_dtype,
        )
        parts.append(part)
    if not parts:
        raise ValueError(_NO_GRADIENTS)
    return parts


def hierarchy_of(groups: Sequence[Group], target: Target) -> Hierarchy | None:
    """The hierarchy that `tune` has left in the first group, if it still fits the target."""
    hierarchy = groups[0].get(HIERARCHY)
    return hierarchy if hierarchy is not None and fits(hierarchy, target) else None


def position_of(bindings: Sequence[Binding], target: Target, values: Sequence[Tensor]) -> Tensor:
    """The stepped variables at these values. Stored ones are kept, as they have more digits."""
    pieces = []
    for binding, part, x in zip(bindings, target.parts, values, strict=True):
        block = binding.block
        if part.variables is not None:
            x = part.variables.follow(block.packing.join(block.stored("unconstrained")), x)
        pieces.append(x)
    return target.join(pieces)


def store_position(bindings: Sequence[Binding], parts: Sequence[Part], position: Tensor) -> None:
    """Keep the variables of the parts that have their own, for `position_of` and for steps."""
    for binding, part in zip(bindings, parts, strict=True):
        if part.variables is not None:
            binding.block.packing.write(binding.block.stored("unconstrained"), part.take(position))


class ClosureLikelihood:
    """Writes points to the parameters, calls the closure, and reads its loss and gradients."""

    def __init__(self, bindings: Sequence[Binding], closure: Callable[[], object]) -> None:
        if not bindings:
            raise ValueError(_NO_GRADIENTS)
        self._blocks, self._closure = [binding.block for binding in bindings], closure
        self._group, self._needs_losses = bindings[0].group, bindings[0].dynamics.is_exact
        self._is_replicated = self._group["processes"] == "replicated" and world()[1] > 1
        self._has_raised = False

    def __call__(self, points: Sequence[Tensor]) -> Term:
        for block, x in zip(self._blocks, points, strict=True):
            block.assign(x)
        is_retry, self._has_raised = self._has_raised, True
        loss = self._closure()
        self._has_raised = False
        term = self.read(loss)
        if self._is_replicated and self._on_any_rank(is_retry):
            # A rank whose own data refused these points has gone back, so all must refuse them.
            value = None if term.value is None else torch.full_like(term.value, math.inf)
            return Term([torch.full_like(each, math.nan) for each in term.gradients], value)
        return term

    def read(self, loss: object) -> Term:
        """The `Term` of the loss that the closure has just returned and the gradients it left."""
        gradients = [block.packing.join(block.gradients()).detach() for block in self._blocks]
        return Term(gradients, self._value(loss))

    def _value(self, loss: object) -> Tensor | None:
        """Each chain's loss or else their total, as a column; None if it cannot be read."""
        chains = self._blocks[0].chains
        if isinstance(loss, float):
            loss = torch.tensor(loss, dtype=torch.float64, device="cpu")
        if self._needs_losses:
            self._require_each_chains(loss)
        if not isinstance(loss, Tensor) or not (on_host(loss) or holds_data(loss)):
            return None
        value = whole(loss.detach()).reshape(-1, 1)
        if len(value) != chains:
            value = value.sum(0, keepdim=True)
        if self._is_replicated:
            value = value.to(self._blocks[0].like.device) / world()[1]
            dist.all_reduce(value)  # as DDP averages the gradients
        return host_float64(value)

    def _on_any_rank(self, flag: bool) -> bool:
        count = torch.tensor(int(flag), device=self._blocks[0].like.device)
        dist.all_reduce(count)
        return bool(count)

    def _require_each_chains(self, loss: object) -> None:
        chains = self._group["chains"]
        if not isinstance(loss, Tensor):
            kind = type(loss).__name__
            raise TypeError(f"ReflectedHMC's closure must return the loss, got {kind}")
        if loss.numel() != (chains or 1):
            wanted = "one loss" if chains is None else f"each chain's loss, shaped ({chains},)"
            raise ValueError(
                "ReflectedHMC tests each chain by its own loss, so the closure must return "
                f"{wanted}, but it returned shape {tuple(loss.shape)}. Call backward() on the sum, "
                "and return the losses themselves"
            )
