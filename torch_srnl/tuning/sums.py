"""The bias of sums, and of whatever else the user will report.

A step that leaves each of n coordinates 5% of its sd off may leave their sum ``5% sqrt(n)`` of its
own sd off. The first remedy is to extrapolate the gradient, which takes no more steps. The second
is a shorter step, which does, and so is kept for the functions that the user has named.
"""

from __future__ import annotations

from dataclasses import replace

from torch_srnl.kernels import Overdamped
from torch_srnl.kernels.divergence import are_too_many
from torch_srnl.tuning.comparison import Bias, Comparison, length_for
from torch_srnl.tuning.findings import Findings
from torch_srnl.tuning.settings import Quantity, Settings, TuningOptions, scaled
from torch_srnl.tuning.window import Setup, Window

_WORTH_EXTRAPOLATING = 0.4
"""The share of its limit from which a total's bias is worth the tensor that this remedy keeps."""

_AIM = 0.7
"""A shorter step aims at this share of the limit, so that it need not be shortened again."""

_EXTRAPOLATED_ORDER = 1.5
"""The order of the extrapolated bias in the step, at a wall with exact gradients. Else it is 2."""

_MOST_SHORTENINGS = 3
"""The most times that the step is shortened for the user's functions."""


class SumRule:
    """Plans the comparisons that follow the choice of a step, and changes that step if need be.

    Args:
        time: the autocorrelation time at these settings.
        longest: the most steps of a comparison.
        noisy: whether the gradients come from minibatches.

    Attributes:
        settings: the settings that are to be kept.
    """

    def __init__(
        self,
        options: TuningOptions,
        findings: Findings,
        settings: Settings,
        time: float,
        longest: int,
        noisy: bool,
    ) -> None:
        self._options, self._findings, self.settings = options, findings, settings
        self._time, self._longest, self._is_noisy = time, longest, noisy
        self._asked = [each for each in options.quantities if each.is_asked]
        self._biases: dict[str, Bias] = {}
        self._has_tried_extrapolating, self._shortenings = settings[0].extrapolates, 0

    def first(self, setup: Setup, last: Window) -> Window | None:
        """The first comparison; None if the chains are too slow for one that nobody asked for."""
        self._findings.are_totals_unchecked = not self._asked
        is_affordable = length_for(self._time, len(last.end)) <= self._longest
        return self._compare(setup, last, self.settings) if is_affordable or self._asked else None

    def after(self, setup: Setup, last: Comparison) -> Window | None:
        """The next comparison, or None if the settings are as good as they will get."""
        is_unsound = are_too_many(last.refused, last.moves)
        is_worse = self._excess(last.biases) > self._excess(self._biases)
        if last.settings is self.settings or not (is_unsound or is_worse):
            self.settings = last.settings
            self._note(last.biases)
        if self._should_extrapolate(setup):
            self._has_tried_extrapolating = True
            settings = [replace(each, extrapolates=True) for each in self.settings]
            return self._compare(setup, last, settings)
        excess = max(map(self._known_excess, self._asked), default=0.0)
        if excess <= 1 or not self._options.sizes_step or self._shortenings == _MOST_SHORTENINGS:
            return None
        return self._shorten(setup, last, excess / _AIM)

    def cut_short(self) -> None:
        """A limit has ended the comparisons. A known bias is still met by a shorter step."""
        too_large = [each for each in self._asked if self._known_excess(each) > 1]
        if too_large and self._options.sizes_step:
            self._divide_step(max(map(self._known_excess, too_large)) / _AIM)
            self._findings.unmeasured = ", ".join(each.name for each in too_large)

    def _should_extrapolate(self, setup: Setup) -> bool:
        """Whether to try extrapolating. A wall rule or back end of the user's choice forbids it."""
        is_open = all(isinstance(s.dynamics, Overdamped) and s.may_transform for s in setup.slots)
        if self._has_tried_extrapolating or not (is_open and self._options.extrapolate):
            return False
        return any(
            self._known_excess(each) > 1
            if each.is_asked
            else self._biases[each.name].surely_exceeds(_WORTH_EXTRAPOLATING * each.limit)
            for each in self._options.quantities
            if each.name in self._biases
        )

    def _shorten(self, setup: Setup, last: Window, excess: float) -> Window | None:
        """Shorten the step for a bias of this multiple of its aim, and compare again if possible.

        A bias of higher order needs less shortening, but only another comparison can confirm that.
        """
        falls_faster = self.settings[0].extrapolates and not self._is_noisy
        divisor = excess ** (1 / _EXTRAPOLATED_ORDER) if falls_faster else excess
        is_affordable = length_for(divisor * self._time, len(last.end)) <= self._longest
        self._divide_step(divisor if is_affordable else excess)
        return self._compare(setup, last, self.settings) if is_affordable else None

    def _divide_step(self, divisor: float) -> None:
        self._shortenings += 1
        self.settings, self._time = scaled(self.settings, 1 / divisor), divisor * self._time
        if self._findings.autocorrelation_time is not None:
            self._findings.autocorrelation_time *= divisor
        self._note({k: Bias(*(value / divisor for value in v)) for k, v in self._biases.items()})

    def _compare(self, setup: Setup, last: Window, settings: Settings) -> Window:
        self._findings.unsettled = ""  # the step is sound, even if a limit now ends the warm-up
        if settings is self.settings:
            self._findings.unmeasured = ", ".join(each.name for each in self._asked)
        quantities, time = self._options.quantities, self._time
        return Comparison(
            setup, settings, last.end, quantities, time, self._longest, self._is_noisy
        )

    def _known_excess(self, quantity: Quantity) -> float:
        """The ratio of its bias to its limit. One that may be only noise calls for no remedy."""
        bias = self._biases.get(quantity.name)
        return 0.0 if bias is None or bias.is_vague(quantity.limit) else bias.size / quantity.limit

    def _excess(self, biases: dict[str, Bias]) -> float:
        """The largest ratio of a bias to its limit."""
        measured = [each for each in self._options.quantities if each.name in biases]
        return max((biases[each.name].size / each.limit for each in measured), default=0.0)

    def _note(self, biases: dict[str, Bias]) -> None:
        findings, self._biases = self._findings, biases
        measured = [(q, biases[q.name]) for q in self._options.quantities if q.name in biases]
        measured.sort(key=lambda pair: (not pair[0].is_asked, -pair[1].size))
        findings.biases = tuple((each.name, *bias) for each, bias in measured)
        findings.far_off = {
            q.name: bias.size for q, bias in measured if bias.surely_exceeds(q.limit)
        }
        vague = [q.name for q, bias in measured if q.is_asked and bias.is_vague(q.limit)]
        findings.unmeasured, findings.are_totals_unchecked = ", ".join(vague), False
