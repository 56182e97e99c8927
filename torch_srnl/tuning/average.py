"""The plan of a network's warm-up, which needs only the gradients and two copies of them.

A step of size h inflates the variance along a direction by the share ``h E[F^2] / 2``. Here F is
the whitened gradient of the energy along it, whether that comes from curvature or from the batches'
noise. The plan chooses the *load*, which is ``h E[F^2]`` summed over all directions. Three things
limit it.

- The average. The mean variance over all directions rises by at most ``bias / 2``, and the mean
  loss of a row by at most ``bias``.
- The batches' noise. It lies in the few directions that the data determine, which are those that
  the predictions depend on, so it may inflate their variance by about ``bias``. Their number is
  estimated, so this limit is approximate. On minibatches it is usually the one that decides.
- Stability: the curvature that the gradient meets from one step to the next.

D is diagonal: each gradient's mean square plus the prior's precision, to the power ``-3/4``. J is
zero. A kinetic kernel whose momentum is free gets one near 1, and a thermostat if every part can
take one. That is ``"minibatch"`` where noise makes up much of the gradient, and otherwise
``"speed"``. So the choice holds only for the batch size of the warm-up.

There are four stages. The chains first descend as RMSprop would. In the hot stage, long steps
spread the weights to the width of their prior, since a hot chain settles far sooner than a cold
one. Shorter steps then let the stiff directions settle, and the last stage has the step that is
kept. Each stage lasts until the sizes of the gradients and of the weights have stopped changing, or
until its deadline in `_STAGES`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import torch
from torch import Tensor

_NEIGHBOURS = 0.1
"""Each coordinate also gets this share of its tensor's mean curvature. A unit that seems dead, or
an input that is rare, may be needed at any step."""

_POWER = 0.75
"""D is the mean squares to minus this power. Once the chains sample, a mean square is a curvature,
so 1 would give a Gaussian's own widths. A network's curvatures change as it moves, which favours
RMSprop's 1/2."""

_INERT = 1e-9
"""Below this share of the largest, a tensor's gradient is rounding. That of a bias before a batch
norm is, and the running statistics could not follow long steps of it. So it gets the shortest."""

_MEDIAN_OF = 1000
"""The most coordinates that a median is taken over."""

_DIRECTIONS_A_ROW = 4
"""Most directions of a far larger model are the prior's alone, and must not dilute the average."""

_STRIDE = 0.02
"""A step of the descent moves a weight by this share of the weights' root mean square. At torch's
initial weights that is about Adam's default lr."""

_LEAST_SCALE = 0.01
"""The root mean square that is assumed of weights that start smaller."""

_RUNAWAY_SIZE = 3.0
"""Weights with no known prior have run away only if their root mean square is above this."""

_RUNAWAY_GROWTH = 10.0
"""It must also be above this multiple of the one at their start."""

_RAMP = 3
"""The descent takes up the average aim over this many units of steps."""

_MEMORY = 1 / 8
"""The running means span this share of the steps so far, and the settings are renewed as often."""

_PAUSE_EVERY = 16
"""The chains stand still at one step in this many, so two gradients show the batches' noise."""

_MOSTLY_NOISE = 0.3
"""The gradient changes mostly by noise if it changes by this share as much when standing still."""

_SPREAD = 0.5
"""The data determine more directions than the noise's effective rank, which counts only the
strongest, and fewer than the average aim counts. Their number is taken to be this share of the
geometric mean of the two."""

_REDRAWN = 0.5
"""The load of noise that the minibatch thermostat's redraw offsets, for each unit of inflation."""

_STIFF_BIAS = 20 / 3
"""The directions along the gradient may be this many times as biased as the average one. At the
default bias the step times their curvature is then 1/2, and a chain diverges at 2."""

_SURGE = 10.0
"""A step whose load would be more than this multiple of the planned one is shortened to it."""

_DIVERGENCE = 25.0
"""A load of this multiple of the plan, and above the number of directions, is a divergence."""

_RETREAT = 0.6
"""The factor by which a divergence in the last stage, or a blow-up in any, lowers the load."""

_LEAST_CAUTION = 1e-4
"""Retreats to this share of the load have shown that no step is safe."""

DESCENT_MOMENTUM = 0.9
"""The momentum of the descent, which is Adam's and ReflectedSGHMC's default. No stage has less."""

