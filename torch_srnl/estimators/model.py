"""What the estimators' models share. Each is a module that holds several chains."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import TypeAlias

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from torch_srnl.constraints import Constraint
from torch_srnl.estimators.data import Data

PriorScale: TypeAlias = float | Tensor
"""The prior's sd in typical coefficients, for all features or for each; infinite if it is flat."""

INTERCEPT_PRIOR = 10.0
"""The sd of the intercept's prior, in typical changes of the linear predictor.

It is wide enough to leave the intercept to the data.
"""

OVERDISPERSION = 1.5
"""The chains start this many posterior sds from a first fit, so that R-hat can show poor mixing."""

FEWEST_SPARE_ROWS = 10
"""With fewer rows than this beyond the coefficients, the data say little about the noise."""

COLLINEAR = 1e-10
"""A singular value of a design that is below this share of the largest is rounding error."""

LARGEST_DENSE = 1024
"""The most parameters for which full matrices are used."""


class RegressionModel(nn.Module):
    """Coefficients and intercepts for centred features, with independent Gaussian priors.

    Attributes:
        unit, level: the size of a typical change of the linear predictor, and its typical value.
        scales: the size of a typical coefficient of each feature.
        has_funnel: whether a sampler needs the help of `between_steps`.
        few_rows: whether that funnel's neck is too narrow for any sampler but the exact one.
        notes: what the user should know of how the rows were read.
    """

    center: Tensor
    has_funnel = few_rows = False

    def __init__(
        self,
        data: Data,
        outputs: int,
        chains: int,
        fit_intercept: bool,
        prior_scale: PriorScale,
        unit: float = 1.0,
    ) -> None:
        super().__init__()
        self.register_buffer("center", data.center)
        self.data, self.unit, self.level = data, unit, 0.0
        self.notes: list[str] = []
        self.scales = unit / data.sizes.where(data.sizes > 0, 1.0)
        self.precisions = (self.scales * prior_scale) ** -2
        zeros = self.scales.new_zeros
        self.coef = nn.ParameterList(zeros(chains, data.width) for _ in range(outputs))
        intercept = zeros(chains, outputs)
        self.intercept = nn.Parameter(intercept) if fit_intercept else intercept

    @property
    def size(self) -> int:
        """The number of coefficients and intercepts in a chain."""
        return len(self.coef) * (self.data.width + self.intercept.requires_grad)

    def evaluate(self) -> Tensor:
        """Each chain's negative log posterior. The parameters get its gradients."""
        raise NotImplementedError

    def stacked(self) -> Tensor:
        """The coefficients, ``(chain, output, feature)``."""
        return torch.stack(list(self.coef), 1)

    def prior(self, coef: Tensor) -> Tensor:
        intercept = (self.intercept - self.level) / (INTERCEPT_PRIOR * self.unit)
        return ((coef.square() @ self.precisions).sum(1) + intercept.square().sum(1)) / 2

    def priors(self) -> dict[str, Distribution]:
        """The priors, by the parameters' names. With `log_likelihood` they give the posterior."""
        priors: dict[str, Distribution] = {"coef.*": Normal(0.0, self.precisions.rsqrt())}
        if self.intercept.requires_grad:
            level = self.scales.new_tensor(self.level)
            priors["intercept"] = Normal(level, INTERCEPT_PRIOR * self.unit)
        return priors

    def log_likelihood(self, **points: Tensor) -> Tensor:
        """The log likelihood up to a constant, at a batch of points named as the parameters are."""
        raise NotImplementedError

    def scores(self) -> dict[str, Tensor]:
        """Each chain's fit to the training rows."""
        raise NotImplementedError

    def start(self, constraint: Constraint | None, generator: torch.Generator) -> None:
        """Give the chains different starts inside the set."""
        raise NotImplementedError

    def between_steps(self) -> None:
        """Make the model's own moves, which must keep the posterior."""

    def tuning(self) -> AbstractContextManager[None]:
        """A context within which the loss is the one that the sampler is to be tuned on."""
        return nullcontext()
