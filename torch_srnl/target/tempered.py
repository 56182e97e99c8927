"""A target whose prior and likelihood are kept apart, so that the likelihood can be tempered."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.precision import narrowed
from torch_srnl.target.density import Evaluation, Target, Term, TermFunction
from torch_srnl.target.layout import Part
from torch_srnl.target.redraw import PriorDraws


class Terms(NamedTuple):
    """The prior's part of the energy, which has the Jacobian, and the likelihood's."""

    prior: Evaluation
    likelihood: Evaluation

    @property
    def losses(self) -> np.ndarray:
        """Minus the log likelihood, ``(B,)``. It is plus infinity wherever it is not finite."""
        assert self.likelihood.loss is not None
        losses = self.likelihood.loss.numpy()[:, 0]
        return np.where(np.isfinite(losses), losses, math.inf)

    def tempered(self, betas: np.ndarray) -> Evaluation:
        """The evaluation of ``prior * likelihood^beta``, with a beta for each vector.

        Where beta is 0 it is the prior's, even if the likelihood is not finite.
        """
        prior, likelihood = self
        assert prior.energy is not None
        weights = torch.from_numpy(betas).unsqueeze(-1)
        own = narrowed(weights, prior.gradient)
        gradient = prior.gradient.addcmul(own, likelihood.gradient.where(own > 0, 0.0))
        added = torch.from_numpy(betas * np.where(betas > 0, self.losses, 0.0)).unsqueeze(-1)
        return Evaluation(gradient, likelihood.loss, prior.energy + added)

    def where(self, chosen: Tensor, other: Terms) -> Terms:
        """These for the vectors that are flagged, ``(B, 1)``, and the others for the rest."""
        pairs = zip(self, other, strict=True)
        return Terms(*(ours.where(chosen, theirs) for ours, theirs in pairs))

    def take(self, rows: Tensor) -> Terms:
        """The terms of the vectors with these indices."""
        picked = ([None if v is None else v[rows.to(v.device)] for v in term] for term in self)
        return Terms(*map(Evaluation._make, picked))


class TemperedTarget:
    """Evaluates a target's prior and likelihood separately, as `Terms`.

    The target must have the default `Weights`, and a likelihood that never raises.

    Attributes:
        whole: that target.
        prior_draws: gives exact draws of some of the prior's columns; None if there are none.
    """

    def __init__(self, whole: Target, prior_draws: PriorDraws | None = None) -> None:
        self.whole, self.prior_draws = whole, prior_draws
        self._prior = Target(whole.parts, whole.prior or _uniform(whole), with_energy=True)

    def __call__(self, u: Tensor) -> Terms:
        whole = self.whole
        points, gradients = whole.points(u), []
        term = whole.likelihood(points)
        for part, x, gradient in zip(whole.parts, points, term.gradients, strict=True):
            if part.variables is not None:
                gradient = part.variables.pull_back(part.take(u), x, gradient, 0.0)
            gradients.append(gradient if part.plane is None else part.plane.without_fixed(gradient))
        return Terms(self._prior.at(u, points), Evaluation(whole.join(gradients), term.value))

    def with_parts(self, parts: Sequence[Part]) -> TemperedTarget:
        return TemperedTarget(self.whole.with_parts(parts), self.prior_draws)


def _uniform(target: Target) -> TermFunction:
    def term(points: Sequence[Tensor]) -> Term:
        chains = len(points[0]) // target.parts[0].rows
        value = torch.zeros(chains, 1, dtype=torch.float64, device="cpu")
        return Term([torch.zeros_like(x) for x in points], value)

    return term