_LEAST_FRICTION = {"minibatch": 1e-3, "speed": 5e-3}
"""The least friction under each thermostat. "minibatch" adds its own in the stiff directions."""

_GRADIENT_TOLERANCE = 0.2
"""The change of the gradients' squares, as a logarithm, that still counts as none."""

_WEIGHT_TOLERANCE = 0.1
"""The same for the weights' squares, which vary less. The descent does not wait for them."""

_LEAST_SPAN = 0.1
"""The share of the relaxation time that a window of the hot stage needs, to show a slow drift."""

_STANDARD_ERRORS = 2.0
"""A change of level within so many standard errors is put down to chance."""


class _Stage(NamedTuple):
    """One stage of the plan."""

    bias_multiple: float
    """The multiple of the bias that the batches' noise may cause in this stage."""

    window: float
    """The length of its windows, as a share of the steps so far."""

    deadline: float
    """The share of the whole budget by which it must be over."""

    awaited: str
    """What a warning says if the stage's time runs out."""


_STAGES = (
    _Stage(math.inf, 1 / 2, 0.25, "the chains were still descending"),
    _Stage(200.0, 1 / 5, 0.7, "the gradients' scales were still changing"),
    _Stage(15.0, 1 / 8, 0.85, "the gradients' scales were still changing"),
    _Stage(1.0, 1 / 8, 1.0, "the gradients' scales were still changing"),
)
_HOT = 1
"""The stage in which the weights spread to the width of their prior."""


class Reading(NamedTuple):
    """What one step's gradient shows. Loads are means over the chains."""

    load: float
    change: float
    """Half the load of the difference from the last gradient."""

    cosines: list[float]
    """For each chain, the cosine between the whitened gradient and the last one."""

    levels: list[float]
    """The logarithms of each tensor's squared gradient, and last of a chain's squared weights."""


class Curvatures(NamedTuple):
    """The curvatures along the coordinates of one part's whole vectors, on the CPU."""

    measured: Tensor
    """``(rows, size)``: the mean square of the energy's gradient."""

    known: Tensor
    """What the prior and the set add: one number, or one for each coordinate."""

    widths: Sequence[int]
    """The number of coordinates of each tensor."""


class Diagonal(NamedTuple):
    """A summary of what a diagonal D does at a step of 1."""

    load: float
    stride: float
    """The root mean square of a weight's drift."""

    stiffest: float
    """The largest curvature that is known, from the priors and the sets."""

    typical: float
    """The median of those known curvatures, in the largest part."""

    median: float
    """The median entry of D in that part."""


class Choice(NamedTuple):
    """The settings that the plan has chosen for the next steps."""

    step: float
    momentum: float
    thermostat: Literal["speed", "minibatch"] | None


def diagonals_for(parts: Sequence[Curvatures], power: float) -> list[Tensor]:
    """Each part's mean curvatures to the power ``-power``."""
    means = [[float(each.mean()) for each in p.measured.split(list(p.widths), 1)] for p in parts]
    largest, diagonals = max(map(max, means)), []
    for (measured, known, widths), typical in zip(parts, means, strict=True):
        curvature = measured.mean(0)
        for piece, mean in zip(curvature.split(list(widths)), typical, strict=True):
            piece += largest if mean < _INERT * largest else _NEIGHBOURS * mean
        diagonals.append(curvature.add_(known).clamp_min_(_INERT * largest or 1.0).pow_(-power))
    return diagonals


