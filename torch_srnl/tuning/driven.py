"""The warm-up of `Schedule` for a caller that computes each gradient itself."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import TypeAlias, TypeVar

import torch
from torch import Tensor

from torch_srnl.noise import Stream
from torch_srnl.target import Target, Term
from torch_srnl.tuning.descent import Descent
from torch_srnl.tuning.findings import Findings
from torch_srnl.tuning.schedule import MOST_CHANGES, Schedule
from torch_srnl.tuning.settings import Settings, Slot, TuningOptions
from torch_srnl.tuning.variables import choose_variables, has_softplus_scales
from torch_srnl.tuning.warm_up import WarmUp
from torch_srnl.tuning.window import Window

Result = TypeVar("Result")
_Asking: TypeAlias = Generator[Sequence[Tensor], Term, Result]
"""Yields the points at which it needs the likelihood, and is sent the likelihood there."""


class _UnansweredError(Exception):
    """Stops a probe that needs the likelihood at new points, which are this error's argument."""


class DrivenWarmUp:
    """Asks for the likelihood at `points`, and goes on when `advance` brings it.

    Its course depends on nothing but its arguments and those answers, so it can be replayed.

    Args:
        target: its own likelihood is never called.

    Attributes:
        points: each part's vectors.
    """

    def __init__(
        self,
        target: Target,
        slots: Sequence[Slot],
        options: TuningOptions,
        start: Tensor,
        stream: Stream,
    ) -> None:
        self._slots, self._options, self._stream = slots, options, stream
        self._answers: list[Term] = []
        self._attempts = 0
        self._course = self._run(Target(target.parts, self._next_answer, target.prior), start)
        self.points, self.is_finished = next(self._course), False

    @property
    def settings(self) -> Settings:
        """Those that the chains are being stepped with."""
        return self._warm_up.window.settings

    def advance(self, likelihood: Term) -> None:
        """Go on to the next points. Any that are not finite are refused without asking."""
        try:
            points = self._course.send(likelihood)
            while not all(x.isfinite().all() for x in points):
                points = self._course.send(Term([torch.full_like(x, math.nan) for x in points]))
            self.points = points
        except StopIteration:
            self.is_finished = True

    def conclude(self) -> tuple[Target, Tensor, Settings, Findings]:
        """The variables, the position and the settings to keep, however far it has come."""
        schedule = self._schedule
        settings = self._warm_up.conclude() or self.settings
        schedule.findings.has_settings = True
        return schedule.target, schedule.position, settings, schedule.findings

    def _run(self, target: Target, start: Tensor) -> _Asking[None]:
        """Run the warm-up. Walls are probed at the start and after each descent, as usual."""
        self._begin(target, start)
        yield target.points(start)  # where the caller is, before it has been asked for anything
        yield from self._change_variables(in_the_bulk=False)
        while isinstance(self._warm_up.window, Descent):
            yield from self._step()
            if not isinstance(self._warm_up.window, Descent) and self._attempts <= MOST_CHANGES:
                yield from self._change_variables(in_the_bulk=True)
        while not self._warm_up.is_finished:
            yield from self._step()

    def _begin(self, target: Target, start: Tensor) -> None:
        self._attempts += 1
        stream = self._stream.at(0).branch(self._attempts).stream
        self._schedule = Schedule(
            target, self._slots, self._options, start, stream, may_probe=False
        )
        self._warm_up: WarmUp[Window] = WarmUp(self._schedule)

    def _step(self) -> _Asking[None]:
        window = self._warm_up.window
        if isinstance(window, Descent):
            window.stay_near()
        self._answers = [(yield self._schedule.target.points(window.position))]
        self._warm_up.advance()

    def _change_variables(self, *, in_the_bulk: bool) -> _Asking[None]:
        target, u = self._schedule.target, self._schedule.position
        changed = yield from self._probe_walls(target, u, in_the_bulk)
        if changed is not target:
            self._begin(changed, changed.position(target.points(u)))

    def _probe_walls(self, target: Target, u: Tensor, in_the_bulk: bool) -> _Asking[Target]:
        """Run `choose_variables`, which has no side effects, anew until it has all its answers."""
        eligible = [slot.may_transform and self._options.transform for slot in self._slots]
        fits_softplus_scales = in_the_bulk and not has_softplus_scales(target)
        answers: list[Term] = []
        while True:
            try:
                self._answers = list(answers)
                return choose_variables(target, u, eligible, in_the_bulk=fits_softplus_scales)
            except _UnansweredError as error:
                points = error.args[0]
            answers.append((yield points))

    def _next_answer(self, points: Sequence[Tensor]) -> Term:
        if not self._answers:
            raise _UnansweredError(points)
        return self._answers.pop(0)
