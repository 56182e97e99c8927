"""The model of a logistic regression."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_srnl.constraints import Constraint, Product
from torch_srnl.estimators.data import Data
from torch_srnl.estimators.laplace import Laplace, find_mode
from torch_srnl.estimators.model import (
    INTERCEPT_PRIOR,
    LARGEST_DENSE,
    OVERDISPERSION,
    PriorScale,
    RegressionModel,
)

_START_SD = 0.5
"""The sd of the linear predictor at the starts of a model that is too large for Newton's method."""

_START_PRIOR = 10.0
"""The widest prior under which a mode is sought. Separable classes have none under a flat one."""

_ROWS_SCORED = 20_000
"""The most rows on which the scores for TensorBoard are worked out."""

_OVERFLOW = 700.0
"""The exponential of a larger logit is near the end of float64."""


class CategoricalModel(RegressionModel):
    """Each output is the log odds of one class against the first.

    Attributes:
        laplace: over each output's coefficients and intercept, once `start` has found it.
    """

    laplace: Laplace | None = None

    def __init__(
        self, data: Data, classes: int, chains: int, fit_intercept: bool, prior_scale: PriorScale
    ) -> None:
        super().__init__(data, classes - 1, chains, fit_intercept, prior_scale)
        weighted = one_hot(data.y, classes)[:, 1:].mT * data.weights
        width = data.width + fit_intercept
        self._totals = data.totals(weighted)[:, :width]
        self._all_precisions = pad(self.precisions, (0, 1), value=INTERCEPT_PRIOR**-2)[:width]

    @torch.no_grad()
    def evaluate(self) -> Tensor:
        """Each chain's loss, with gradients in closed form, which is quicker than autograd."""
        coef, weights = self.stacked(), self.data.weights
        points = self.joined(coef)
        logits = self.data.times(coef.flatten(0, 1), self.intercept.view(-1, 1))
        normalisers, probabilities = _normalised(logits.unflatten(0, coef.shape[:2]), weights)
        expected = self.data.totals(probabilities.mul_(weights).flatten(0, 1))[
            :, : points.shape[-1]
        ]
        prior_gradients = self._all_precisions * points
        self._set_gradients(expected.view_as(points) + prior_gradients - self._totals)
        return normalisers + (points * (prior_gradients / 2 - self._totals)).sum((1, 2))

    @torch.no_grad()
    def evaluate_roughly(self) -> Tensor:
        """`evaluate` to second order about the mode, at no cost in the rows."""
        assert self.laplace is not None
        points = self.joined(self.stacked())
        offsets = points.flatten(1) - self.laplace.mode
        change = offsets @ self.laplace.hessian
        self._set_gradients((self.laplace.gradient + change).view_as(points))
        return ((self.laplace.gradient + change / 2) * offsets).sum(-1)

    def on_rows(self, rows: Tensor, weights: Tensor) -> Tensor:
        """The losses, whose part that is not linear comes from some weighted rows alone."""
        coef = self.stacked()
        points = self.joined(coef)
        normalisers = _log_normaliser(points @ self._with_ones(rows).mT)
        return normalisers @ weights - self._label_terms(points) + self.prior(coef)

    def log_likelihood(self, **points: Tensor) -> Tensor:
        joined = torch.stack([points[f"coef.{k}"] for k in range(len(self.coef))], 1)
        if "intercept" in points:
            joined = torch.cat([joined, points["intercept"].unsqueeze(-1)], -1)
        # The gradient is in closed form, since autograd would keep every point's logits.
        fixed, weights = joined.detach(), self.data.weights
        normalisers, expected = fixed.new_zeros(len(fixed)), torch.zeros_like(fixed)
        for rows in self.data.blocks(math.ceil(fixed[..., 0].numel() / self.data.width)):
            design = self._with_ones(rows)
            own, probabilities = _normalised(fixed @ design.mT, weights[rows])
            normalisers, expected = (
                normalisers + own,
                expected + probabilities * weights[rows] @ design,
            )
        return self._label_terms(joined) - normalisers - ((joined - fixed) * expected).sum((1, 2))

    def scores(self) -> dict[str, Tensor]:
        rows = slice(min(_ROWS_SCORED, next(self.data.blocks()).stop))  # they are in no order
        labels, shares = self.data.y[rows], self.data.weights[rows] / self.data.weights[rows].sum()
        probabilities = _probabilities(self.joined(self.stacked()) @ self._with_ones(rows).mT)
        squares = (probabilities - one_hot(labels, probabilities.shape[1]).mT).square().sum(
            1
        ) @ shares
        accuracy = (probabilities.max(1).indices == labels).double() @ shares
        return {"accuracy": accuracy, "mse": squares / (2 if probabilities.shape[1] == 2 else 1)}

    @torch.no_grad()
    def start(self, constraint: Constraint | None, generator: torch.Generator) -> None:
        """Scatter the chains about the mode in the set or, in a large model, about zero."""
        white = torch.empty_like(self.joined(self.stacked())).normal_(generator=generator)
        if self.size > LARGEST_DENSE:
            scales = pad(self.scales, (0, white.shape[-1] - self.data.width))
            self.assign(_START_SD * scales * white / self.data.width**0.5)
            for coef in self.coef:
                coef.copy_(coef if constraint is None else constraint.project(coef))
            return
        factors = [(constraint, self.data.width), *[(None, 1)] * self.intercept.requires_grad]
        region = None if constraint is None else Product(*factors * len(self.coef))
        self.laplace = find_mode(self._loss_at, self._derivatives, region, 0 * white[0].flatten())
        self.assign(self.laplace.draw(OVERDISPERSION * white.flatten(1)).view_as(white))

    def joined(self, coef: Tensor) -> Tensor:
        """Each output's coefficients, followed by its intercept if there is one."""
        if not self.intercept.requires_grad:
            return coef
        return torch.cat([coef, self.intercept.unsqueeze(-1)], -1)

    @torch.no_grad()
    def assign(self, points: Tensor) -> None:
        """Undo `joined`."""
        for coef, values in zip(self.coef, points.unbind(-2), strict=True):
            coef.copy_(values[..., : self.data.width])
        if self.intercept.requires_grad:
            self.intercept.copy_(points[..., -1])

    def leverages(self) -> Tensor:
        """How much each row's gradient varies over the posterior, in the posterior's own metric."""
        assert self.laplace is not None
        mode, found = self.laplace.mode.view(len(self.coef), -1), []
        blocks = self.laplace.covariance.view(*mode.shape, *mode.shape).diagonal(dim1=0, dim2=2)
        for rows in self.data.blocks(len(mode)):
            design = self._with_ones(rows)
            variances = (design @ blocks.movedim(-1, 0) * design).sum(-1)
            probabilities = _probabilities(mode @ design.mT)[1:]
            # The curvature grows by up to a factor e for each unit that the logit moves.
            curvatures = (
                (probabilities * (1 - probabilities) * variances.exp())
                .nan_to_num(1.0)
                .clamp_max(0.25)
            )
            found.append((curvatures * variances).sum(0))
        return torch.cat(found) * self.data.weights

    def _set_gradients(self, gradients: Tensor) -> None:
        """Give the parameters their gradients, from those laid out as in `joined`."""
        for output, coef in enumerate(self.coef):
            coef.grad = gradients[:, output, : self.data.width].contiguous()
        if self.intercept.requires_grad:
            self.intercept.grad = gradients[..., -1].contiguous()

    def _with_ones(self, rows: Tensor | slice) -> Tensor:
        return pad(self.data.take(rows), (0, int(self.intercept.requires_grad)), value=1.0)

    def _label_terms(self, points: Tensor) -> Tensor:
        return (points * self._totals).sum((-2, -1))

    def _start_precisions(self) -> Tensor:
        least = pad((_START_PRIOR * self.scales) ** -2, (0, int(self.intercept.requires_grad)))
        return self._all_precisions.maximum(least).repeat(len(self.coef))

    def _loss_at(self, x: Tensor) -> float:
        point, weights = x.view(len(self.coef), -1), self.data.weights
        blocks = self.data.blocks()
        total = sum(_log_normaliser(point @ self._with_ones(r).mT) @ weights[r] for r in blocks)
        return float(total - self._label_terms(point) + x.square() @ self._start_precisions() / 2)

    def _derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        point, precisions = x.view(len(self.coef), -1), self._start_precisions()
        gradient, hessian = precisions * x - self._totals.flatten(), precisions.diag()
        for rows in self.data.blocks(len(point)):
            design, weights = self._with_ones(rows), self.data.weights[rows]
            spread = _probabilities(point @ design.mT)[1:].unsqueeze(-1) * design
            flat = spread.movedim(0, 1).flatten(1)
            gradient += weights @ flat
            hessian += torch.block_diag(*(spread.mT * weights) @ design) - flat.mT * weights @ flat
        return gradient, (hessian + hessian.mT) / 2


def _normalised(logits: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted sum of `_log_normaliser`, and the probabilities, which overwrite the logits."""
    if logits.amax() > _OVERFLOW:
        return _log_normaliser(logits) @ weights, _probabilities(logits)[:, 1:].contiguous()
    odds = logits.exp_()
    sums = (odds if odds.shape[1] == 1 else odds.sum(1, keepdim=True)) + 1
    odds.div_(sums)
    return sums.log_()[:, 0] @ weights, odds


def _log_normaliser(logits: Tensor) -> Tensor:
    """The log of softmax's denominator, from logits ``(..., output, row)`` to ``(..., row)``."""
    return -pad(logits, (0, 0, 1, 0)).log_softmax(-2)[..., 0, :]


def _probabilities(logits: Tensor) -> Tensor:
    return pad(logits, (0, 0, 1, 0)).softmax(-2)
