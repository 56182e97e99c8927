"""How a set's wall changes the precision that the metric is fitted to."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.tuning.metric import fit_metric
from torch_srnl.tuning.quadratic import Quadratic
from torch_srnl.tuning.settings import scaled
from torch_srnl.tuning.surrogate import Surrogate

_OPENING, _WIDENING, _CLOSING = (0.1, 20), (0.2, 30), ((0.15, 40), (0.05, 160))
"""Rounds, as the step times the curvature and the number of steps. The last is the reference."""

_MOST_WIDENINGS, _STILL_GROWING = 20, 3.0
"""In a long thin set, each round finds the variance along it about ten times larger."""

_MOST_SLOWNESS = 8
"""Groups that the target couples mix more slowly, and get up to this many times the steps."""

_RIDGE = 1e-6


class _Fit(NamedTuple):
    precision: Tensor
    draws: Tensor
    growth: float


def confined(model: Quadratic, surrogate: Surrogate) -> tuple[Tensor, Tensor]:
    """The precision that the walls leave, from draws of the surrogate, and those draws."""

    def refit(precision: Tensor, stiffness: float, steps: int, faithful: bool) -> _Fit:
        settings = fit_metric(model.target, precision)
        chain = model.chain(precision, settings)
        step = stiffness * chain.stable / 2
        slowness = min(max(chain.autocorrelation_time(step) * stiffness / 2, 1), _MOST_SLOWNESS)
        draws = surrogate.sample(scaled(settings, step), round(steps * slowness), faithful=faithful)
        covariance = torch.atleast_2d(draws.flatten(0, 1).mT.cov())
        growth = float(torch.linalg.eigvals(covariance @ precision).real.max())
        return _Fit(model.invert(covariance + _RIDGE * model.invert(precision)), draws, growth)

    fit = refit(model.precision, *_OPENING, faithful=False)
    for _ in range(_MOST_WIDENINGS):
        fit = refit(fit.precision, *_WIDENING, faithful=False)
        if fit.growth < _STILL_GROWING:
            break
    # Bounces are cheaper than returns in some sets, but are safe only once D has adapted.
    for stiffness, steps in _CLOSING:
        fit = refit(fit.precision, stiffness, steps, faithful=model.target.bounces)
    return fit.precision, fit.draws


def released(model: Quadratic, precision: Tensor, active_normals: Tensor, most: float) -> Tensor:
    """The precision without the narrowness across active faces, which the bridge takes at any step.

    The variance across each face grows by up to ``most`` times itself.
    """

    def across(matrix: Tensor) -> Tensor:
        return (active_normals @ matrix * active_normals).sum(-1)

    covariance = model.invert(precision)
    widest = torch.linalg.eigvalsh(covariance)[-1]
    widths = (1 / across(model.hessian)).clamp_max(widest).minimum(most * across(covariance))
    return model.invert(covariance + active_normals.mT * widths @ active_normals)
