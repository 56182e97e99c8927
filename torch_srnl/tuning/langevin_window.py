"""A window of the steps of a kernel with no Metropolis test."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from torch_srnl.backends import fastest_joint
from torch_srnl.kernels import Dynamics, Kernel
from torch_srnl.kernels.divergence import DivergenceTest
from torch_srnl.noise import BEFORE_THE_START, Noise
from torch_srnl.target import Evaluation
from torch_srnl.tuning.local import Visits
from torch_srnl.tuning.settings import Settings
from torch_srnl.tuning.window import Setup, Window


class LangevinWindow(Window):
    """Steps as a sampler will. A chain that diverges goes back a step, so that it is not lost.

    Args:
        kernel: runs the dynamics, if their fastest back ends are not to.
    """

    def __init__(
        self,
        setup: Setup,
        settings: Settings,
        start: Tensor,
        length: int,
        noisy: bool,
        dynamics: Sequence[Dynamics],
        kernel: Kernel | None = None,
    ) -> None:
        super().__init__(setup, settings, start, length, noisy)
        self.dynamics = dynamics
        segments = setup.target.segments
        self._kernel = kernel or fastest_joint(segments, dynamics, setup.backends, len(start))
        self._state = self._before = self._kernel.init(start, setup.stream.at(BEFORE_THE_START))
        self._gradient_before: Tensor | None = None
        self._test = DivergenceTest(start.shape[1])
        has_local_rows = any(slot.is_local for slot in setup.slots)
        self._visits = Visits(setup.target, setup.slots, start) if has_local_rows else None

    def take_step(self, evaluation: Evaluation, noise: Noise) -> None:
        """`advance` with this noise, for a caller that keeps its own record of the draws."""
        self._step(evaluation, noise)
        self.steps, self.moves = self.steps + 1, self.moves + len(self.position)
        self.records.clear()

    def _step(self, evaluation: Evaluation, noise: Noise) -> None:
        state, visits = self._state, self._visits
        gradient = visits.own_gradient(evaluation.gradient) if visits else evaluation.gradient
        moved, info = self._kernel.step(state, gradient, noise)
        if visits:
            moved = visits.only_those_present(moved, state)
        largest = float(info.force_energy.max())
        if self._test.is_due(largest) or not math.isfinite(largest):
            sound = ~self._test.flags(info.force_energy, 1.0) & info.is_finite
            before = self._before
            self._note_undefined(evaluation)
            if before.velocity is not None:  # or it would take the same way again
                before = before._replace(velocity=-before.velocity)
            moved, state = moved.where(sound, before), state.where(sound, before)
            known = (
                gradient.nan_to_num(0.0, 0.0, 0.0)
                if self._gradient_before is None
                else self._gradient_before
            )
            gradient = gradient.where(sound, known)
            self.refused += int((~sound).sum())
        if evaluation.loss is not None and math.isfinite(largest):
            self.infinite += not evaluation.loss.isfinite().all()
        self.contacts += int(info.touched_wall.sum())
        self._record(state.position, gradient)
        self._state, self._before, self._gradient_before = moved, state, gradient
        self.position, self.end = moved.position, state.position

    def _record(self, position: Tensor, gradient: Tensor) -> None:
        if self._visits:
            position, gradient = self._visits.last_seen(position, gradient)
        super()._record(position, gradient)

    def _note_noise(self, first: Tensor, second: Tensor) -> None:
        super()._note_noise(
            first, first.where(self._visits.is_local, second) if self._visits else second
        )
