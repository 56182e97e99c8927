"""The generalised linear models behind the estimators, as modules that hold several chains."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from torch_srnl.constraints import Constraint
from torch_srnl.core.tensors import identity

_INTERCEPT_PRIOR = 10.0
"""Its sd, in typical changes of the linear predictor: wide enough to leave it to the data."""

_LEAST_NOISE = 1e-4
"""The scale of the noise's prior, in the same units. It keeps an exact fit's posterior proper."""

_START_SD = 0.5
"""The sd of the linear predictor at the chains' starts, in the same units."""

_START_RIDGE, _OVERDISPERSION = 1e-8, 2.0
"""A regression starts this many standard errors about a fit whose ridge only makes it unique."""


class Draws(NamedTuple):
    """The posterior draws of a linear model."""

    coef: np.ndarray
    """``(chain, draw, output, feature)``."""

    intercept: np.ndarray
    """``(chain, draw, output)``."""

    noise_sd: np.ndarray | None
    """``(chain, draw)``, for a regression."""

    @classmethod
    def of(cls, samples: Mapping[str, Tensor]) -> Draws:
        """From samples of a `Model`, whose intercept is that at the features' centre."""
        outputs = sum(name.startswith("coef.") for name in samples)
        coef = torch.stack([samples[f"coef.{k}"] for k in range(outputs)], 2)
        intercept = samples["intercept"] - (coef * samples["center"].unsqueeze(2)).sum(-1)
        noise = samples["log_noise_sd"].exp().numpy() if "log_noise_sd" in samples else None
        return cls(coef.numpy(), intercept.numpy(), noise)


class Model(nn.Module):
    """Coefficients and intercepts for centred features, with independent Gaussian priors."""

    center: Tensor

    def __init__(
        self,
        features: Tensor,
        outputs: int,
        chains: int,
        fit_intercept: bool,
        prior_scale: float | None,
        unit: float = 1.0,
    ) -> None:
        """``unit`` is the size of a typical change of the linear predictor."""
        super().__init__()
        self.register_buffer("center", features.mean(0) * fit_intercept)
        self.features, self.unit, self.level = features - self.center, unit, 0.0
        low, high = features.aminmax(dim=0)
        two_valued = ((features == low) | (features == high)).all(0)
        feature_sizes = torch.where(two_valued, high - low, features.std(0, correction=0))
        self.scales = unit / feature_sizes.where(feature_sizes > 0, 1.0)
        self.precisions = (self.scales * (math.inf if prior_scale is None else prior_scale)) ** -2
        self.coef = nn.ParameterList(features.new_zeros(chains, len(low)) for _ in range(outputs))
        self.intercept = nn.Parameter(
            features.new_zeros(chains, outputs), requires_grad=fit_intercept
        )

    def forward(self) -> Tensor:
        """The negative log posterior, summed over the chains."""
        coef = torch.stack(list(self.coef), 1)
        intercept = (self.intercept - self.level) / (_INTERCEPT_PRIOR * self.unit)
        return (
            self.misfit(coef) + ((self.precisions * coef**2).sum() + intercept.square().sum()) / 2
        )

    def misfit(self, coef: Tensor) -> Tensor:
        """The negative log likelihood of coefficients ``(chain, output, feature)``."""
        raise NotImplementedError

    def scores(self) -> dict[str, Tensor]:
        """Each chain's fit to the training rows."""
        raise NotImplementedError

    @torch.no_grad()
    def start(self, constraint: Constraint | None, generator: torch.Generator) -> None:
        """Give the chains different starts inside the set."""
        for coef in self.coef:
            start = self._draw_start(torch.empty_like(coef).normal_(generator=generator))
            coef.copy_(start if constraint is None else constraint.project(start))

    def _draw_start(self, white: Tensor) -> Tensor:
        return _START_SD * self.scales * white / len(self.scales) ** 0.5


