"""Measures the bias of any quantity, by running each chain beside a twin with half the step.

The twins share their noise, as in multilevel Monte Carlo (Giles, 2008). So they stay close, and
their mean difference is known far better than either one's mean. No cause of a bias is assumed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import norm
from torch_srnl.kernels import Dynamics, Langevin
from torch_srnl.kernels.joint import Joint
from torch_srnl.noise import Noise
from torch_srnl.target import Evaluation
from torch_srnl.tuning.langevin_window import LangevinWindow
from torch_srnl.tuning.mixing import autocorrelation_time
from torch_srnl.tuning.settings import Quantity, Settings
from torch_srnl.tuning.window import Setup, Window

_BURN_IN = 0.25
"""The share of the window in which the twins move apart, from their common start."""

_TIMES_NEEDED = 8
"""A window spans at least so many autocorrelation times, so that its burn-in has two."""

_LEAST_ESS = 40
"""The fewest effective draws over all chains. They give a quantity's sd to about a tenth."""

_BATCHES = 16
"""The fewest stretches of chains from whose scatter a standard error is taken."""

_DRAWS_A_TIME = 4
"""The quantities are evaluated this often in one autocorrelation time."""

_FEWEST_DRAWS = 2 * _BATCHES
"""The fewest times that a window evaluates the quantities."""

_ROUNDING_UNITS = 8
"""A quantity whose sd is within so many units of rounding is constant, as a simplex's total is."""

_SURE = 2.0
"""The standard errors by which a bias must differ from a limit to count as above or below it."""


class Bias(NamedTuple):
    """The size of the largest error of a quantity's elements, in their posterior sds."""

    size: float
    standard_error: float

    def surely_exceeds(self, limit: float) -> bool:
        return self.size - _SURE * self.standard_error > limit

    def is_resolved(self, limit: float) -> bool:
        """Whether it is known well beside the limit, or beside its own distance from that."""
        return _SURE * self.standard_error <= max(limit, (self.size - limit) / 2)

    def is_vague(self, limit: float) -> bool:
        """Whether it is known too poorly to say if it meets the limit."""
        return not (self.is_resolved(2 * limit) or self.surely_exceeds(limit))


def length_for(time: float, chains: int) -> int:
    """The shortest comparison for a quantity with this autocorrelation time."""
    return max(math.ceil(time * max(_TIMES_NEEDED, _LEAST_ESS / chains)), _FEWEST_DRAWS)


