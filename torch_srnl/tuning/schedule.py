"""The rounds of the warm-up: find the bulk, cool down, choose the settings, and rehearse them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torch_srnl.optim.divergence import TOLERATED_DIVERGENCES
from torch_srnl.tuning.mixing import Mixing, measure_mixing, strays
from torch_srnl.tuning.record import Walk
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
from torch_srnl.tuning.variables import WallProbe
from torch_srnl.tuning.walk import explore, rehearse

_MOST_ROUNDS, _MOST_CHANGES, _MOST_TRIALS = 20, 3, 8
_HOT, _WARM, _COOL = 2.0, 0.7, 0.2
"""The biases that the rounds allow. Gradient noise makes a small one slow to reach the bulk."""

_MOST_GATHERINGS, _FAR_APART = 2, 30.0
"""The second is in sds of one chain over one round."""

_FIRST_STEP = 1e-6
"""It only scales the first differences of gradients, if the sampler's lr is zero."""

_RELAXATIONS_A_ROUND, _LONGEST_ROUND = 3, 10
"""A round lasts a few relaxation times, up to this multiple of ``steps``."""

_SURVEYS = (2, 5)
"""The further rounds, in multiples of ``steps``, that a target gets if it is not Gaussian."""

_FIRST_REHEARSAL, _LONGEST_REHEARSAL = 6, 54
"""In the same multiples, for such a target."""

_DIFFUSION = 4
"""Noise alone takes a chain a squared distance of 2 a step. One that goes twice as far drifts."""

_STILL_FALLING = 3.0
"""Energy lost in each step. In the bulk, the force at a step's end opposes that step."""

_MOSTLY_REFUSED, _FEW_REFUSED, _CALM_ROUNDS = 0.5, 0.1, 3
"""Many refusals show a metric from elsewhere. If they outlast a few rounds, the law has a kink."""

_MOST_HALVINGS = 3
_AIMED_DIVERGENCES = TOLERATED_DIVERGENCES / 4
"""So that a sound run stays clear of the warning."""

_TOLERATED_EXCESS = 1.3
"""A trial's stiffness is noisy, so the step is cut only if it exceeds the aim by this factor."""


class Model(Protocol):
    """What has been measured of the target near some points."""

    def exploring(self, bias: float) -> tuple[Settings, float]:
        """Fast settings that keep to this bias, and the steps that they need to relax."""

    def final(self, options: TuningOptions, walk: Walk) -> Settings:
        """The settings that are to be kept."""


Measure = Callable[[Target, Tensor | Walk, Settings, Measurements], Model]
"""Makes a rough model at the chains' points, or a thorough one from a walk in the bulk. The
settings tell it the target's scale."""


