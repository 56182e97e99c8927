"""The model of a linear regression."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal
from torch.nn.functional import pad

from torch_srnl.constraints import Constraint
from torch_srnl.estimators.data import Data
from torch_srnl.estimators.laplace import inverse
from torch_srnl.estimators.model import (
    COLLINEAR,
    FEWEST_SPARE_ROWS,
    INTERCEPT_PRIOR,
    LARGEST_DENSE,
    OVERDISPERSION,
    PriorScale,
    RegressionModel,
)
from torch_srnl.estimators.rescaling import Conditional, Rescaling
from torch_srnl.kernels.functions import skew_project

_LEAST_NOISE = 1e-4
"""The floor of the noise's sd, in sds of y.

The prior falls off below it, which keeps an exact fit's posterior proper.
"""

_LARGEST_CONDITION = 1e12
"""The bound on the condition number of the posterior's precision. Far beyond it, a metric cannot
be factorised in float64."""

_HIGHEST_FLOOR = 1e-2
"""For the sake of the condition number, the noise's sd is raised to at most this many sds of y."""

_CLEAR_OF_FLOOR = 50
"""With residual squares of this many squared floors, the floor adds 1% to the noise's sd."""

_TYPICAL_NOISE = 0.5
"""With few rows the noise's sd has an exponential prior. This is its mean, in sds of y."""

_LEAST_FREEDOM = 0.5
"""Repeats that cut the residuals' variance to less than this share of what the distinct rows give
get a warning. The noise's sd is then 30% too small if they are copies."""

_FIRST_MOVES = 10
"""The number of rescaling moves that a funnel's chains make at their start."""

_START_PRIOR = 1e3
"""The widest prior under which the chains' starts are chosen."""