class LogisticModel(Model):
    """Each output is the log odds of one class against the first."""

    def __init__(
        self,
        features: Tensor,
        labels: Tensor,
        chains: int,
        fit_intercept: bool,
        prior_scale: float | None,
    ) -> None:
        super().__init__(features, int(labels.max()), chains, fit_intercept, prior_scale)
        self.labels = labels
        indicators = nn.functional.one_hot(labels)[:, 1:].to(features)
        self.counts, self.totals = indicators.sum(0), indicators.mT @ self.features

    def _logits(self, coef: Tensor) -> Tensor:
        flat = torch.addmm(self.intercept.reshape(-1, 1), coef.flatten(0, 1), self.features.mT)
        return flat.unflatten(0, coef.shape[:2])

    def misfit(self, coef: Tensor) -> Tensor:
        logits = self._logits(coef)
        normaliser = (
            softplus(logits) if logits.shape[1] == 1 else pad(logits, (0, 0, 1, 0)).logsumexp(1)
        )
        return normaliser.sum() - (coef * self.totals).sum() - (self.intercept * self.counts).sum()

    def scores(self) -> dict[str, Tensor]:
        chances = pad(self._logits(torch.stack(list(self.coef), 1)), (0, 0, 1, 0)).softmax(1)
        squares = (chances - nn.functional.one_hot(self.labels).mT).square().sum(1).mean(-1)
        accuracy = (chances.argmax(1) == self.labels).double().mean(-1)
        return {"accuracy": accuracy, "mse": squares / (2 if chances.shape[1] == 2 else 1)}


class LinearModel(Model):
    """Gaussian noise whose variance has a vague inverse-gamma prior.

    The rows are reduced to a triangular matrix, so a step's cost does not depend on their number.
    """

    def __init__(
        self,
        features: Tensor,
        targets: Tensor,
        chains: int,
        fit_intercept: bool,
        prior_scale: float | None,
    ) -> None:
        level = float(targets.mean()) * fit_intercept
        unit = float((targets - level).square().mean().sqrt()) or 1.0
        super().__init__(features, 1, chains, fit_intercept, prior_scale, unit)
        self.level, self.rows = level, len(targets)
        columns = [self.features, torch.ones_like(targets)[:, None], (targets - level)[:, None]]
        self.root = torch.linalg.qr(torch.cat(columns, 1), mode="r").R  # keeps all sums of squares
        self.log_noise_sd = nn.Parameter(features.new_zeros(chains))

    def _squares(self, coef: Tensor) -> Tensor:
        weights = pad(torch.cat([coef, self.intercept - self.level], 1), (0, 1), value=-1.0)
        return (weights @ self.root.mT).square().sum(-1)

    def misfit(self, coef: Tensor) -> Tensor:
        squares = self._squares(coef[:, 0]) + (_LEAST_NOISE * self.unit) ** 2
        return (
            (self.rows + 1) * self.log_noise_sd + squares * (-2 * self.log_noise_sd).exp() / 2
        ).sum()

    def scores(self) -> dict[str, Tensor]:
        return {"mse": self._squares(self.coef[0]) / self.rows}

    @torch.no_grad()
    def start(self, constraint: Constraint | None, generator: torch.Generator) -> None:
        self.intercept.fill_(self.level)
        super().start(constraint, generator)
        self.log_noise_sd.copy_(self._noise_sd(self.coef[0]).log())

    def _draw_start(self, white: Tensor) -> Tensor:
        """About a ridge fit, as a noise scale that starts far too large is slow to shrink."""
        design, wanted = self.root[:, :-2] * self.scales, self.root[:, -1]
        gram = design.mT @ design + _START_RIDGE * self.rows * self.unit**2 * identity(design)
        fit = (self.scales * torch.linalg.solve(gram, design.mT @ wanted)).expand_as(white)
        standard_errors = self._noise_sd(fit)[:, None] / self.unit * self.scales / self.rows**0.5
        return fit + _OVERDISPERSION * standard_errors * white

    def _noise_sd(self, coef: Tensor) -> Tensor:
        return ((self._squares(coef) + (_LEAST_NOISE * self.unit) ** 2) / self.rows).sqrt()
