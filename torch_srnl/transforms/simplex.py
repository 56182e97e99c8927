"""A point of a simplex as the shares of positive weights."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_srnl.core.tensors import Constant, positive
from torch_srnl.transforms.base import Positive, Slopes, Transform, least_depth

_SPARSE_CONCENTRATION = 0.25
"""The Dirichlet concentration that is assumed for a coordinate with a finite softplus scale."""


class SimplexTransform(Transform):
    """``x = total * y / sum(y)``: the expanded-mean form of Patterson and Teh (2013).

    No coordinate is singled out, and there is no plane to keep to. The weights' sum is given a
    Gamma law of its own, with a mean of one for each weight. Any shape keeps the law of x; for a
    Dirichlet law, the sum of the concentrations makes the weights independent.

    Negative scales stand for a law that the data has made narrow, and their sizes for its widths.
    The sum is then held as narrowly, or the weights would lie along a thin cone.
    """

    def __init__(self, total: float, softplus_scales: Tensor, dtype: torch.dtype) -> None:
        self._total, self._least = total, least_depth(dtype)
        self._positive = Positive(softplus_scales.abs())
        shares = torch.where(softplus_scales.isfinite(), _SPARSE_CONCENTRATION, 1.0)
        narrow = softplus_scales.square().mean(-1, keepdim=True).reciprocal().clamp_min(1.0)
        is_narrow = (softplus_scales < 0).all(-1, keepdim=True)
        self._rate = Constant(narrow.where(is_narrow, shares.mean(-1, keepdim=True)))

    def forward(self, u: Tensor) -> Tensor:
        y = self._positive.forward(u)
        return (y * (self._total / positive(y.sum(-1, keepdim=True)))).clamp_min(self._least)

    def inverse(self, x: Tensor) -> Tensor:
        """Coordinates for x whose weights add up to their number, which is the mean of that sum."""
        return self._positive.inverse(x.clamp_min(self._least) * (x.shape[-1] / self._total))

    def moved(self, u: Tensor, x: Tensor) -> Tensor:
        return self._positive.inverse(self._weights(u, x)[0])

    def pull_back(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor, temperature: float
    ) -> Tensor:
        y, mean = self._weights(u, x)
        return self._pull_back(x, mean, self._positive.slopes(y), energy_gradient, temperature)

    def pull_back_with_energy(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The energy includes that of the weights' sum."""
        y, mean = self._weights(u, x)
        slopes, log_mean = self._positive.slopes(y), mean.log()
        pulled = self._pull_back(x, mean, slopes, energy_gradient, 1.0)
        of_the_sum = self._rate.like(x) * (mean - 1 - log_mean) + log_mean
        rounding = u - self._positive.inverse(y, slopes)
        return pulled, pulled * rounding - (y * slopes.of_log).log() + of_the_sum

    def distances(self, x: Tensor) -> Tensor:
        return x

    def least_distances(self, x: Tensor) -> Tensor:
        return torch.full_like(x, self._least)

    def constants(self) -> dict[str, Any]:
        return {
            "softplus_scale": self._positive.softplus_scales,
            "floor": self._least,
            "ceiling": math.inf,
            "members": self._positive.softplus_scales.shape[-1],
            "total": self._total,
            "rate": self._rate.value,
        }

    def _weights(self, u: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The weights that x has as it was rounded, with the sum that u gives, and their mean."""
        total = self._positive.forward(u).sum(-1, keepdim=True)
        return x / self._total * total, total / x.shape[-1]

    def _pull_back(
        self, x: Tensor, mean: Tensor, slopes: Slopes, energy_gradient: Tensor, temperature: float
    ) -> Tensor:
        work = x * energy_gradient
        on_the_sum = temperature * x.shape[-1] * (1 + self._rate.like(x) * (mean - 1))
        per_log = work + x / self._total * (on_the_sum - work.sum(-1, keepdim=True))
        return per_log * slopes.of_log - temperature * slopes.of_log_jacobian
