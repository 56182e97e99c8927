"""The warm-up of a statistical model inside ``step()``.

Its fits and records are too many to list in a checkpoint. But they follow from the start and the
gradients, so a checkpoint holds those, and the warm-up is replayed from them.

A replay is exact only while a `Schedule` depends on nothing but its start, its noise stream and the
gradients. After a change to the schedule, an older checkpoint from within a warm-up still loads,
but that warm-up starts again with a warning.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_srnl.kernels import Kinetic
from torch_srnl.optim.access import due_bindings_with
from torch_srnl.optim.adapter import position_of, target_for
from torch_srnl.optim.adoption import (
    adopt_variables,
    off_the_wall,
    slots_of,
    tuning_stream,
    write_settings,
)
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.options import read_rates
from torch_srnl.optim.quantities import totals_of
from torch_srnl.optim.sampler import Sampler
from torch_srnl.target import Term
from torch_srnl.tuning import Findings, Slot, TuningOptions
from torch_srnl.tuning.driven import DrivenWarmUp

_LONGEST_TAPE = 1 << 28
"""The most bytes of gradients that are kept. Beyond it, a resumed warm-up starts again."""

_ROUNDING = 4
"""The units of rounding by which the parameters may differ from the point that was asked for."""

_OPTIONS = ("constraint", "prior", "scope", "transform", "boundary", "max_iterations")
"""The options that the target and its kernels are built from, apart from the terms' weights."""


class ReplayableWarmUp:
    """Hands the parameters' gradients to a `DrivenWarmUp`, and moves them to where it asks next.

    Args:
        start, momenta: the position and each binding's momentum, if not the present ones. A
            scheduler may have changed the momentum since the warm-up began.
    """

    def __init__(
        self,
        bindings: Sequence[Binding],
        options: TuningOptions,
        start: Tensor | None = None,
        momenta: Sequence[float] = (),
    ) -> None:
        self.bindings, self._options, self._declared = bindings, options, _declared(bindings)
        self._momenta = list(momenta) or [float(b.group.get("momentum", 0)) for b in bindings]
        self._target = target = target_for(bindings, _never_called)
        if start is None:
            start = position_of(bindings, target, list(map(off_the_wall, bindings)))
        self._start = start.to(target.segments[0].device)
        self._tape: list[Tensor] | None = []
        slots = list(map(_with_momentum, slots_of(bindings, follows_scheduler=True), self._momenta))
        stream = tuning_stream(bindings[0].group)
        options = options._replace(quantities=list(totals_of(bindings, options.bias)))
        self._driven = DrivenWarmUp(target, slots, options, self._start, stream)

    @classmethod
    def resume(
        cls, saved: dict[str, Any], sampler: Sampler, options: TuningOptions
    ) -> ReplayableWarmUp | None:
        """Replay a saved warm-up. Return None if that does not lead to the present parameters."""
        groups = sampler.param_groups
        params = [groups[index]["params"][i] for index, *places in saved["places"] for i in places]
        bindings = due_bindings_with(sampler, params)
        if saved["tape"] is None or saved["places"] != _places(bindings):
            return None
        resumed = cls(bindings, options, saved["start"], saved["momenta"])
        for gradient in saved["tape"]:
            resumed._advance(gradient.to(resumed._start))
        return resumed if resumed._is_in_place() else None

    def saved(self) -> dict[str, Any]:
        """Plain data for `resume`."""
        return {
            "places": _places(self.bindings),
            "start": self._start.cpu(),
            "momenta": list(self._momenta),
            "tape": torch.stack(self._tape) if self._tape else self._tape,
        }

    @property
    def is_finished(self) -> bool:
        return self._driven.is_finished

    @property
    def is_intact(self) -> bool:
        """Whether the user has left the parameters and their law as they were."""
        return _declared(self.bindings) == self._declared and self._is_in_place()

    def covering(self, sampler: Sampler, bindings: Sequence[Binding]) -> ReplayableWarmUp:
        """Return this warm-up, or a new one if a parameter has just got its first gradient."""
        own = {param for binding in self.bindings for param in binding.block.params}
        if all(own.issuperset(binding.block.params) for binding in bindings):
            return self
        return ReplayableWarmUp(due_bindings_with(sampler, own), self._options)

    def step(self, sampler: Sampler) -> None:
        """Hand over the gradients, and move the parameters to the next point.

        After an error the parameters are as they were, but this warm-up cannot go on.
        """
        blocks, moving = [binding.block for binding in self.bindings], None
        gradient = self._target.join([each.packing.join(each.gradients()) for each in blocks])
        if self._tape != []:
            self._advance(gradient)
        elif self._is_in_place():  # a start on the wall is only moved off it
            moving = self._begin(gradient)
        for block, x in zip(blocks, self._driven.points, strict=True):
            block.assign(x)
        # Only lr is written, for those who watch it.
        only_lr = self._options._replace(preconditioner=None, skew=False, extrapolate=False)
        write_settings(self.bindings, self._driven.settings, only_lr, follows_scheduler=True)
        sampler._count_step(self.bindings, moving)

    def conclude(self, bindings: Sequence[Binding]) -> Findings:
        """Give the groups their last settings, however far the warm-up has come."""
        target, position, settings, findings = self._driven.conclude()
        adopt_variables(self.bindings, target, position)
        write_settings(self.bindings, settings, self._options, follows_scheduler=True)
        return findings

    def _begin(self, gradient: Tensor) -> Tensor | None:
        """Take the first gradient. If it is skipped, return a false flag for each chain.

        Later on a gradient that is not finite shows that a step was too long, and is no error.
        """
        faulty = self._target.describe(~gradient.isfinite().all(0).cpu())
        if not faulty:
            self._advance(gradient)
            return None
        if any(binding.group["nonfinite"] == "raise" for binding in self.bindings):
            raise FloatingPointError(
                f"the warm-up cannot start: the gradient of {faulty} is NaN or infinite; nothing "
                "was changed. Start where the loss has a value"
            )
        return torch.zeros(len(gradient), dtype=torch.bool, device="cpu")

    def _advance(self, gradient: Tensor) -> None:
        if self._tape is not None:
            self._tape.append(gradient.cpu())
            self._tape = self._tape if len(self._tape) * gradient.nbytes <= _LONGEST_TAPE else None
        self._driven.advance(Term([part.take(gradient) for part in self._target.parts]))

    def _is_in_place(self) -> bool:
        pairs = zip(self.bindings, self._driven.points, strict=True)
        return all(_is_at(binding, x) for binding, x in pairs)


def _is_at(binding: Binding, x: Tensor) -> bool:
    present, rounding = binding.block.read(), _ROUNDING * binding.block.precision
    x = x.to(present)
    return torch.equal(present, x) or torch.allclose(present, x, rtol=rounding, equal_nan=True)


def _with_momentum(slot: Slot, momentum: float) -> Slot:
    if not isinstance(slot.dynamics, Kinetic):
        return slot
    return slot._replace(dynamics=replace(slot.dynamics, momentum=momentum))


def _never_called(points: Sequence[Tensor]) -> Term:
    raise AssertionError("the training loop computes the gradients")


def _places(bindings: Sequence[Binding]) -> list[list[int]]:
    return [[binding.index, *binding.block.places] for binding in bindings]


def _declared(bindings: Sequence[Binding]) -> list[Any]:
    """What the target was built from."""
    found: list[Any] = []
    for binding in bindings:
        rates = read_rates(binding.group)
        found += [rates.lr > 0, rates.weights, *map(binding.group.get, _OPTIONS)]
        found += [(p.requires_grad, p.dtype, p.device, p.shape) for p in binding.block.params]
    return found
