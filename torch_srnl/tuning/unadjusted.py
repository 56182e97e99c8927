"""The step of a kernel with no Metropolis test: the largest that meets the target for the bias."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch_srnl.kernels import Dynamics, Extrapolated, Overdamped
from torch_srnl.kernels.divergence import TOLERATED_DIVERGENCES, are_too_many
from torch_srnl.tuning.comparison import Comparison
from torch_srnl.tuning.findings import Findings
from torch_srnl.tuning.langevin_window import LangevinWindow
from torch_srnl.tuning.local import LocalTarget, with_own_local_steps
from torch_srnl.tuning.settings import Settings, TuningOptions, at_present_lr, scaled
from torch_srnl.tuning.skew import SkewModel
from torch_srnl.tuning.stiffness import Stiffness, measure_stiffness
from torch_srnl.tuning.sums import SumRule
from torch_srnl.tuning.survey import Survey
from torch_srnl.tuning.window import Setup, Window

_EXPLORING_BIAS = 0.05
"""The least bias while the metric is being fitted, however small the user's target."""

_NOISY_EXPLORING_BIAS = 0.2
"""The same with minibatches, whose noise makes a small bias slow to explore with."""

_LARGEST_FACTOR = 2.0
"""The largest factor on the step that the fitted variances suggest. Draws that seem to allow more
have not moved at all."""

_MANY_REFUSED = 0.01
"""A window in which this share of the moves was taken back has not shown how stiff the law is."""

_MOST_HALVINGS = 3
"""The most halvings of a step that diverges. If it still does, the law is the cause, and we warn.
"""

_TOLERATED_EXCESS = 1.3
"""The measure is noisy, so a step that is kept counts as too large only beyond this factor."""

_RESCALINGS = 4
"""The rounds of sizing the step when lr is kept. D then takes up the step's size, which changes its
weight against a kept J each time."""


