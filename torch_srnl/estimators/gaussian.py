"""The model of a linear regression."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_srnl.constraints import Constraint
from torch_srnl.estimators.data import Data
from torch_srnl.estimators.laplace import inverse
from torch_srnl.estimators.model import INTERCEPT_PRIOR, LARGEST_DENSE, OVERDISPERSION, Model
from torch_srnl.estimators.rescaling import Conditional, Rescaling
from torch_srnl.kernels.functions import skew_project

_LEAST_NOISE = 1e-4
"""In sds of y. The prior falls off below it, which keeps an exact fit's posterior proper."""

FEWEST_SPARE_ROWS = 10
"""With fewer rows than this beyond the coefficients, the data say little about the noise."""

_TYPICAL_NOISE = 0.5
"""The mean of the exponential prior that its sd then gets, in sds of y."""

_FIRST_MOVES = 10

_START_PRIOR = 1e3
"""The widest prior under which the chains' starts are chosen."""


class GaussianModel(Model):
    """Gaussian noise, whose variance has a vague inverse-gamma prior if the rows can overrule it.

    The rows are reduced to a triangular matrix, so a step's cost does not depend on their number.
    """

    def __init__(
        self, data: Data, chains: int, fit_intercept: bool, prior_scale: float | None
    ) -> None:
        shares = data.weights / data.weights.sum()
        level = (
            float(data.y[0] + shares @ (data.y - data.y[0])) * fit_intercept
        )  # exact if constant
        super().__init__(
            data, 1, chains, fit_intercept, prior_scale, spread(data.y - level, shares)
        )
        self.level, self._root = level, _triangular(data, level)
        self.log_noise_sd = nn.Parameter(self.scales.new_zeros(chains))
        self._rescaling: Rescaling | None = None
        self.few_rows = data.rows < self.size + FEWEST_SPARE_ROWS
        self.has_funnel = data.rows < 2 * self.size + FEWEST_SPARE_ROWS
        self._floor = _LEAST_NOISE * self.unit
        # A repeated row is no evidence of an exact fit, so among few rows it counts once.
        self._count = data.rows if self.few_rows else float(data.weights.sum())

    def evaluate(self) -> Tensor:
        coef = self.coef[0]
        losses = self._misfit(self._squares(coef, self.intercept), self.log_noise_sd)
        losses = losses + self.prior(coef.unsqueeze(1))
        losses.sum().backward()
        return losses.detach()

    def scores(self) -> dict[str, Tensor]:
        return {"mse": self._squares(self.coef[0], self.intercept) / self.data.weights.sum()}

    @torch.no_grad()
    def start(self, constraint: Constraint | None, generator: torch.Generator) -> None:
        """About a ridge fit, as a noise scale that starts far too large is slow to shrink."""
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
        """With the funnel's neck closed: a step that suited it would be too short elsewhere."""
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

    def _loss_at(self, coef: Tensor, log_sd: Tensor, offset: Tensor) -> Tensor:
        """With the intercept given as its offset from the level, in sds of the noise."""
        shift = offset * log_sd.exp().unsqueeze(-1)
        prior = coef.square() @ self.precisions + (shift[:, 0] / (INTERCEPT_PRIOR * self.unit)) ** 2
        jacobian = log_sd * self.intercept.requires_grad
        return self._misfit(self._squares(coef, self.level + shift), log_sd) + prior / 2 - jacobian

    def _squares(self, coef: Tensor, intercept: Tensor) -> Tensor:
        weights = pad(torch.cat([coef, intercept - self.level], 1), (0, 1), value=-1.0)
        return (weights @ self._root.mT).square().sum(-1)

    def _misfit(self, squares: Tensor, log_sd: Tensor) -> Tensor:
        """With the noise's prior."""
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


def _triangular(data: Data, level: float) -> Tensor:
    """The R of ``[X, 1, y - level]`` with weighted rows, which keeps all their sums of squares."""
    root = data.weights.new_zeros(0, data.width + 2)
    for rows in data.blocks():
        y = data.y[rows, None] - level
        block = torch.cat([data.take(rows), torch.ones_like(y), y], 1)
        root = torch.cat([root, block * data.weights[rows, None].sqrt()])
        root = torch.linalg.qr(root, mode="r").R if len(root) > root.shape[1] else root
    return root
