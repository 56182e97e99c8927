"""What collectors and tuners need of a sampler. Functions keep it out of the public methods."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, cast

from torch import Tensor
from torch.optim import Optimizer

from torch_srnl.noise import derive_key
from torch_srnl.optim.binding import Binding, PendingStep
from torch_srnl.optim.sampler import Sampler, steps_taken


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


def sampled_parameters(sampler: Sampler) -> dict[str, Tensor]:
    """Those that are not frozen, under their names or under their places."""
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
    """The same for the blocks that it would move if they had gradients."""
    groups = sampler.param_groups
    return [binding for index in range(len(groups)) for binding in sampler._bind(groups, index)]


def seed_was_given(sampler: Sampler) -> bool:
    """Whether the user chose the seed; one that was drawn differs from run to run."""
    return sampler._seed_chosen


def mark_tuned(sampler: Sampler) -> None:
    """From now on, advice will not be to call `tune`."""
    sampler._monitor.tuned = True
    sampler._monitor.forget_warnings()


def redraw_velocities(sampler: Sampler) -> None:
    """For a new D, or new variables, in which the old velocities would have the wrong size."""
    for binding in bindings_of(sampler) if "momentum" in sampler.defaults else ():
        binding.draw_velocities()


class StepWatcher(Protocol):
    """Stands in for a sampler's monitor."""

    def record(self, step: PendingStep) -> None: ...

    def record_skips(self, index: int, moving: Tensor) -> None: ...


@contextmanager
def rehearsing(sampler: Sampler, watcher: StepWatcher) -> Iterator[Callable[[], None]]:
    """A function that steps the sampler unseen: with other noise, and no hooks, counts or warnings.

    Whatever is done to the groups' options and the velocities meanwhile is undone at the end.
    """
    sampler._agree()
    monitor, saved = sampler._monitor, [dict(group) for group in sampler.param_groups]
    # Before the first step there are no velocities to keep.
    states = sampler.state.values() if steps_taken(sampler) else ()
    velocities = [(state, state["velocity"].clone()) for state in states if "velocity" in state]
    for group in sampler.param_groups:
        group["seed"] = derive_key(group["seed"], "rehearsal", group["step"])
    sampler._monitor = cast(Any, watcher)
    try:
        yield sampler._step
    finally:
        sampler._monitor = monitor
        sampler._plans.clear()
        for state, velocity in velocities:
            state["velocity"].copy_(velocity)
        for group, options in zip(sampler.param_groups, saved, strict=True):
            group.update(options)