class GaussianModel(RegressionModel):
    """Gaussian noise, whose variance has a vague inverse-gamma prior if the rows can overrule it.

    The rows are reduced to a triangular matrix, so a step's cost does not depend on their number.
    """

    def __init__(
        self, data: Data, chains: int, fit_intercept: bool, prior_scale: PriorScale
    ) -> None:
        shares = data.weights / data.count
        mean = float(data.y[0] + shares @ (data.y - data.y[0]))  # exact if y is constant
        level = mean * fit_intercept
        super().__init__(
            data, 1, chains, fit_intercept, prior_scale, spread(data.y - level, shares)
        )
        self.level, self._root = level, data.triangular(level)
        self.log_noise_sd = nn.Parameter(self.scales.new_zeros(chains))
        self._rescaling: Rescaling | None = None
        self.few_rows = data.count < self.size + FEWEST_SPARE_ROWS
        self.has_funnel = data.count < 2 * self.size + FEWEST_SPARE_ROWS
        self._floor, self._count = _LEAST_NOISE * self.unit, data.count
        if data.rows < data.count and data.rows * (1 - _LEAST_FREEDOM) < self.size:
            self._check_repeats()
        self._raise_floor()

    def evaluate(self) -> Tensor:
        coef = self.coef[0]
        losses = self._likelihood_and_noise_loss(
            self._squares(coef, self.intercept), self.log_noise_sd
        )
        losses = losses + self.prior(coef.unsqueeze(1))
        losses.sum().backward()
        return losses.detach()

    def priors(self) -> dict[str, Distribution]:
        return super().priors() | {"log_noise_sd": self._noise_reference_prior()}

    def log_likelihood(self, **points: Tensor) -> Tensor:
        coef, log_sd = points["coef.0"], points["log_noise_sd"]
        squares = self._squares(coef, points.get("intercept", torch.zeros_like(coef[:, :1])))
        return -self._likelihood_and_noise_loss(
            squares, log_sd
        ) - self._noise_reference_prior().log_prob(log_sd)

    def _noise_reference_prior(self) -> Distribution:
        """The prior of the noise's log sd in a tempered run.

        The true prior is vague, and would need a long ladder. `log_likelihood` divides this one
        out, and holds the true one.
        """
        return Normal(self.scales.new_tensor(math.log(_TYPICAL_NOISE * self.unit)), 1.0, False)

    def scores(self) -> dict[str, Tensor]:
        return {"mse": self._squares(self.coef[0], self.intercept) / self._count}

    @torch.no_grad()
    def start(self, constraint: Constraint | None, generator: torch.Generator) -> None:
        """Start about a ridge fit, as a noise scale that starts far too large is slow to shrink."""
        precisions = self.precisions.maximum((_START_PRIOR * self.scales) ** -2)
        law = Conditional(self._root[:, :-2], self._root[:, -1], precisions.rsqrt(), constraint)
        white = torch.empty_like(self.coef[0]).normal_(generator=generator)
        noise_sd = self.log_noise_sd.new_full((1, 1), _TYPICAL_NOISE * self.unit)
        self.intercept.fill_(self.level)
        for _ in range(0 if self.few_rows else 2):
            noise_sd = self._noise_sd(law.draw(0 * white[:1], noise_sd))[:1, None]
        start = law.draw(white * (1 if self.few_rows else OVERDISPERSION), noise_sd)
        if constraint is not None and self.size <= LARGEST_DENSE:
            design = self._root[:, :-2] / noise_sd
            start = skew_project(
                start, constraint, 0.0, inverse(design.mT @ design + precisions.diag())
            )
        self.coef[0].copy_(start if constraint is None else constraint.project(start))
        self.log_noise_sd.copy_(self._noise_sd(self.coef[0]).log())
        if self.has_funnel:
            self._rescaling = Rescaling(law, self._loss_at, constraint, generator)
            for _ in range(_FIRST_MOVES):
                self.between_steps()

    @contextmanager
    def tuning(self) -> Iterator[None]:
        """With few rows, raise the noise's floor to the chains' median while the sampler is tuned.

        That closes the funnel's neck. A step that suited the neck would be too short elsewhere.
        """
        floor = self._floor
        if self.few_rows:
            with torch.no_grad():
                self._floor = max(floor, float(self.log_noise_sd.median().exp()))
                self.log_noise_sd.clamp_(min=math.log(self._floor))
        try:
            yield
        finally:
            self._floor = floor

    @torch.no_grad()
    def between_steps(self) -> None:
        if self._rescaling is not None:
            offset = (self.intercept - self.level) / self.log_noise_sd.exp().unsqueeze(-1)
            coef, log_sd = self._rescaling.step(self.coef[0], self.log_noise_sd, offset)
            self.coef[0].copy_(coef)
            self.log_noise_sd.copy_(log_sd)
            self.intercept.copy_(self.level + offset * log_sd.exp().unsqueeze(-1))

    def _check_repeats(self) -> None:
        """Check repeats in a table with few distinct rows to spare.

        A copied row counts as a new residual although the fit has already used it, so the noise
        comes out too small. Rows with equal features and different y are true replicates.
        """
        rows, count = self.data.rows, self.data.count
        rank = int(torch.linalg.matrix_rank(self._design(), rtol=COLLINEAR))
        if rank == rows:
            return self._weigh_repeats()
        freedom = (1 - rank / rows) / (1 - rank / count)
        if freedom < _LEAST_FREEDOM and len(self.data.take(slice(None)).unique(dim=0)) == rows:
            warnings.warn(
                f"the coefficients leave only {rows - rank} of the {rows} distinct rows to measure "
                "the noise, and their repeats all agree. If those are copies, as in a bootstrap "
                f"sample, the noise's sd and the intervals are about {freedom**-0.5:.2g} times too "
                "small: give each row once, or scale the weights to a mean of 1",
                stacklevel=4,
            )

    def _design(self) -> Tensor:
        """The reduced features and the intercept's ones, for coefficients of a typical size."""
        scales = pad(self.scales, (0, 1), value=self.unit)
        return (self._root[:, :-1] * scales)[:, : self.size]

    def _raise_floor(self) -> None:
        """Keep the posterior's condition number within float64, and say if the floor matters.

        In an exact fit of collinear columns, the rows pin some directions ever more tightly while
        the others stay as wide as the prior.
        """
        axes, values, _ = torch.linalg.svd(self._design(), full_matrices=False)
        smallest = values[-1] if len(values) == self.size else 0.0
        variances = 1 / (self.precisions * self.scales**2)
        widest = variances.nan_to_num(posinf=INTERCEPT_PRIOR**2).max()
        least_variance = float((values[0] ** 2 / _LARGEST_CONDITION - smallest**2) * widest)
        least_variance = min(least_variance, (_HIGHEST_FLOOR * self.unit) ** 2)
        y, axes = self._root[:, -1], axes[:, values > COLLINEAR * values[0]]
        squares = float((y - axes @ (y @ axes)).square().sum())
        self._floor = math.sqrt(max(self._floor**2, self._count * least_variance - squares))
        if squares < _CLEAR_OF_FLOOR * self._floor**2 and not self.few_rows:
            least = self._floor / math.sqrt(self._count) / self.unit
            self.notes.append(
                "the features can fit y almost exactly. The prior holds the noise's sd above "
                f"about {least:.1g} sds of y, and it may be smaller"
            )

    def _weigh_repeats(self) -> None:
        """Decide what repeats mean, when their agreement is the only evidence about the noise.

        Many of them show that there is none. A few are more likely copies, as in a bootstrap
        sample of a wide table, so the weights are scaled to add up to the distinct rows.
        """
        rows = self.data.rows
        if self.few_rows:
            self._root, self._count = self._root * math.sqrt(rows / self._count), rows
            self.notes.append(
                f"the coefficients can fit any {rows} distinct rows exactly, so the few repeats "
                f"are taken for copies, and the table counts as {rows} rows"
            )
        else:
            warnings.warn(
                f"the coefficients can fit any {rows} distinct rows exactly, and their repeats all "
                "agree, so the fit finds no noise. If the rows are copies or averages, give the "
                "original observations instead, or scale the weights to a mean of 1",
                stacklevel=5,
            )

    def _loss_at(self, coef: Tensor, log_sd: Tensor, offset: Tensor) -> Tensor:
        """The loss, with the intercept given as its offset from the level in sds of the noise."""
        shift = offset * log_sd.exp().unsqueeze(-1)
        prior = coef.square() @ self.precisions + (shift[:, 0] / (INTERCEPT_PRIOR * self.unit)) ** 2
        jacobian = log_sd * self.intercept.requires_grad
        return (
            self._likelihood_and_noise_loss(self._squares(coef, self.level + shift), log_sd)
            + prior / 2
            - jacobian
        )

    def _squares(self, coef: Tensor, intercept: Tensor) -> Tensor:
        weights = pad(torch.cat([coef, intercept - self.level], 1), (0, 1), value=-1.0)
        return (weights @ self._root.mT).square().sum(-1)

    def _likelihood_and_noise_loss(self, squares: Tensor, log_sd: Tensor) -> Tensor:
        """The negative log of the likelihood and of the noise's prior, from the residual
        squares."""
        fit = (squares + self._floor**2) * (-2 * log_sd).exp() / 2
        if self.few_rows:
            return fit + (self._count - 1) * log_sd + log_sd.exp() / (_TYPICAL_NOISE * self.unit)
        return fit + (self._count + 1) * log_sd

    def _noise_sd(self, coef: Tensor) -> Tensor:
        squares = self._squares(coef, self.intercept[: len(coef)])
        return ((squares + self._floor**2) / self._count).sqrt()


def spread(offsets: Tensor, shares: Tensor) -> float:
    """The unit of y in which the priors are stated."""
    return float(shares @ offsets.square()) ** 0.5 or 1.0
