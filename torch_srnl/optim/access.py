"""What collectors and tuners need of a sampler.

These are functions, so that they do not show among a sampler's public methods.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_srnl.optim.binding import Binding
from torch_srnl.optim.layers import is_surely_network
from torch_srnl.optim.prior_terms import prior_term
from torch_srnl.optim.sampler import Sampler


def as_sampler(optimizer: Optimizer) -> Sampler:
    """The sampler itself, also from inside the wrappers of Lightning and Accelerate."""
    inner = optimizer
    while inside := {"optimizer", "_optimizer"} & set(getattr(inner, "__dict__", ())):
        inner = vars(inner)[inside.pop()]
    if not isinstance(inner, Sampler):
        raise TypeError(
            f"expected SRNSGLD, PSGLD, ReflectedSGHMC or ReflectedHMC, got {type(inner).__name__}"
        )
    return inner


def kind_of(sampler: Sampler) -> str:
    """The name of the built-in class that the sampler is, or extends."""
    return sampler._kind


def is_exact(sampler: Sampler) -> bool:
    """Whether a Metropolis test judges its steps."""
    return sampler._is_exact


def warm_up_end(sampler: Sampler) -> int | None:
    """The last step of the warm-up of ``lr="auto"``: 0 if there is none, and None until it ends."""
    return sampler._warm_up_end()


def last_statistics(sampler: Sampler) -> dict[str, Tensor]:
    """The `STATISTICS` of an exact sampler's last step, each ``(chains,)``; none for another."""
    return sampler._last_statistics()


def last_loss(sampler: Sampler) -> Tensor | None:
    """An exact sampler's loss at its last draw; the closure's last call may have been rejected."""
    return sampler._last_loss()


def log_prior(sampler: Sampler) -> Tensor | float:
    """The log density of the groups' ``prior`` at each chain's values, in float64 on the CPU."""
    return log_prior_of(possible_bindings(sampler))


def log_prior_of(bindings: Sequence[Binding]) -> Tensor | float:
    """The log prior density of each chain, over these bindings' blocks alone."""
    if not any(binding.prior for binding in bindings):
        return 0.0
    value = prior_term(bindings, [binding.block.read() for binding in bindings]).value
    return 0.0 if value is None else -value[:, 0]


def sampled_parameters(sampler: Sampler) -> dict[str, Tensor]:
    """The parameters that are not frozen, by name. One with no name is named by its place."""
    named: dict[str, Tensor] = {}
    for index, group in enumerate(sampler.param_groups):
        places = (f"group{index}.param{place}" for place in range(len(group["params"])))
        named.update(zip(group.get("param_names", places), group["params"], strict=True))
    return {name: p for name, p in named.items() if p.requires_grad or type(p) is Tensor}


def bindings_of(sampler: Sampler) -> list[Binding]:
    """New bindings of the blocks that a step would move, given the present gradients."""
    indices = range(len(sampler.param_groups))
    return [binding for index in indices for binding in sampler._rebind(index)]


def possible_bindings(sampler: Sampler) -> list[Binding]:
    """New bindings of the blocks that a step would move if all parameters had gradients."""
    groups = sampler.param_groups
    return [binding for index in range(len(groups)) for binding in sampler._bind(groups, index)]


def due_bindings_with(sampler: Sampler, params: Iterable[Tensor]) -> list[Binding]:
    """The bindings that a step would move if these parameters had gradients too."""
    idle = [param for param in params if param.requires_grad and param.grad is None]
    try:
        for param in idle:
            param.grad = torch.zeros_like(param)
        return sampler._due()[0]
    finally:
        for param in idle:
            param.grad = None


def seed_was_given(sampler: Sampler) -> bool:
    """Whether the user chose the seed; one that was drawn differs from run to run."""
    return sampler._seed_chosen


def mark_tuned(sampler: Sampler) -> None:
    """Note that the sampler is tuned, so that its warnings no longer advise calling `tune`."""
    sampler._monitor.tuned = True
    sampler._monitor.is_network = is_surely_network(sampler.param_groups)
    sampler._monitor.forget_warnings()


def redraw_velocities(sampler: Sampler) -> None:
    """Draw a kinetic sampler's velocities anew, as a new D or new variables change their law."""
    for binding in bindings_of(sampler) if "momentum" in sampler.defaults else ():
        binding.draw_velocities()
