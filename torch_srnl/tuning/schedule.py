"""The rounds of the warm-up: find the bulk, cool down, choose the settings, and try them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from torch_srnl.tuning.report import Measurements
from torch_srnl.tuning.settings import (
    Setting,
    Settings,
    TuningOptions,
    present_settings,
    scaled,
    squared_length,
)
from torch_srnl.tuning.target import Target
from torch_srnl.tuning.walk import Walk, walk

_MOST_ROUNDS, _MOST_TRIALS = 12, 6
_HOT, _WARM, _COOL = 2.0, 0.7, 0.2
"""The biases that the rounds allow. Gradient noise makes a small one slow to reach the bulk."""

_FIRST_STEP = 1e-6
"""It only scales the first differences of gradients, if the sampler's lr is zero."""

_RELAXATIONS_A_ROUND, _LONGEST_ROUND = 3, 10
"""A round lasts a few relaxation times, up to this multiple of ``steps``."""

_DIFFUSION = 4
"""Noise alone takes a chain a squared distance of 2 a step. One that goes twice as far drifts."""

_MOSTLY_REFUSED, _FEW_REFUSED = 0.5, 0.05
_TOLERATED_EXCESS = 1.3
"""A trial's stiffness is noisy, so the step is cut only if it exceeds the aim by this factor."""


class Model(Protocol):
    """What has been measured of the target near some points."""

    def exploring(self, bias: float) -> tuple[Settings, float]:
        """Fast settings that keep to this bias, and the steps that they need to relax."""

    def final(self, options: TuningOptions, walk: Walk) -> Settings:
        """The settings that are to be kept."""


Measure = Callable[[Target, list[Tensor], Settings, Measurements], Model]
"""Makes a model at some points, given settings that tell the target's scale."""


class Schedule:
    """One warm-up. What it learns on the way goes to ``measured``."""

    def __init__(
        self, target: Target, measure: Measure, options: TuningOptions, steps: int
    ) -> None:
        self._target, self._measure, self._options, self._steps = target, measure, options, steps
        self.measured = Measurements()

    def run(self, start: Tensor) -> tuple[Settings, Walk]:
        """The chosen settings, and the last stretch that was run with them."""
        self._target.probe(start)
        model, settings, last = self._find_bulk(start)
        for bias in (_WARM, _COOL) if self._target.noisy else (_COOL,):
            _, last, _ = self._explore(model, last.end, bias, f"cooling to {bias}")
        model = self._measure(self._target, last.visited, settings, self.measured)
        return self._try(model.final(self._options, last), last.end)

    def _find_bulk(self, x: Tensor) -> tuple[Model, Settings, Walk]:
        """Fast, hot rounds, until the chains go no further than noise would take them."""
        target, present = self._target, present_settings(self._target)
        settings = {index: Setting(each.step or _FIRST_STEP) for index, each in present.items()}
        heat = (1 + _HOT) ** 2 if target.noisy else 1.0
        for number in range(_MOST_ROUNDS):
            model = self._measure(target, [x], settings, self.measured)
            settings, last, steps = self._explore(model, x, _HOT, f"round {number}")
            travelled = float(squared_length(target, settings, last.end - x).mean()) / target.size
            diffused = travelled < _DIFFUSION * steps * heat
            self.measured.settled, x = diffused and last.refused < _MOSTLY_REFUSED, last.end
            if self.measured.settled and number:
                break
        return model, settings, last

    def _explore(
        self, model: Model, x: Tensor, bias: float, label: str
    ) -> tuple[Settings, Walk, int]:
        settings, relaxation = model.exploring(bias)
        wanted = _RELAXATIONS_A_ROUND * relaxation
        steps = int(min(max(wanted, self._steps), _LONGEST_ROUND * self._steps))
        return settings, walk(self._target, x, settings, steps, label), steps

    def _try(self, settings: Settings, x: Tensor) -> tuple[Settings, Walk]:
        """Shorten the step while the real target proves stiffer than the model of it."""
        for number in range(_MOST_TRIALS):
            last = walk(self._target, x, settings, self._steps, f"trial {number}", faithful=True)
            # A step widens a Gaussian by about a quarter of its stiffness.
            excess, x = last.stiffness / (4 * self._options.bias), last.end
            sound = excess < _TOLERATED_EXCESS and last.refused < _FEW_REFUSED
            if sound or not self._options.sizes_step:
                self.measured.step_too_large = not sound
                break
            factor = 0.5 if excess < _TOLERATED_EXCESS else 1 / excess
            settings = scaled(settings, factor)
            if self.measured.autocorrelation_time is not None:
                self.measured.autocorrelation_time /= factor
        return settings, last
