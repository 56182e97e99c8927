"""The warm-up of a statistical model inside ``step()``.

Its fits and records are too many to list in a checkpoint. But they follow from the start and the
gradients, so a checkpoint holds those, and the warm-up is replayed from them.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_srnl.core.messages import warn
from torch_srnl.optim.adapter import position_of, target_for
from torch_srnl.optim.adoption import (
    adopt_variables,
    off_the_wall,
    slots_of,
    tuning_stream,
    write_settings,
)
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.sampler import Sampler
from torch_srnl.target import Target, Term
from torch_srnl.tuning import Findings, TuningOptions
from torch_srnl.tuning.driven import DrivenWarmUp

_LONGEST_TAPE = 1 << 28
"""In bytes. Beyond it the gradients are no longer kept, and a resumed warm-up starts again."""


class ReplayableWarmUp:
    """Hands the parameters' gradients to a `DrivenWarmUp`, and moves them to where it asks next."""

    def __init__(
        self, bindings: Sequence[Binding], options: TuningOptions, start: Tensor | None = None
    ) -> None:
        self._bindings, self._options, self._declared = bindings, options, _declared(bindings)
        self._target = target = target_for(bindings, _never_called)
        if start is None:
            start = position_of(bindings, target, list(map(off_the_wall, bindings)))
        self._start = start.to(target.segments[0].device)
        self._tape: list[Tensor] | None = []
        slots = slots_of(bindings, follows_scheduler=True)
        stream = tuning_stream(bindings[0].group)
        self._driven = DrivenWarmUp(target, slots, options, self._start, stream)

    @classmethod
    def resume(
        cls, saved: dict[str, Any], bindings: Sequence[Binding], options: TuningOptions
    ) -> ReplayableWarmUp | None:
        """None if the replay does not lead to the parameters' present values."""
        if saved["tape"] is not None and saved["places"] == _places(bindings):
            resumed = cls(bindings, options, saved["start"])
            for gradient in saved["tape"]:
                resumed._advance(gradient.to(resumed._start.device))
            if resumed._is_in_place():
                return resumed
        warn("the warm-up could not be replayed from the checkpoint, so it starts again from here")
        return None

    def saved(self) -> dict[str, Any]:
        """Plain data for `resume`."""
        tape = torch.stack(self._tape) if self._tape else None
        return {"places": _places(self._bindings), "start": self._start.cpu(), "tape": tape}

    @property
    def is_finished(self) -> bool:
        return self._driven.is_finished

    def fits(self, bindings: Sequence[Binding]) -> bool:
        """Whether the user has left the parameters, their sets and their priors as they were."""
        own = {param for binding in self._bindings for param in binding.block.params}
        return (
            all(own.issuperset(binding.block.params) for binding in bindings)
            and all(map(operator.is_, _declared(self._bindings), self._declared))
            and self._is_in_place()
        )

    def step(self, sampler: Sampler) -> None:
        blocks = [binding.block for binding in self._bindings]
        gradient = self._target.join([each.packing.join(each.gradients()) for each in blocks])
        if self._tape == []:
            _require_finite(self._target, gradient)
        self._advance(gradient)
        for block, x in zip(blocks, self._driven.points, strict=True):
            block.assign(x)
        only_lr = self._options._replace(preconditioner=None, skew=False)  # for those who watch it
        write_settings(self._bindings, self._driven.settings, only_lr, follows_scheduler=True)
        sampler._count_step(self._bindings)

    def conclude(self, bindings: Sequence[Binding]) -> Findings:
        """Give the groups their last settings, however far the warm-up has come."""
        target, position, settings, findings = self._driven.conclude()
        adopt_variables(self._bindings, target, position)
        write_settings(self._bindings, settings, self._options, follows_scheduler=True)
        return findings

    def _advance(self, gradient: Tensor) -> None:
        if self._tape is not None:
            self._tape.append(gradient.cpu())
            self._tape = self._tape if len(self._tape) * gradient.nbytes <= _LONGEST_TAPE else None
        self._driven.advance(Term([part.take(gradient) for part in self._target.parts]))

    def _is_in_place(self) -> bool:
        pairs = zip(self._bindings, self._driven.points, strict=True)
        return all(_is_at(binding, x) for binding, x in pairs)


def _is_at(binding: Binding, x: Tensor) -> bool:
    present = binding.block.read()
    return torch.allclose(present, x.to(present), rtol=4 * binding.block.precision, equal_nan=True)


def _require_finite(target: Target, gradient: Tensor) -> None:
    """Later on such a gradient shows that a step was too long, and the warm-up takes that back."""
    if faulty := target.describe(~gradient.isfinite().all(0).cpu()):
        raise FloatingPointError(
            f"the warm-up cannot start: the gradient of {faulty} is NaN or infinite; nothing was "
            "changed. Start where the loss has a value, and off the wall of the set"
        )


def _never_called(points: Sequence[Tensor]) -> Term:
    raise AssertionError("the training loop computes the gradients")


def _places(bindings: Sequence[Binding]) -> list[list[int]]:
    return [[binding.index, *binding.block.places] for binding in bindings]


def _declared(bindings: Sequence[Binding]) -> list[Any]:
    """What the target was built from."""
    found = [binding.group[key] for binding in bindings for key in ("constraint", "prior")]
    return found + [param.requires_grad for each in bindings for param in each.block.params]