class Schedule:
    """One warm-up. What it learns on the way goes to ``measured``."""

    def __init__(
        self, target: Target, measure: Measure, options: TuningOptions, steps: int
    ) -> None:
        self._target, self._measure, self._options, self._steps = target, measure, options, steps
        self._stretches = 0
        self.measured = Measurements()

    def run(self, start: Tensor) -> tuple[Settings, Walk]:
        """The chosen settings, and the last stretch that was run with them."""
        model, settings, last = self.reach_bulk(start)
        for bias in (_WARM, _COOL) if self._target.noisy else (_COOL,):
            _, last, _ = self._explore(model, last.end, bias, self._steps, "cooling")
        model = self._measure(self._target, last, settings, self.measured)
        surveys = _SURVEYS if self._options.measures_mixing else _SURVEYS[:1]
        for multiple in () if self.measured.gaussian else surveys:
            steps = multiple * self._steps
            settings, last, _ = self._explore(model, last.end, _COOL, steps, "surveying")
            model = self._measure(self._target, last, settings, self.measured)
        return self._rehearse(model.final(self._options, last), last.end)

    def reach_bulk(self, start: Tensor) -> tuple[Model, Settings, Walk]:
        """The first half of `run`, for a target that has been probed."""
        return self._gather(*self._find_variables_and_bulk(start))

    def _find_variables_and_bulk(self, x: Tensor) -> tuple[Model, Settings, Walk]:
        """A wall that looks ordinary from a poor start may not look so from the bulk."""
        if not self._options.transform:
            return self._find_bulk(x)
        probe = WallProbe(self._target)
        changed = probe.update(x, in_the_bulk=False)
        model, settings, last = self._find_bulk(x if changed is None else changed)
        for _ in range(_MOST_CHANGES):
            changed = probe.update(last.end, in_the_bulk=self.measured.settled)
            if changed is None:
                break
            model, settings, last = self._find_bulk(changed)
        return model, settings, last

    def _gather(self, model: Model, settings: Settings, last: Walk) -> tuple[Model, Settings, Walk]:
        """Let chains that lie far apart find the bulk separately, each with a metric of its own.

        The shared one suits the chains that have arrived, and leaves the others all but still.
        """
        for _ in range(_MOST_GATHERINGS):
            if last.trace is None or len(last.trace.positions) < len(last.end):
                break
            apart, x = strays(last.trace.positions, _FAR_APART), last.end.clone()
            if not apart.any():
                break
            for chains in (flags.nonzero()[:, 0] for flags in (apart, ~apart) if flags.any()):
                copies = chains[torch.arange(len(x), device=x.device) % len(chains)]
                x[chains] = self._find_bulk(x[copies])[2].end[: len(chains)]
            model, settings, last = self._find_bulk(x)
        return model, settings, last

    def _find_bulk(self, x: Tensor) -> tuple[Model, Settings, Walk]:
        """Fast, hot rounds, until the chains go no further than noise would take them."""
        target, present = self._target, present_settings(self._target)
        settings = {index: Setting(each.step or _FIRST_STEP) for index, each in present.items()}
        heat = (1 + _HOT) ** 2 if target.noisy else 1.0
        calm_rounds = 0
        for number in range(_MOST_ROUNDS):
            model = self._measure(target, x, settings, self.measured)
            settings, last, steps = self._explore(model, x, _HOT, self._steps, "finding the bulk")
            travelled = float(squared_length(target, settings, last.end - x).mean()) / target.size
            falling = not target.noisy and last.steepest_fall > _STILL_FALLING
            diffused = travelled < _DIFFUSION * steps * heat and not falling
            self.measured.settled, x = diffused and last.refused < _MOSTLY_REFUSED, last.end
            calm_rounds = calm_rounds + 1 if self.measured.settled else 0
            fits = last.refused < _FEW_REFUSED or calm_rounds >= _CALM_ROUNDS
            if self.measured.settled and fits and number:
                break
        return model, settings, last

    def _explore(
        self, model: Model, x: Tensor, bias: float, fewest_steps: int, stage: str
    ) -> tuple[Settings, Walk, int]:
        settings, relaxation = model.exploring(bias)
        wanted = _RELAXATIONS_A_ROUND * relaxation
        steps = int(min(max(wanted, fewest_steps), _LONGEST_ROUND * self._steps))
        return settings, explore(self._target, x, settings, steps, self._begin(stage)), steps

    def _rehearse(self, settings: Settings, x: Tensor) -> tuple[Settings, Walk]:
        """Shorten the step while the real target proves stiffer than the model of it.

        Unless that is Gaussian, also lengthen the run until it shows how well the chains mix.
        """
        measured, halvings, longest = self.measured, 0, _LONGEST_REHEARSAL * self._steps
        at_length = self._options.measures_mixing and not measured.gaussian
        steps = self._steps * (_FIRST_REHEARSAL if at_length else 1)
        if not measured.gaussian:  # the model's figure may be far off
            measured.autocorrelation_time = math.nan
        mixing: Mixing | None = None
        for trials_left in reversed(range(_MOST_TRIALS)):
            last = rehearse(self._target, x, settings, steps, self._begin("rehearsing"))
            # A step widens a Gaussian by about a quarter of its stiffness.
            excess, x = last.stiffness / (4 * self._options.bias), last.end
            measured.wall_contact = last.wall_contact
            measured.step_too_large = excess > _TOLERATED_EXCESS
            measured.divergences = last.refused if last.refused > TOLERATED_DIVERGENCES else 0.0
            halve = last.refused > _AIMED_DIVERGENCES and halvings < _MOST_HALVINGS
            if (measured.step_too_large or halve) and self._options.sizes_step and trials_left:
                factor = 1 / excess if measured.step_too_large else 0.5
                settings, halvings = scaled(settings, factor), halvings + bool(halve)
                if measured.autocorrelation_time is not None:
                    measured.autocorrelation_time /= factor
                continue
            if not at_length or last.trace is None:
                break
            shorter, mixing = mixing, measure_mixing(self._target, last.trace)
            measured.autocorrelation_time = mixing.autocorrelation_time
            measured.too_slow_to_measure = math.isnan(mixing.autocorrelation_time)
            measured.chains_agree = not mixing.disagrees(shorter)
            if steps >= longest or mixing.is_complete:
                break
            steps = min(3 * steps, longest)
        return settings, last

    def _begin(self, stage: str) -> str:
        """Show the stage, and return a label that gives its stretch noise of its own."""
        self._target.progress.set_description_str(f"tune: {stage}", refresh=False)
        self._stretches += 1
        return f"stretch {self._stretches}"