def measure(parts: Sequence[Curvatures], diagonals: Sequence[Tensor]) -> Diagonal:
    """Summarise what these diagonals do.

    It overwrites the parts' measured curvatures, as a large model has no room for more.
    """
    load = drift = stiffest = 0.0
    medians, sizes = [], [part.measured.numel() for part in parts]
    for (measured, known, _), diagonal in zip(parts, diagonals, strict=True):
        load += float(measured.add_(known).mul_(diagonal).sum())
        drift += float(measured.mul_(diagonal).sum())
        curvature = torch.mul(diagonal, known, out=measured[0])
        stiffest = max(stiffest, float(curvature.max()))
        some = slice(None, None, len(curvature) // _MEDIAN_OF + 1)
        medians.append((float(curvature[some].median()), float(diagonal[some].median())))
    of_largest = medians[sizes.index(max(sizes))]
    return Diagonal(load, math.sqrt(drift / sum(sizes)), stiffest, *of_largest)


@dataclass
class LevelSums:
    """Running sums of the `Reading.levels` over some steps."""

    length: int
    count: int = 0
    sums: list[float] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)

    def add(self, levels: list[float]) -> None:
        if len(levels) != len(self.sums):  # other tensors have gradients now
            self.sums, self.squares = [0.0] * len(levels), [0.0] * len(levels)
            self.length, self.count = self.length - self.count, 0
        self.count += 1
        self.sums = [total + level for total, level in zip(self.sums, levels, strict=True)]
        self.squares = [old + new**2 for old, new in zip(self.squares, levels, strict=True)]

    def drift_from(self, earlier: LevelSums) -> tuple[float, float]:
        """The root mean square of the gradients' changes of level, and the weights' change."""
        if len(earlier.sums) != len(self.sums):
            return 0.0, 0.0
        pairs = zip(self._moments(), earlier._moments(), strict=True)
        *gradients, weights = (
            max(abs(mean - other) - _STANDARD_ERRORS * math.sqrt(error + its_error), 0.0)
            for (mean, error), (other, its_error) in pairs
        )
        return math.hypot(*gradients) / math.sqrt(len(gradients)), weights

    def _moments(self) -> list[tuple[float, float]]:
        """Each level's mean, and the variance of that mean if the steps were independent."""
        count, pairs = self.count, zip(self.sums, self.squares, strict=True)
        return [(s / count, max(q / count - (s / count) ** 2, 0.0) / count) for s, q in pairs]


