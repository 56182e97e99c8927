"""The windows of a warm-up that holds every direction to the target: descend, explore, rehearse.

- Descent. Each chain adapts its own step on the way to the bulk. A polytope of many faces is
  rounded instead.
- Exploration, with the kernel's own kind of step. The windows grow until the metric is stable and
  the chains have mixed. A chain that is left far out in a tail is brought in. A change of variables
  starts again from the descent.
- Rehearsal with the final settings. The step is shortened while moves diverge. A Langevin kernel
  may then be compared with one of half the step, to measure the bias of sums.

No second derivative is taken, and nothing is chosen by the clock.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.noise import Stream
from torch_srnl.target import Target
from torch_srnl.target.checks import require_repeatable
from torch_srnl.target.faults import TOLERATED_REFUSALS, TOLERATED_UNDEFINED
from torch_srnl.tuning.bounces import softplus_scales_for_pressed_walls
from torch_srnl.tuning.descent import Descent, Gathering
from torch_srnl.tuning.exact import AcceptanceRule, HamiltonianWindow
from torch_srnl.tuning.findings import Findings
from torch_srnl.tuning.funnels import FunnelSearch
from torch_srnl.tuning.metric import MOST_GROWTH, Metric
from torch_srnl.tuning.mixing import Agreement, autocorrelation_time, compare_chains
from torch_srnl.tuning.paths import deserted, unbounded
from torch_srnl.tuning.rounding import PolytopeRounding, needs_rounding
from torch_srnl.tuning.settings import Settings, Slot, TuningOptions, scaled, settings_of
from torch_srnl.tuning.survey import Survey
from torch_srnl.tuning.unadjusted import BiasRule
from torch_srnl.tuning.variables import choose_variables, has_softplus_scales, without_walls
from torch_srnl.tuning.window import Setup, Window

_FIRST_SD = 1e-2
"""The first guess at each coordinate's sd, as a share of its size plus this much."""

_DESCENT_STEP = 0.5
"""The step times the curvature on the way to the bulk. The chain diverges at 2."""

_MOST_DESCENTS = 25
"""The most windows of descent in a row, after which the chains explore wherever they are."""

_MOST_STALLS = 4
"""The most windows in a row with hardly a step kept. Each has cut the step by 1e5 or more."""

_MOSTLY_REFUSED = 0.25
"""If this share of an exploring window's moves were taken back, its draws show next to nothing."""

_MOST_GATHERINGS = 3
"""The most windows that bring in stray chains. Those still far apart lie in different modes."""

MOST_CHANGES = 3
"""The most changes of variables. A wall may look ordinary from a poor start, but not from the bulk.
"""

_STABLE = 3.0
"""The metric has settled if no variance changes by more than this factor."""

_FAST_CHANGE = math.sqrt(MOST_GROWTH)
"""A metric that changes by this factor gains more from another fit than from a longer window."""

_MOST_WIDENINGS = 10
"""A coordinate that widens fast in so many windows in a row has no bound."""

_TIMES_NEEDED = 8
"""An autocorrelation time is good to a factor of 2 if the chains span this many of it."""

_LEAST_ESS = 64
"""The effective draws, over all chains, from which the final settings are chosen."""

_MARGIN = 1.75
"""A window is planned this much longer than seems needed, so that it need not be run again."""

_SLOW_GROWTH = 1.25
"""The factor by which the windows grow while the chains or the metric are still on their way."""

_FAST_GROWTH = 2.5
"""The most that a window grows, before the margin. A short one can only show that it was too short.
"""

_CLOSING = 0.7
"""The chains are closing in if their disagreement falls below this share of the last window's. A
window twice as long halves it, if it is heading for none."""

_GROSS_DISAGREEMENT = 4.0
"""Beyond this the chains count as apart, whichever way their disagreement is heading."""

_NEARLY_FLAT = 0.01
"""A direction in which the chains never meet is flat if it has this share of the largest variance
that a fit can resolve."""


