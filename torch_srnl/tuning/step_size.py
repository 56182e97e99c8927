"""The largest step that meets the target for the bias."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torch_srnl.tuning.quadratic import Quadratic
from torch_srnl.tuning.settings import Settings, TuningOptions, at_present_lr, scaled
from torch_srnl.tuning.surrogate import Surrogate, excess_bias

_WORTHWHILE = 0.9
"""A stronger skew must cut the autocorrelation time to this share of the best so far."""

_IF_SKEWED = 0.7
"""The sd of a skewed law grows faster than that of its Gaussian model."""

_LEAST_SHARE = 0.01

_RESCALINGS, _RESCALED = 12, 0.03
_HALVINGS = 4
_TIMES_A_RUN, _SHORTEST_RUN, _LONGEST_RUN = 3, 40, 400
"""A run on the surrogate lasts a few autocorrelation times, within these numbers of steps."""


class Choice(NamedTuple):
    """Settings, and the steps for an effective sample that they are predicted to need."""

    settings: Settings
    autocorrelation_time: float

    def scaled(self, factor: float) -> Choice:
        return Choice(scaled(self.settings, factor), self.autocorrelation_time / factor)


def fastest(
    model: Quadratic, precision: Tensor, candidates: list[Settings], options: TuningOptions
) -> Choice:
    """The candidate that mixes best at equal bias on a Gaussian, at its largest step."""

    def at_largest_step(settings: Settings) -> tuple[Choice, float, float]:
        chain = model.chain(precision, settings, faithful=True)
        factor = chain.largest_step(options.bias) if options.sizes_step else 1.0
        choice = Choice(scaled(settings, factor), chain.autocorrelation_time(factor))
        return choice, chain.bias(factor), factor

    best = at_largest_step(candidates[0])[0]
    for candidate in candidates[1:]:
        choice, bias, _ = at_largest_step(candidate)
        faster = choice.autocorrelation_time < _WORTHWHILE * best.autocorrelation_time
        if faster and bias <= options.bias:
            best = choice
    # At a kept lr, D takes up the step's size, which changes its weight against a kept J.
    for _ in range(_RESCALINGS if options.sizes_step and not options.lr else 0):
        best, _, factor = at_largest_step(
            at_present_lr(model.target.sampler, best.settings, options)
        )
        if abs(factor - 1) < _RESCALED:
            break
    return best


def within_wall_bias(
    choice: Choice, surrogate: Surrogate, reference: Tensor, directions: Tensor, bias: float
) -> Choice:
    """Halve the step while the surrogate's draws stray from those of a much smaller one."""
    start = surrogate.points
    for _ in range(_HALVINGS):
        steps = min(max(_TIMES_A_RUN * choice.autocorrelation_time, _SHORTEST_RUN), _LONGEST_RUN)
        draws = surrogate.sample(choice.settings, math.floor(steps), faithful=True)
        if excess_bias(draws, reference, directions) <= bias:
            break
        choice, surrogate.points = choice.scaled(0.5), start
    return choice


def stiffness_for(bias: float) -> float:
    """The step times the curvature at which an Euler step widens a Gaussian by this share."""
    return 2 * (1 - (1 + bias) ** -2)


def share_of_bias(coupling: float, *, gaussian: bool) -> float:
    """The share of the target by which a step may widen the Gaussian model.

    A step widens every direction at once. A parameter that sets the curvature of many others, as a
    hierarchical scale does, is shifted by all of them together: by that widening times
    ``coupling``, its covariance in sds with ``trace(covariance * Hessian)``.
    """
    return max(min(1.0 if gaussian else _IF_SKEWED, 1 / max(coupling, 1.0)), _LEAST_SHARE)