@dataclass
class AveragePlan:
    """Is told of each step's gradient, and says how long the steps should be.

    All its state is plain data, so that a checkpoint can hold it.

    Attributes:
        size: the number of one chain's parameters.
        rows: of the data, over the temperature; infinite if the loss is not a mean over rows.
        scale: the root mean square of the weights at the start.
        unit: the length of the shortest window.
        budget: the most steps.
        momentum: the kernel's; 0 for an overdamped one.
        chooses_momentum: whether the plan may change it.
        has_thermostat: whether all parts can take one, without which the momentum stays low.
        spread: the root mean square of the weights now.
        relaxation: the steps in which a chain crosses its prior, or else the weights' spread.
        knows_prior: whether a Gaussian prior or a bounded set gives most weights a width.
        load: the load that the present settings are planned to have.
        renewal: the step at which the settings are next renewed.
        caution: the factor by which divergences have lowered the load.
        ran_away: whether the weights have grown as if nothing held them.
        unsettled: what a stage was still waiting for when its time ran out, if any was.
    """

    size: int
    rows: float
    scale: float
    bias: float
    unit: int
    budget: int
    momentum: float
    chooses_momentum: bool
    has_thermostat: bool

    steps: int = 0
    stage: int = 0
    renewal: int = 0
    load: float = 0.0
    spread: float = 0.0
    relaxation: float = 0.0
    knows_prior: bool = False
    caution: float = 1.0
    diverged: bool = False
    ran_away: bool = False
    unsettled: str = ""
    windows: list[LevelSums] = field(default_factory=list)
    cosines: list[float] = field(default_factory=list)
    means: dict[str, float] = field(default_factory=dict)

    @property
    def is_finished(self) -> bool:
        return self.stage == len(_STAGES)

    @property
    def is_due(self) -> bool:
        """Whether the settings are to be renewed before the next step."""
        return self.steps >= self.renewal

    @property
    def pauses(self) -> bool:
        """Whether the chains stand still at the step that has just been observed."""
        return self.steps % _PAUSE_EVERY == 2

    @property
    def weight(self) -> float:
        """The weight of the next gradient in the running means."""
        return 1 / min(self.steps + 1, 4 + _MEMORY * self.steps)

    @property
    def power(self) -> float:
        """The power for `diagonals_for`. A descent needs moves of one length in all weights."""
        return _POWER if self.stage else 0.5

    def shortening(self, reading: Reading) -> float:
        """The factor on the step that keeps a surge of this gradient from throwing the chains."""
        return min(_SURGE * self.load / reading.load, 1.0) if self.load and reading.load else 1.0

    def observe(self, reading: Reading | None) -> None:
        """Take note of a step's gradient, which is None if it was not finite."""
        if reading is not None and self.load:
            self._update_means(reading)
            self.diverged |= reading.load > max(_DIVERGENCE * self.load, 2 * self.size)
        self.steps += 1
        if not self.windows:
            self.windows.append(self._new_window())
        if reading is not None:
            self.windows[-1].add(reading.levels)
            self.spread = math.sqrt(math.exp(reading.levels[-1]) / self.size)
        self._check_progress()

    def retreat(self) -> None:
        """The loss had no value where the steps led, so they must be shorter."""
        self.caution, self.renewal = _RETREAT * self.caution, 0
        if self.caution < _LEAST_CAUTION:
            raise FloatingPointError("tune found no step at which the loss stays finite")

    def stop(self) -> None:
        """End now, with the settings of the last stage."""
        if not self.is_finished:
            self.unsettled = self.unsettled or _STAGES[self.stage].awaited
            self.stage = len(_STAGES)

    def choose(self, diagonal: Diagonal) -> Choice:
        """The settings for a new D."""
        self.renewal = self.steps + max(round(_MEMORY * self.steps), 2)
        if self.diverged and self.stage >= len(_STAGES) - 1:
            self.caution *= _RETREAT
        known_limit = 2 * (1 - (1 + self.bias) ** -2)
        longest = known_limit / diagonal.stiffest if diagonal.stiffest else math.inf
        per_load = 1 / diagonal.load if diagonal.load else 1.0
        thermostat: Literal["speed", "minibatch"] | None = None
        if self.chooses_momentum:
            self.momentum = DESCENT_MOMENTUM
        if not self.stage:
            step = min(self.caution * self._descent_step(diagonal, per_load), longest)
        else:
            if self.chooses_momentum and self.has_thermostat:
                thermostat = "minibatch" if self._noise_share > _MOSTLY_NOISE else "speed"
            for _ in range(3):  # the step and the friction depend on each other, but weakly
                step = min(self.caution * self._sampling_load(thermostat) * per_load, longest)
                if thermostat:  # the prior's own directions are then damped nearly critically
                    friction = max(
                        math.sqrt(2 * step * diagonal.typical), _LEAST_FRICTION[thermostat]
                    )
                    self.momentum = max(1 - friction, DESCENT_MOMENTUM)
        self.load, self.diverged = step / per_load, False
        own_width = diagonal.median / max(self.spread, _LEAST_SCALE) ** 2
        self.relaxation = self._relaxation(step * (diagonal.typical or own_width))
        self.knows_prior = diagonal.typical > 0
        return Choice(step, self.momentum, thermostat)

    @property
    def _gain(self) -> float:
        """How many times as much as in an overdamped step a steady force or its noise counts."""
        return (1 + self.momentum) / (1 - self.momentum)

    @property
    def _directions(self) -> float:
        return min(self.size, _DIRECTIONS_A_ROW * self.rows)

    @property
    def _average_load(self) -> float:
        return self.bias * self._directions

    @property
    def _is_noisy(self) -> bool:
        return self.means.get("noise", 0.0) > _MOSTLY_NOISE * self.means.get("change", 0.0)

    @property
    def _noise_share(self) -> float:
        """The noise's share of the load. Where all the change is noise, that measures it best."""
        noise = self.means.get("change" if self._is_noisy else "noise", 0.0)
        return noise / self.means["load"] if noise else 0.0

    def _relaxation(self, curvature: float) -> float:
        """The steps in which a chain crosses a Gaussian, by flight or by diffusion; 0 for none."""
        if not curvature:
            return 0.0
        return max(1 / math.sqrt(2 * curvature), 1 / (self._gain * curvature))

    def _descent_step(self, diagonal: Diagonal, per_load: float) -> float:
        """Adam's stride, unless that would raise the mean loss of a row by more than the bias."""
        stride = _STRIDE * max(self.scale, _LEAST_SCALE) / (diagonal.stride or 1.0)
        stride = min(stride, self.bias * _DIRECTIONS_A_ROW * self.rows * per_load)
        ramp = min(self.steps / (_RAMP * self.unit), 1.0)
        gain = 1 + (self._gain - 1) * (1 - self.momentum**self.steps)  # it takes time to build up
        return max(stride, ramp * self._average_load * per_load) / gain

    def _sampling_load(self, thermostat: str | None) -> float:
        """The largest load that meets the three limits in the module's docstring."""
        means, limits = self.means, [self._average_load]
        if not means.get("load") or "change" not in means:  # the budget allowed no measurement
            return self._average_load / self._gain
        if noise := self._noise_share:
            variance_inflation = (
                self.bias * _STAGES[min(self.stage, len(_STAGES) - 1)].bias_multiple
            )
            strongest = min(1 / (means.get("overlap") or 1.0), self._directions)
            rank = _SPREAD * math.sqrt(strongest * self._directions)
            cooling = 2 * rank / self._gain + (_REDRAWN if thermostat == "minibatch" else 0.0)
            limits.append(variance_inflation * cooling / noise)
            # The rest of the gradient's change follows the velocity, whose variance along that
            # change it raises by the rest's load squared over the noise's load.
            if thermostat == "minibatch" and noise < 1:
                limits.append(variance_inflation * noise / (1 - noise) ** 2)
        has_top_speed = thermostat and self.stage == _HOT  # which makes instability harmless
        if not self._is_noisy and means["curvature"] and not has_top_speed:
            excess = _STIFF_BIAS * self.bias
            limits.append(2 * excess / (1 + excess) * means["load"] / means["curvature"])
        return min(limits)

    def _update_means(self, reading: Reading) -> None:
        """Loads count as multiples of the planned one, so that a new step does not change them.

        Two draws of a noise whose effective rank is k have a cosine of variance ``1 / k``. The
        differences of successive cosines leave out what a steady gradient adds to it.
        """
        per_load, weight = self.shortening(reading) / self.load, self.weight
        self._update("load", reading.load * per_load, weight)
        if self.pauses:  # as they did at the last step
            self._update("noise", reading.change * per_load, min(_PAUSE_EVERY * weight, 0.5))
        else:
            self._update("change", reading.change * per_load, weight)
            self._update("curvature", reading.change * per_load / self.load, weight)
        if len(self.cosines) == len(reading.cosines):
            overlap = math.dist(self.cosines, reading.cosines) ** 2 / (2 * len(self.cosines))
            self._update("overlap", overlap, weight)
        self.cosines = reading.cosines

    def _update(self, name: str, value: float, weight: float) -> None:
        if math.isfinite(value):
            self.means[name] = (1 - weight) * self.means.get(name, value) + weight * value

    def _new_window(self) -> LevelSums:
        return LevelSums(max(self.unit, round(_STAGES[self.stage].window * self.steps)))

    def _is_settled(self, window: LevelSums) -> bool:
        if len(self.windows) == 1 or window.count < self.unit // 2:
            return False
        gradients, weights = window.drift_from(self.windows[0])
        # The squared length of few weights, in all chains together, scatters by this much for good.
        scatter = _STANDARD_ERRORS * math.sqrt(2 / self.size / max(len(self.cosines), 1))
        is_steady = gradients <= max(_GRADIENT_TOLERANCE, scatter)
        if not self.stage:
            return is_steady and self.steps > _RAMP * self.unit
        if self.stage == _HOT:  # a change in a short window goes on for the whole relaxation time
            weights *= max(self.relaxation / window.count, 1.0)
        return is_steady and weights <= max(_WEIGHT_TOLERANCE, scatter)

    @property
    def _has_run_away(self) -> bool:
        limit = max(_RUNAWAY_SIZE, _RUNAWAY_GROWTH * self.scale)
        return not self.knows_prior and self.spread > limit

    def _check_progress(self) -> None:
        """Begin a new window or the next stage, if it is time to."""
        if self.stage == _HOT and self._has_run_away:  # no time would let them settle
            self.stage, self.windows, self.renewal, self.ran_away = _HOT + 1, [], 0, True
            return
        stage, window = _STAGES[self.stage], self.windows[-1]
        is_late = self.steps >= stage.deadline * self.budget
        least = _LEAST_SPAN * min(self.relaxation, self.budget) if self.stage == _HOT else 0
        if window.count < max(window.length, least) and not is_late:
            return
        is_settled = self._is_settled(window)
        if not (is_settled or is_late):
            self.windows = [window, self._new_window()]
            return
        if not is_settled:
            self.unsettled = stage.awaited
        elif self.stage == _HOT:  # it moves as fast as the descent, so it shows that to be over too
            self.unsettled = ""
        self.stage, self.windows, self.renewal = self.stage + 1, [], 0