class Comparison(Window):
    """A window that measures the quantities' biases.

    It takes three gradients a step: two for the twins, and one for the chains themselves.

    It doubles its length, up to ``longest``, until each bias is resolved beside its limit. It does
    not for a bias that even the longest window would leave vague.

    Args:
        time: the autocorrelation time that is expected.
        noisy: whether the gradients come from minibatches.

    Attributes:
        biases: by the quantities' names, once the window is over. A constant has none.
    """

    def __init__(
        self,
        setup: Setup,
        settings: Settings,
        start: Tensor,
        quantities: Sequence[Quantity],
        time: float,
        longest: int,
        noisy: bool,
    ) -> None:
        super().__init__(setup, settings, start, min(length_for(time, len(start)), longest), noisy)
        self._quantities, self._time, self._longest = quantities, time, longest
        self.spacing = max(min(int(time / _DRAWS_A_TIME), self.length // _FEWEST_DRAWS), 1)
        self.dynamics = setup.dynamics(settings)
        whole = list(map(_as_langevin, self.dynamics))
        halves = [each.with_half_the_step() for each in whole]
        self._twins = LangevinWindow(setup, settings, start, longest, False, halves)
        # A back end makes its own draws, so only the kernels themselves can take summed ones.
        plain = Joint(setup.target.segments, whole)
        self._chains = LangevinWindow(setup, settings, start, longest, False, whole, plain)
        self._values: list[list[Tensor]] = []
        self.biases: dict[str, Bias] = {}

    def advance(self, evaluation: Evaluation | None) -> None:
        evaluation = evaluation or self.setup.target(self.position)
        twins, chains, stream = self._twins, self._chains, self.setup.stream
        if self._twins_are_due:
            twins.take_step(evaluation, stream.at(twins.steps))
        else:
            halves = stream.at(twins.steps - 2), stream.at(twins.steps - 1)
            chains.take_step(evaluation, _SummedNoise(*halves))
            self._follow_chains()
        self.position = (twins if self._twins_are_due else chains).position

    @property
    def _twins_are_due(self) -> bool:
        return self._twins.steps < 2 * (self._chains.steps + 1)

    def _follow_chains(self) -> None:
        chains = self._chains
        self.steps, self.moves, self.end = chains.steps, chains.moves, chains.end
        self.contacts, self.refused = chains.contacts, chains.refused
        self.infinite, self.undefined = chains.infinite, chains.undefined
        if self.steps % self.spacing == 0:
            pair = [self.setup.target.points(each.position) for each in (chains, self._twins)]
            self._values.append([_evaluated(each, pair) for each in self._quantities])
        if self.is_over and not self._measure():
            self.length = min(2 * self.length, self._longest)

    def _measure(self) -> bool:
        """Work out the `biases`, and say whether they will do."""
        kept, will_do = self._values[int(_BURN_IN * len(self._values)) :], True
        points = self.setup.target.join(self.setup.target.points(self.end))
        eps = max(torch.finfo(part.segment.dtype).eps for part in self.setup.target.parts)
        times = len(kept) * self.spacing / self._time if self.noisy else None
        for quantity, own in zip(self._quantities, zip(*kept, strict=True), strict=True):
            values = torch.stack(own, 2)
            summands = 0.0 if quantity.is_asked else float(norm(points).max())
            rounding = _ROUNDING_UNITS * eps * (values[1].abs().mean((0, 1)) + summands)
            values = values[..., values[1].std((0, 1)) > rounding]
            if values.numel():
                bias, worst = _largest_bias(*values, with_sds=quantity.is_asked, times=times)
                time = self.spacing * autocorrelation_time(list(values[0, ..., [worst]].unbind(1)))
                least_error = bias.standard_error * math.sqrt(self.steps / self._longest)
                is_hopeless = Bias(bias.size, least_error).is_vague(quantity.limit)
                will_do &= bias.is_resolved(quantity.limit) or is_hopeless
                will_do &= self.steps >= length_for(time, len(self.end)) / 2
                self.biases[quantity.name] = bias
        return will_do


class _SummedNoise(NamedTuple):
    """The noise of one step that follows the same Brownian path as two half steps."""

    first: Noise
    second: Noise

    def normal(self, like: Tensor) -> Tensor:
        return (self.first.normal(like) + self.second.normal(like)) / math.sqrt(2)

    def exponential(self, like: Tensor, width: int, part: int = 0) -> Tensor:
        return self.second.exponential(like, width, part)

    def branch(self, label: int | str) -> _SummedNoise:
        return _SummedNoise(self.first.branch(label), self.second.branch(label))


def _as_langevin(dynamics: Dynamics) -> Langevin:
    assert isinstance(dynamics, Langevin)
    return dynamics


def _evaluated(quantity: Quantity, pair: Sequence[Sequence[Tensor]]) -> Tensor:
    values = torch.stack([host_float64(quantity.function(points)) for points in pair])
    if quantity.is_asked and not values.isfinite().all():
        raise ValueError(f"{quantity.name} is NaN or infinite at a draw, so it has no mean")
    return values


def _largest_bias(
    chains: Tensor, twins: Tensor, *, with_sds: bool, times: float | None
) -> tuple[Bias, int]:
    """The largest bias and the index of its element, from values ``(B, draws, elements)``.

    A bias of first order is twice the difference. One of a higher order is overstated.

    Args:
        times: with minibatches, the autocorrelation times that the draws span. A batch moves all
            the chains alike, so its noise shows in the course of their mean and not between them.
    """
    sd = twins.std((0, 1))
    errors = (chains - twins) / sd
    if with_sds:
        ours, theirs = (((each - each.mean((0, 1))) / sd).square() for each in (chains, twins))
        errors = torch.cat([errors, (ours - theirs) / 2], -1)
    stretches = errors.tensor_split(math.ceil(_BATCHES / len(errors)), 1)
    means = 2 * torch.cat([each.mean(1) for each in stretches])
    standard_errors = means.std(0) / math.sqrt(len(means))
    if times is not None:
        shared = 2 * errors.mean(0).std(0) / math.sqrt(max(times - 1, 1))
        standard_errors = standard_errors.maximum(shared)
    by_chance = math.sqrt(2 * math.log(len(sd)))  # in the largest of so many estimates
    sizes = means.mean(0).abs() - by_chance * standard_errors
    worst = int(sizes.argmax())
    bias = Bias(max(float(sizes[worst]), 0.0), float(standard_errors[worst]))
    return bias, worst % len(sd)
