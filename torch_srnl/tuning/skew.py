"""The skew J for a known precision matrix: soft directions share the rates of stiff ones.

A J is fitted only if D is kept or diagonal, and only for a group that is one vector of up to
``dense_limit`` parameters.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_srnl.core.tensors import dot
from torch_srnl.skew import as_skew
from torch_srnl.tuning.linear_chain import LinearChain
from torch_srnl.tuning.metric import cost_over_diagonal
from torch_srnl.tuning.settings import Setting, Settings, TuningOptions
from torch_srnl.tuning.subspaces import complement, eye, plane_basis, plane_normals
from torch_srnl.tuning.survey import Survey

_BUDGETS = (1.03, 1.1, 1.25, 1.6)
"""The factors by which a skew may shorten the step. Each is tried."""

_OVER_CRITICAL = 0.7
"""The strongest coupling of a pair, as a share of the gap between its curvatures. A half damps it
critically, and more gains little."""

_WORTH_COUPLING = 1.1
"""The least ratio of a pair's curvatures at which it is coupled."""

_WORTHWHILE = 1.1
"""The least factor by which a stronger skew must cut the autocorrelation time."""

_POWER_STEPS = 10
"""The steps of the power method, for the norm of a J that is too large to write out."""


class SkewModel:
    """Works out what a J does on the Gaussian that a survey has fitted to each small part.

    Args:
        noise: the variance of the batches' noise over the curvature.
    """

    def __init__(self, survey: Survey, options: TuningOptions, noise: float) -> None:
        self._survey, self._options, self._noise = survey, options, noise

    def share_of_step(self, settings: Settings) -> float:
        """The share of the step with no J that these settings can take at the same bias."""
        shares = [1.0]
        for index, setting in enumerate(settings):
            if as_skew(setting.skew).bound and index in self._precisions:
                plain, turned = (
                    self._chain(index, each) for each in (replace(setting, skew=0.0), setting)
                )
                shares.append(
                    turned.largest_step(self._options.bias) / plain.largest_step(self._options.bias)
                )
            elif as_skew(setting.skew).bound:
                shares.append(1 / (1 + self._squared_turning(index, setting)))
        return min(shares)

    def with_fitted_skews(self, settings: Settings, least_share: float) -> tuple[Settings, float]:
        """The settings with the J that mixes best at equal bias, and its `share_of_step`.

        A full D leaves nothing for a J to gain. A positive ``least_share`` means that the step is
        kept as it is, which a J may not make too long.
        """
        if self._options.preconditioner == "full" or not self._precisions:
            return settings, 1.0
        survey = self._survey
        cost = max(
            cost_over_diagonal(survey.parts[index], survey.walls[index].active_faces)
            for index in self._precisions
        )
        longest = min(
            self._chain(k, settings[k]).largest_step(self._options.bias) for k in self._precisions
        )
        best, best_share = settings, 1.0
        least_time = self._time(settings, longest * (least_share or 1.0)) / max(cost, 1.0)
        for budget in _BUDGETS:
            turned = [
                replace(each, skew=self._paired(index, each, budget))
                if index in self._precisions
                else each
                for index, each in enumerate(settings)
            ]
            share = self.share_of_step(turned)
            time = self._time(turned, longest * (least_share or share))
            if share >= least_share and _WORTHWHILE * time < least_time:
                best, best_share, least_time = turned, share, time
        return best, best_share

    def autocorrelation_time(self, settings: Settings) -> float:
        """The predicted autocorrelation time in steps; NaN unless the target is one small part.

        Momentum speeds a coordinate up by the noise's gain, but its square waits for friction.
        """
        if len(settings) > 1 or not self._precisions:
            return math.nan
        time, gain = self._time(settings, 1.0), self._survey.setup.slots[0].dynamics.noise_gain
        return max(time / gain, (time / gain + gain) / 2)

    @cached_property
    def _precisions(self) -> dict[int, Tensor]:
        """Each small part's precision along the columns of its `plane_basis`, by its index."""
        found = {}
        for index, covariance in self._survey.felt_covariances.items():
            basis = plane_basis(self._survey.parts[index])
            found[index] = torch.linalg.inv(basis.mT @ covariance @ basis)
        return found

    def _chain(self, index: int, setting: Setting) -> LinearChain:
        part, precision = self._survey.parts[index], self._precisions[index]
        skew, axes, basis = as_skew(setting.skew), eye(part.size), plane_basis(part)
        point = self._point(index)
        turning = skew.matrix(axes) if skew.constant else skew.at(point).matrix(point)[0]
        mobility = setting.step * basis.mT @ (setting.metric.apply(axes) + turning) @ basis
        return LinearChain(precision, mobility, self._noise * precision)

    def _time(self, settings: Settings, factor: float) -> float:
        return max(
            self._chain(k, settings[k]).autocorrelation_time(factor) for k in self._precisions
        )

    def _paired(self, index: int, setting: Setting, budget: float) -> Tensor | float:
        """Pair the directions that no active face blocks, where D is the identity."""
        part = self._survey.parts[index]
        root = setting.metric.colour(eye(part.size)).mT
        blocked = torch.cat([self._survey.walls[index].active_normals(), plane_normals(part)])
        free = root @ complement(normalize(blocked @ root, dim=-1))
        if free.shape[1] < 2:
            return 0.0
        within = plane_basis(part).mT @ free
        skew = free @ paired_skew(within.mT @ self._precisions[index] @ within, budget) @ free.mT
        return (skew - skew.mT) / 2 if skew.any() else 0.0

    def _squared_turning(self, index: int, setting: Setting) -> float:
        """The squared norm of J where D is the identity, by the power method."""
        point, metric = self._point(index), setting.metric
        skew = as_skew(setting.skew)
        skew = skew if skew.constant else skew.at(point)
        vector = torch.arange(point.numel(), dtype=point.dtype, device="cpu").square().cos()[None]
        for _ in range(_POWER_STEPS):
            vector = metric.whiten(skew.apply(metric.solve(metric.colour(normalize(vector)))))
        return float(dot(vector, vector))

    def _point(self, index: int) -> Tensor:
        """One vector of the part, at which a J that depends on the state is taken."""
        part = self._survey.parts[index]
        return self._survey.draws.positions[1, :1, -1, part.columns][:, : part.size]


def paired_skew(precision: Tensor, budget: float) -> Tensor:
    """Couple the k-th stiffest direction with the k-th softest, so that they share their rates.

    A pair with curvatures h and s, coupled at the rate c, limits the step as a lone curvature of
    ``h + 2 c^2 / (h + s)`` would. Each is given the rate at which that is ``budget`` times the
    largest curvature, but not much more than the ``(h - s) / 2`` that damps it critically.
    """
    curvatures, directions = torch.linalg.eigh(precision)
    pairs = len(curvatures) // 2
    soft, stiff = curvatures[:pairs], curvatures.flip(0)[:pairs]
    affordable = ((budget * stiff[0] - stiff) * (stiff + soft) / 2).sqrt()
    rate = affordable.minimum(_OVER_CRITICAL * (stiff - soft))
    strength = rate * (stiff > _WORTH_COUPLING * soft) / (stiff * soft).sqrt()
    coupling = directions[:, :pairs] * strength @ directions.flip(1)[:, :pairs].mT
    return coupling - coupling.mT