class StepRule(Protocol):
    """Sizes the step by the statistic that a kind of kernel reports, and runs that kernel."""

    @property
    def settings(self) -> Settings:
        """The settings that are to be kept, once `choose` has been called."""

    def lengths(self, chains: int, noisy: bool) -> tuple[int, int]:
        """The shortest and the longest window."""

    def explore(self, setup: Setup, survey: Survey, length: int, effective_draws: float) -> Window:
        """A window that goes on from the survey's, with its metric."""

    def learn(self, window: Window) -> None:
        """Take note of a window that is over."""

    def choose(self, survey: Survey, settings: Settings, effective_draws: float) -> None:
        """Size the step for the metric that is to be kept."""

    def rehearse(self, setup: Setup, last: Window, is_first: bool) -> Window | None:
        """A window that tries the choice, or None if the last one has confirmed it."""

    def cut_short(self) -> None:
        """Make the most of what is known, as a limit has ended the warm-up."""


class Schedule:
    """The plan of a statistical model's warm-up.

    Each window's draws give the next window's metric, until it is stable and the chains mix.

    Args:
        may_probe: whether the target may be called between the steps, to probe its walls and to
            check its gradient and its modes.

    Attributes:
        target: the target in the variables that have been chosen so far.
        position: where the chains are, in those variables.
    """

    def __init__(
        self,
        target: Target,
        slots: Sequence[Slot],
        options: TuningOptions,
        start: Tensor,
        stream: Stream,
        *,
        may_probe: bool = True,
    ) -> None:
        self.target, self._slots, self._options, self._stream = target, slots, options, stream
        self.findings, self.position = Findings(), start
        self._rule: StepRule = BiasRule(options, self.findings)
        if slots[0].dynamics.is_exact:
            self._rule = AcceptanceRule(options, self.findings, target.size)
        self._changes_left = MOST_CHANGES if may_probe and options.transform else 0
        self._funnels: FunnelSearch | None = None
        if self._changes_left and options.preconditioner and slots[0].dynamics.is_exact:
            self._funnels = FunnelSearch([slot.may_transform for slot in slots])
        self._may_probe = self._checks_gradient = may_probe
        self._origins = [target.points(start)]
        self._next: Callable[[Window], Window | None] = self._after_descent
        self._survey: Survey | None = None
        self._agreement: Agreement | None = None
        self._rounding: PolytopeRounding | None = None
        self._metrics: list[Metric] = []
        self._windows = self._descents = self._gatherings = self._widenings = self._stalls = 0
        self._retreats = 0
        self._effective_draws, self._refusals = 1.0, 0
        self._is_longest = self._is_chosen = self._has_run_away = False

    def first(self) -> Window:
        """The first window."""
        self._change_variables(in_the_bulk=False)
        return self._start_descent(noisy=False)

    def after(self, window: Window) -> Window | None:
        """The window that follows this one, or None at the end."""
        self.position = window.end
        self._rule.learn(window)
        return self._next(window)

    def conclude(self, window: Window | None) -> Settings | None:
        """The best settings so far, or None if there are none. ``window`` was cut short."""
        if window is not None and window.setup.target is self.target:
            self.position = window.end
        if window is not None and self.findings.unsettled:
            self._note_refusals(window)
        if self._survey is not None and not self._is_chosen:
            surveyed = self._survey.setup.target
            if surveyed is not self.target:  # the latest variables have no metric yet
                self.position = surveyed.position(self.target.points(self.position))
                self.target = surveyed
            self._choose(self._survey)
        if window is not None:
            self._rule.cut_short()
        self.findings.has_settings = self._is_chosen
        self.findings.has_walls = any(part.remaining is not None for part in self.target.parts)
        return self._rule.settings if self._is_chosen else None

    def _start_descent(self, *, noisy: bool) -> Window:
        self._descents, self._metrics, self._rounding = 0, [], None
        self._next = self._after_descent
        may_round = self._may_probe and needs_rounding(self.target, self._slots, self._options)
        if may_round and (window := self._round()):
            return window
        for part in self.target.parts:
            size = host_float64(part.take(self.position)).abs().median(0).values
            self._metrics.append(Metric((_FIRST_SD * (size + _FIRST_SD)).square()))
        groups = [slot.group for slot in self._slots]
        return self._descend(settings_of([each.best for each in self._metrics], groups), noisy)

    def _round(self) -> Window | None:
        """A window in the rounded polytope, or None if a descent suits its stray chains better."""
        rounding = PolytopeRounding(self.target, self.position)
        position, has_all = rounding.gathered(self.position)
        if not has_all and self.target.size <= self._options.dense_limit:
            return None
        self._rounding, self._metrics, self.position = rounding, [rounding.metric], position
        settings = settings_of([rounding.metric.best], [self._slots[0].group])
        self._next, step = self._after_rounding, 1 / (2 * math.sqrt(self.target.size))
        length = max(self._options.steps // 4, 8)
        return HamiltonianWindow(self._setup(), scaled(settings, step), self.position, length, 4)

    def _after_rounding(self, window: Window) -> Window:
        survey = self._fit(window)
        if self._change_variables(in_the_bulk=True):
            return self._start_descent(noisy=False)
        self._next, self.findings.unsettled = self._after_exploring, "the metric had not settled"
        return self._explore(survey, 0)

    def _descend(self, settings: Settings, noisy: bool) -> Window:
        unit = self._options.unit(len(self.position))
        length = max(self._options.steps if noisy else unit // 4, 8)
        self._refusals = self.target.refusals.count
        return Descent(self._setup(), scaled(settings, _DESCENT_STEP), self.position, length, noisy)

    def _after_descent(self, window: Window) -> Window:
        assert isinstance(window, Descent)
        self._descents += 1
        if window.refused >= window.moves - 2 * len(window.end):  # too few steps to fit anything to
            return self._after_stalling(window)
        survey, self._stalls = self._fit(window, by_step=True), 0
        is_travelling = window.is_travelling
        if (is_travelling or survey.change > _FAST_CHANGE) and self._descents < _MOST_DESCENTS:
            # The batches' noise makes the metric small, and only long steps rise above it.
            boost = _FAST_CHANGE if window.noisy and is_travelling else 1.0
            return self._descend(scaled(survey.settings(), boost), window.noisy)
        self._has_run_away |= is_travelling
        if self._change_variables(in_the_bulk=True):
            return self._start_descent(noisy=window.noisy)
        if not self._gatherings:
            self._origins.append(self.target.points(window.end))
        self._next, self.findings.unsettled = self._after_exploring, "the metric had not settled"
        return self._explore(survey, 0)

    def _after_stalling(self, window: Descent) -> Window:
        """Descend again with a far shorter step, or raise if that has failed too often."""
        self._stalls += 1
        if self._stalls < _MOST_STALLS:
            shorter = float(window.scale.max()) / _DESCENT_STEP
            return self._descend(scaled(window.settings, shorter), window.noisy)
        refusals = self.target.refusals
        problem = "the warm-up found no step, however short, at which"
        if refusals.count > self._refusals:
            raise ValueError(f"{problem} the closure has a value. It raised {refusals.message}")
        raise FloatingPointError(f"{problem} the loss and its gradient stay finite")

    def _gather(self, survey: Survey, strays: Tensor) -> Window:
        """Stray chains have spoilt the metric, so a descent fits another after their return."""
        self._gatherings += 1
        self._next, self._agreement = self._descend_again, None
        settings = scaled(survey.settings(diagonal=True), _DESCENT_STEP / _FAST_CHANGE)
        length, noisy = 2 * self._options.steps, survey.window.noisy
        return Gathering(self._setup(), settings, self.position, length, noisy, strays)

    def _is_stuck(self, window: Window) -> bool:
        """Whether to descend again because many of a Langevin kernel's moves were taken back.

        An exact kernel shortens its step within the window, and a Langevin one cannot.
        """
        if self._slots[0].dynamics.is_exact or window.refused <= _MOSTLY_REFUSED * window.moves:
            return False
        self._retreats += 1
        return self._retreats <= _MOST_STALLS

    def _descend_again(self, window: Window) -> Window:
        self._next, self._descents = self._after_descent, 0
        self._metrics = [each._replace(full=None) for each in self._metrics]
        return self._descend(window.settings, window.noisy)

    def _change_variables(self, *, in_the_bulk: bool) -> bool:
        if not self._changes_left:
            return False
        target, eligible = self.target, [slot.may_transform for slot in self._slots]
        fits_softplus_scales = in_the_bulk and not has_softplus_scales(target)
        return self._adopt(
            choose_variables(target, self.position, eligible, in_the_bulk=fits_softplus_scales)
        )

    def _leave_pressed_walls(self, survey: Survey) -> bool:
        """Change the variables of an exact kernel whose bounces hold its step back."""
        if not (self._changes_left and self._slots[0].dynamics.is_exact):
            return False
        softplus_scales, eligible = (
            softplus_scales_for_pressed_walls(survey),
            [s.may_transform for s in self._slots],
        )
        return softplus_scales is not None and self._adopt(
            without_walls(self.target, softplus_scales, eligible)
        )

    def _open_funnels(self, window: Window, time: float) -> bool:
        """Change to standardised coordinates. The walls' variables then stay as they are."""
        if self._funnels is None or self._rounding is not None:
            return False
        assert self.findings.leapfrog_steps is not None
        has_changed = self._adopt(self._funnels.review(window, time * self.findings.leapfrog_steps))
        self._changes_left = 0 if has_changed else self._changes_left
        return has_changed

    def _start_again(self) -> Window:
        """Fit the metric and the step from the beginning, after a change of variables."""
        self._rule = AcceptanceRule(self._options, self.findings, self.target.size)
        self._agreement = None
        return self._start_descent(noisy=False)

    def _adopt(self, changed: Target) -> bool:
        """Go on with this target, and say whether it is a new one."""
        target = self.target
        if changed is target:
            return False
        self.target, self.position = changed, changed.position(target.points(self.position))
        self._changes_left -= 1
        return True

    def _explore(self, survey: Survey, length: float) -> Window:
        shortest, longest = self._rule.lengths(len(self.position), survey.window.noisy)
        if not self._options.measures_mixing:
            longest = min(longest, 2 * shortest)
        length = min(max(math.ceil(length), shortest), longest)
        self._is_longest = length == longest
        window = self._rule.explore(self._setup(), survey, length, self._effective_draws)
        return self._watching(window)

    def _after_exploring(self, window: Window) -> Window:
        """Explore again, for longer if need be, until there is reason to stop."""
        self._check_loss(window)
        if self._is_stuck(window):
            return self._descend_again(window)
        survey, earlier = self._fit(window), self._agreement
        if self._leave_pressed_walls(survey):
            return self._start_again()
        agreement = self._agreement = compare_chains(survey.draws)
        time = autocorrelation_time(window.trace)
        self._effective_draws = min(window.moves / time, survey.draws.positions[..., 0].numel())
        may_gather = self._gatherings < _MOST_GATHERINGS and self._rounding is None
        if agreement.is_in_a_tail.any() and may_gather:
            return self._gather(survey, agreement.is_in_a_tail)

        self.findings.unsettled = self._awaited(survey, agreement)
        if not self._is_improper(survey):
            if agreement.is_travelling.any() or survey.change > _FAST_CHANGE:
                return self._explore(survey, _SLOW_GROWTH * window.length)
            needed = time * max(_TIMES_NEEDED, _LEAST_ESS / len(window.end))
            has_mixed = window.length >= needed and not agreement.is_apart.any()
            has_mixed |= not self._options.measures_mixing
            if earlier and self._open_funnels(window, time):
                return self._start_again()
            if not (self._is_longest or (earlier and survey.change <= _STABLE and has_mixed)):
                longer = _MARGIN * min(max(needed, window.length), _FAST_GROWTH * window.length)
                return self._explore(survey, longer if earlier else window.length)
            self.findings.flat = ""

        if self._options.measures_mixing:
            self._note_mixing(survey, time, agreement, earlier)
            self._note_deserted_modes(survey)
        self._choose(survey)
        self._next = self._after_rehearsal
        self.findings.unsettled = "the chosen step size was still being tested"
        return self._watching(self._rule.rehearse(self._setup(), window, True))

    def _awaited(self, survey: Survey, agreement: Agreement) -> str:
        """What to say if the warm-up is stopped during the next window."""
        if travelling := self.target.describe(agreement.is_travelling):
            return f"the chains were still travelling in {travelling}"
        if changing := self.target.describe(survey.changed(_STABLE)):
            return f"the scale of {changing} had not settled"
        return "the chains had not yet mixed"

    def _is_improper(self, survey: Survey) -> bool:
        """Whether a ray has no end, or successive windows find a flat or widening direction."""
        target, is_adrift = self.target, self._is_longest or self._has_run_away or self._retreats
        if is_adrift and self._may_probe and self._options.measures_mixing:
            endless = unbounded(target, target.position(self._origins[0]), survey.window.end)
            if endless.any():
                self.findings.flat = target.describe(endless)
                return True
        widening, was_flat = survey.growth > _FAST_CHANGE, self.findings.flat
        self._widenings = self._widenings + 1 if widening.any() else 0
        has_no_bound = self._widenings >= _MOST_WIDENINGS
        self.findings.flat = target.describe(widening if has_no_bound else survey.flat_columns())
        return has_no_bound or bool(self.findings.flat and was_flat)

    def _note_mixing(
        self, survey: Survey, time: float, agreement: Agreement, earlier: Agreement | None
    ) -> None:
        findings, window, disagreement = self.findings, survey.window, agreement.disagreement
        findings.too_slow_to_measure = window.length < _TIMES_NEEDED * time
        findings.autocorrelation_time = math.nan if findings.too_slow_to_measure else time
        apart = agreement.is_apart
        if earlier is not None:
            apart &= earlier.is_apart & (disagreement >= _CLOSING * earlier.disagreement)
        apart |= agreement.is_stray | (disagreement > _GROSS_DISAGREEMENT)
        if len(window.end) > 1:
            findings.apart = self.target.describe(apart)
        if findings.too_slow_to_measure and not findings.flat:
            findings.flat = self.target.describe(survey.flat_columns(_NEARLY_FLAT) & apart)

    def _note_deserted_modes(self, survey: Survey) -> None:
        """Look for a deeper mode that Langevin chains with exact gradients have left.

        Exact steps leave a mode only as its mass warrants, and noisy slopes show no barrier.
        """
        target, window = self.target, survey.window
        if self._may_probe and not window.noisy and not self._slots[0].dynamics.is_exact:
            flags = [
                deserted(target, target.position(origin), window.end, survey.draws.positions)
                for origin in self._origins
            ]
            self.findings.deserted = target.describe(torch.stack(flags).any(0))

    def _after_rehearsal(self, window: Window) -> Window | None:
        self._check_loss(window)
        self.findings.wall_contact = window.contacts / window.moves
        following = self._rule.rehearse(self._setup(), window, False)
        if following is None:
            self.findings.unsettled = ""
            return None
        return self._watching(following)

    def _fit(self, window: Window, *, by_step: bool = False) -> Survey:
        self._survey = Survey(
            window, self._metrics, self._options, by_step=by_step, rounding=self._rounding
        )
        self._metrics = self._survey.metrics
        return self._survey

    def _choose(self, survey: Survey) -> None:
        self.findings.condition_number = survey.condition_number()
        self._rule.choose(survey, survey.allowed_settings(), self._effective_draws)
        self._is_chosen = True

    def _check_loss(self, window: Window) -> None:
        """Note the loss's faults in this window alone, as a far start may have strange values."""
        findings = self.findings
        self._note_refusals(window)
        is_frequent = window.undefined > TOLERATED_UNDEFINED * window.moves + 1
        findings.undefined = self.target.describe(is_frequent)
        findings.infinite_loss |= window.infinite > 0
        if self._checks_gradient:
            self._checks_gradient = False
            if self._slots[0].dynamics.is_exact:  # at the start, all batches may have had one loss
                require_repeatable(self.target, self.target(window.end), self.target(window.end))
            findings.check_gradient(self.target, window.end, window.start)

    def _note_refusals(self, window: Window) -> None:
        refusals = self.target.refusals
        is_frequent = refusals.count - self._refusals > TOLERATED_REFUSALS * window.steps + 1
        self.findings.refusal = refusals.message if is_frequent else ""

    def _watching(self, window: Window | None) -> Window:
        """The window, told to keep a trace of the slowest columns."""
        assert window is not None
        slowest = torch.zeros(1, dtype=torch.int64, device="cpu")
        if self._agreement is not None:
            slowest = self._agreement.slowest()
        window.watched, self._refusals = slowest.to(window.end.device), self.target.refusals.count
        return window

    def _setup(self) -> Setup:
        self._windows += 1
        return Setup(self.target, self._slots, self._stream.at(0).branch(self._windows).stream)
