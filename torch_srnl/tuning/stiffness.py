"""How far a Langevin step is off, measured from draws and their gradients.

Where ``step * D`` is the identity, an overdamped step raises the variance along a direction by the
share ``Var(gradient) / 2``. That holds exactly for a Gaussian, and it takes in whatever makes the
gradient vary: curvature, kinks, the noise of minibatches, and the wall as `walls` gives it.

The worst direction is found in one half of the draws and measured in the other. The means' shifts
are estimated too, as they arise where many walls press one way, or where a scale sets the width of
other parameters. Both measures are of first order in the step, so on a lopsided law an sd may be
off by somewhat more than the target.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints.large import divide
from torch_srnl.core.tensors import positive
from torch_srnl.kernels import Dynamics
from torch_srnl.mobility import Mobility
from torch_srnl.target import Part
from torch_srnl.tuning.settings import (
    Setting,
    Settings,
    diagonal_of,
    whitened_gradients,
    whitened_moves,
)
from torch_srnl.tuning.subspaces import leading_directions
from torch_srnl.tuning.survey import Survey
from torch_srnl.tuning.window import Draws

_CANDIDATES = 4
"""The number of directions of each kind that one half of the draws proposes as the stiffest."""

_LINEAR = 0.8
"""One chain's own curvature is believed if it explains this share of its gradient's variance."""

_NUDGE = 1e-4
"""The share of a drift over which a derivative is taken."""


class Stiffness(NamedTuple):
    """The errors that a step with some settings would make, and what causes them."""

    widening: float
    """The share by which the stiffest direction's variance grows."""

    shift: float
    """The largest shift of a mean, in sds."""

    coupling: float
    """The same, of a parameter that sets the width of others."""

    curvature: float
    """The largest curvature times step that any one chain meets. A chain diverges at 2."""

    noise: float
    """The variance of the batches' noise over the curvature, in the worst direction."""

    tilt: float
    """The sd of the change that the widening makes to the log density."""

    def is_coupled(self, bias: float) -> bool:
        """Whether that parameter's shift allows only half of the step that the widening would."""
        return self.coupling / bias > 2 * self.widening / ((1 + bias) ** 2 - 1)

    def largest_factor(self, bias: float) -> float:
        """The largest factor on the step for this relative error of sds, and of means in sds."""
        shares = self.widening / ((1 + bias) ** 2 - 1), self.shift / bias, self.curvature
        return 1 / (max(shares) or 1.0)


def measure_stiffness(
    survey: Survey,
    settings: Settings,
    kinds: Sequence[Dynamics],
    bias: float,
    effective_draws: float,
) -> Stiffness:
    """Measure the settings' errors near the step that would give this bias.

    ``kinds`` has the kind of kernel that steps each part.
    """
    target, draws = survey.setup.target, survey.draws
    gains, inflation = [kind.wall_gain(bias) for kind in kinds], (1 + bias) ** 2
    positions = _centred(draws.positions)
    x = whitened_moves(target, settings, positions)
    gradients = whitened_gradients(target, settings, _centred(survey.felt_by(settings, gains)))
    excess = whitened_gradients(target, settings, _centred(survey.excess_at_walls(gains)))
    noise = whitened_gradients(target, settings, draws.noise) if len(draws.noise) else draws.noise
    noisiest, found = max(kinds, key=lambda kind: kind.noise_gain), []
    for scout, judge in ((0, 1), (1, 0)):
        axes, columns = _candidates(
            x[scout].flatten(0, 1), (gradients + excess)[scout].flatten(0, 1)
        )
        samples = x[judge], gradients[judge], excess[judge], noise
        along = [torch.cat([each @ axes.mT, each[..., columns]], -1) for each in samples]
        found.append(_along_axes(along, noisiest, inflation))
    widening, curvature, noise_share = torch.stack(found).mean(0).tolist()
    shift_by = partial(_largest_shift, positions.flatten(0, -2), effective_draws=effective_draws)
    tilt = _tilt_by_widening(x.flatten(0, -2), gradients.flatten(0, -2))
    shift = coupling = shift_by(tilt)
    if any(wall.active_faces for wall in survey.walls):
        # However a wall was spared, the step must stay short beside the law's typical width.
        widening = max(widening, inflation / (2 * survey.typical_variance(settings)))
        shift = max(shift, shift_by(_tilt_by_walls(survey, settings, gains, bias)))
    widening, shift = map(max, (widening, shift), _retreat(survey, settings, gains))
    widening = max(widening, _narrowing_by_folds(survey, settings))
    for part, setting, kind in zip(target.parts, settings, kinds, strict=True):
        own_widening, own_shift = _in_parameters(part, setting, draws)
        # A kinetic step's positions are right to that order in a smooth tail.
        widening = widening if kind.bounces else max(widening, inflation * own_widening)
        shift = max(shift, own_shift)
    return Stiffness(widening, shift, coupling, curvature, noise_share, float(tilt.std()))