class BiasRule:
    """The `StepRule` of a Langevin kernel.

    It sizes the step by `measure_stiffness`, shortens it while moves diverge, and checks sums.

    Attributes:
        settings: the settings that are to be kept, once `choose` has been called.
    """

    def __init__(self, options: TuningOptions, findings: Findings) -> None:
        self._options, self._findings = options, findings
        self.settings: Settings = []
        self._halvings, self._exploring_factor = 0, 1.0
        self._sums: SumRule | None = None
        self._checks_sums = self._is_noisy = False
        self._shortest = 0

    def lengths(self, chains: int, noisy: bool) -> tuple[int, int]:
        """The shortest and the longest window."""
        unit = self._options.unit(chains)
        longest = 128 * self._options.steps if noisy else 32 * unit
        return max(2 * unit, self._shortest), max(longest, 2 * self._shortest)

    def explore(self, setup: Setup, survey: Survey, length: int, effective_draws: float) -> Window:
        last = survey.window
        bias = max(self._options.bias, _NOISY_EXPLORING_BIAS if last.noisy else _EXPLORING_BIAS)
        kinds = [_for_exploring(slot.dynamics) for slot in setup.slots]
        measure = partial(
            measure_stiffness, survey, kinds=kinds, bias=bias, effective_draws=effective_draws
        )
        largest_factor = partial(_largest_factor, measure, bias)
        settings = with_own_local_steps(survey.settings(), setup.slots, largest_factor)
        factor = largest_factor(settings)
        if last.refused > _MANY_REFUSED * last.moves:
            factor /= 2
        settings, self._exploring_factor = scaled(settings, factor), factor
        dynamics = [_for_exploring(each) for each in setup.dynamics(settings)]
        return LangevinWindow(setup, settings, last.end, length, last.noisy, dynamics)

    def learn(self, window: Window) -> None:
        """Local rows need longer windows. All else that this rule needs is in the surveys."""
        if isinstance(target := window.setup.target, LocalTarget):
            self._shortest = target.shortest_window

    def choose(self, survey: Survey, settings: Settings, effective_draws: float) -> None:
        options, findings, slots = self._options, self._findings, survey.setup.slots
        if options.preconditioner == "full":
            survey = survey.released()
            settings = survey.settings()
        measure = partial(
            measure_stiffness,
            survey,
            kinds=[slot.dynamics for slot in slots],
            bias=options.bias,
            effective_draws=effective_draws,
        )
        largest_factor = partial(_largest_factor, measure, options.bias)
        if options.sizes_step:
            settings = with_own_local_steps(settings, slots, largest_factor)
        own = best = measure(settings)
        if options.preconditioner != "full":
            best = measure(with_own_local_steps(survey.settings(), slots, largest_factor))
        findings.gradient_noise, findings.is_coupled = best.noise, best.is_coupled(options.bias)
        factor, model = own.largest_factor(options.bias), SkewModel(survey, options, best.noise)
        if options.sizes_step:
            factor = min(factor, _LARGEST_FACTOR * survey.typical_variance(settings))
        if options.skew:
            least_share = 0.0 if options.sizes_step else 1 / factor
            settings, share = model.with_fitted_skews(settings, least_share)
        else:
            settings, share = self._with_kept_skews(survey, model, settings, factor)
        if options.sizes_step:
            settings = scaled(settings, factor * share)
        else:
            findings.step_too_large = factor * share < 1 / _TOLERATED_EXCESS
        if any(isinstance(slot.dynamics, Extrapolated) for slot in slots):
            settings = [replace(each, extrapolates=True) for each in settings]
        self.settings, self._is_noisy = self._as_kept(survey, settings), survey.window.noisy
        # With no set, no sum can move by more than the sd of the log density's change.
        has_sets = any(part.region is not None for part in survey.parts)
        self._checks_sums = any(
            each.is_asked or has_sets or own.tilt * factor > each.limit
            for each in options.quantities
        )
        if findings.autocorrelation_time is not None and options.preconditioner == "full":
            findings.autocorrelation_time *= self._exploring_factor / (factor * share)
        elif findings.autocorrelation_time is not None:
            findings.autocorrelation_time = model.autocorrelation_time(self.settings)

    def rehearse(self, setup: Setup, last: Window, is_first: bool) -> Window | None:
        """Run the kernel as it will be run, and halve its step while moves diverge.

        Rare divergences show only in a long window, so the last exploring one counts too.
        """
        if self._sums is not None and isinstance(last, Comparison):
            following = self._sums.after(setup, last)
            self.settings = self._sums.settings
            return following
        findings, diverged = self._findings, last.refused / last.moves
        halve = diverged > TOLERATED_DIVERGENCES / 4 and self._halvings < _MOST_HALVINGS
        if halve and self._options.sizes_step:
            self._halvings += 1
            self.settings = scaled(self.settings, 1 / 2)
            if findings.autocorrelation_time is not None:
                findings.autocorrelation_time *= 2
        elif not is_first:
            findings.divergences = diverged if are_too_many(last.refused, last.moves) else 0.0
            return self._check_sums(setup, last)
        length = last.length if self._halvings else self._options.unit(len(last.end))
        dynamics = setup.dynamics(self.settings)
        return LangevinWindow(setup, self.settings, last.end, length, False, dynamics)

    def cut_short(self) -> None:
        if self._sums is not None:
            self._sums.cut_short()
            self.settings = self._sums.settings

    def _check_sums(self, setup: Setup, last: Window) -> Window | None:
        if not self._checks_sums:
            return None
        options, findings = self._options, self._findings
        _, longest = self.lengths(len(last.end), self._is_noisy)
        time = findings.autocorrelation_time
        time = time if time is not None and math.isfinite(time) else longest
        self._sums = SumRule(options, findings, self.settings, time, longest, self._is_noisy)
        return self._sums.first(setup, last)

    def _with_kept_skews(
        self, survey: Survey, model: SkewModel, settings: Settings, factor: float
    ) -> tuple[Settings, float]:
        """The settings with the slots' own J, and the share of the step that it leaves."""
        pairs = zip(settings, survey.setup.slots, strict=True)
        settings, share = [replace(each, skew=slot.present.skew) for each, slot in pairs], 1.0
        for _ in range(1 if self._options.lr else _RESCALINGS):
            share = model.share_of_step(self._as_kept(survey, scaled(settings, factor * share)))
        return settings, share

    def _as_kept(self, survey: Survey, settings: Settings) -> Settings:
        return at_present_lr(settings, survey.setup.slots, self._options)


def _largest_factor(
    measure: Callable[[Settings], Stiffness], bias: float, settings: Settings
) -> float:
    return min(measure(settings).largest_factor(bias), _LARGEST_FACTOR)


def _for_exploring(dynamics: Dynamics) -> Dynamics:
    """An overdamped kernel explores with its best rule at the wall, whichever it is to keep."""
    return dynamics if dynamics.bounces else Overdamped(dynamics.geometry, dynamics.rates)