def _centred(values: Tensor) -> Tensor:
    return values - values.mean((0, 1, 2))


def _narrowing_by_folds(survey: Survey, settings: Settings) -> float:
    """The share of its variance that a large matrix loses at its wall: ``step * D / variance``.

    The wall's own force does not show that: a longer step keeps the chains further from it.
    """
    shares = [0.0]
    for part, setting in zip(survey.parts, settings, strict=True):
        for _, layout in divide(part.remaining, Mobility()).matrices:
            variances = survey.draws.positions[..., part.columns].reshape(-1, part.size).var(0)
            ratios = (variances / diagonal_of(setting.metric, part.size))[layout.span]
            shares.append(setting.step / (float(ratios.mean()) or math.inf))
    return max(shares)


def _candidates(x: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Axes and columns along which the gradient varies most, in all or beyond the usual slope."""
    slope = (x * gradients).sum() / positive(x.square().sum())
    axes = [leading_directions(each, _CANDIDATES) for each in (gradients, gradients - slope * x)]
    variances = gradients.square().mean(0)
    return torch.cat(axes), variances.topk(min(_CANDIDATES, len(variances))).indices


def _along_axes(samples: Sequence[Tensor], kind: Dynamics, inflation: float) -> Tensor:
    """The largest widening, curvature of a chain and share of noise, for ``(runs, draws, axes)``.

    A gradient's variance is split into what its slope on x explains and the rest. In the exact law
    the first is the slope itself, which is known far better than a variance.
    """
    x, gradients, excess, noise = samples
    own_x, own_gradients = (each - each.mean(1, keepdim=True) for each in (x, gradients))
    by_chain, explained = _regression(own_x, own_gradients, 1)
    by_chain = by_chain.where((explained > _LINEAR) & (x.shape[1] > 2), 0.0)
    x, gradients = (each.flatten(0, 1) - each.mean((0, 1)) for each in (x, gradients))
    slope, explained = _regression(x, gradients, 0)
    # A slope within two standard errors of zero is only the gradient's noise.
    slope = slope * (1 - 4 * (1 - explained) / positive(len(x) * explained)).clamp_min(0)
    rest = gradients - slope * x
    bend = _explained(rest, x)
    batches = noise.square().mean(0) if len(noise) else 0 * slope
    variance = inflation * slope.abs() + rest.square().mean(0)
    variance = variance + (kind.kink_gain - 1) * bend + (kind.noise_gain - 1) * batches
    variance = variance + (excess.flatten(0, 1) * gradients).mean(0).clamp_min(0)
    shares = (batches / slope.abs()).nan_to_num(0.0, 0.0)
    return torch.stack([variance.max() / 2, by_chain.max(), shares.max()])


def _regression(x: Tensor, y: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The slope of centred values, and the share of their variance that it explains."""
    covariance = (x * y).sum(axis)
    slope = covariance / positive(x.square().sum(axis))
    return slope, slope * covariance / positive(y.square().sum(axis))


def _explained(values: Tensor, x: Tensor) -> Tensor:
    """The variance of each column that a step function of the same column of x accounts for."""
    bins = max(math.isqrt(len(x)) // 4, 2)
    usable = len(x) - len(x) % bins
    by_bin = values.gather(0, x.argsort(0)[:usable]).view(bins, -1, x.shape[1])
    by_chance = by_bin.var(1, correction=0).mean(0) / by_bin.shape[1]
    return (by_bin.mean(1).square().mean(0) - by_chance).clamp_min(0)


def _tilt_by_widening(x: Tensor, gradients: Tensor) -> Tensor:
    """The change that the widening makes to the log density at each draw.

    A step widens all directions at once, and so shifts a parameter that sets their curvature.

    To first order a mean moves as if ``-|gradient|^2 / 4`` were added to the log density. By
    Stein's identity ``x . gradient`` has no covariance with x, so it serves as a control variate.
    """
    squares, virial = gradients.square().sum(-1), (x * gradients).sum(-1)
    squares, virial = squares - squares.mean(), virial - virial.mean()
    return (virial * (squares @ virial) / positive(virial @ virial) - squares) / 4


def _tilt_by_walls(
    survey: Survey, settings: Settings, gains: Sequence[float], bias: float
) -> Tensor:
    """The same for the walls, whose faces' many small errors may all move one parameter.

    A wall holds the gradient's mean away from zero, which gives its square a linear part. At a lone
    face where the rule is exact, that error stops growing once a step crosses the law. It is taken
    here at a step of ``4 * bias``, which is about the one that will be chosen.
    """
    gradients = whitened_gradients(survey.setup.target, settings, survey.gradients_in_plane())
    gradients = gradients.flatten(0, -2)
    pressure = gradients.mean(0)
    tilt = gradients @ pressure / 2
    if max(gains) == 1 and round(sum(wall.active_faces for wall in survey.walls)) == 1:
        tilt = tilt / (1 + 2 * bias * pressure.square().sum())
    for wall, setting, gain in zip(survey.walls, settings, gains, strict=True):
        if gain > 1:
            tilt = tilt + wall.strain(setting.metric) * (gain * setting.step / 4)
    return tilt - tilt.mean()


def _retreat(survey: Survey, settings: Settings, gains: Sequence[float]) -> tuple[float, float]:
    """The narrowing and the shift by which a rule that is not exact moves the law off the walls.

    A curved wall in many dimensions leaves no trace in the covariances of a few draws, so these are
    worked out from the force across each face.
    """
    narrowing = shift = 0.0
    for part, wall, setting, gain in zip(survey.parts, survey.walls, settings, gains, strict=True):
        if gain > 1 and wall.active_faces:
            x, gradients = (each[..., part.columns].flatten(0, -2) for each in survey.draws[:2])
            moves = gain * setting.step / 4 * wall.retreat(setting.metric, gradients)
            x, inverse = x - x.mean(0), (1 / x.var(0)).nan_to_num(0.0, 0.0)
            narrowing = max(narrowing, float((2 * (x * moves).mean(0) * inverse).abs().max()))
            shift = max(shift, float((moves.mean(0) * inverse.sqrt()).abs().max()))
    return narrowing, shift


def _in_parameters(part: Part, setting: Setting, draws: Draws) -> tuple[float, float]:
    """The widening and the shift of parameters that are stepped in other variables.

    To first order the mean of any y moves by ``E[y' gradient] / 2 - Cov(y, gradient^2) / 4``. A
    parameter's variance may lie in a steep tail of its logarithm, and the errors of ordered gaps
    add up in the later elements.
    """
    if (variables := part.variables) is None:
        return 0.0, 0.0
    u, gradients = (each[..., part.columns].reshape(-1, part.size) for each in draws[:2])
    drift = setting.step * setting.metric.apply(gradients)
    x, nudged = (variables.forward(each) for each in (u, u + _NUDGE * drift))

    def changes(y: Tensor, moved: Tensor) -> Tensor:
        return (moved - y) / (2 * _NUDGE) - (y - y.mean(0)) * gradients * drift / 4

    squares = [(each - x.mean(0)).square() for each in (x, nudged)]
    halves = [each.view(2, -1, part.size).mean(1) for each in (changes(*squares), squares[0])]
    widenings = (halves[0] / positive(halves[1])).nan_to_num(0.0) * (part.softplus_scales != 0)
    widening = widenings.gather(1, widenings.flip(0).argmax(1, keepdim=True)).mean()
    by_gap = changes(variables.distances(x), variables.distances(nudged)).mean(0, keepdim=True)
    shifts = variables.sums_of_gaps(by_gap).abs() / positive(x.std(0))
    return float(widening), float(shifts.max())


def _largest_shift(x: Tensor, tilt: Tensor, effective_draws: float) -> float:
    """The largest shift of a mean in sds, from a change of the log density at each draw.

    A shift that chance explains counts as zero.
    """
    largest = ((tilt @ x).abs() / positive(len(x) * x.square().sum(0)).sqrt()).max()
    by_chance = math.sqrt(2 * math.log(20 * x.shape[1]) / effective_draws) * tilt.std()
    return float(largest.where(largest > by_chance, 0.0))
