"""A point of a simplex as the shares of positive weights."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.core.tensors import Constant, positive
from torch_srnl.transforms.base import Positive, Transform, least_depth

_SPARSE_CONCENTRATION = 0.25
"""Typical of a coordinate that has a knee."""


class SimplexTransform(Transform):
    """``x = total * y / sum(y)``: the expanded-mean form of Patterson and Teh (2013).

    No coordinate is singled out, and there is no plane to keep to. The weights' sum is given a
    Gamma law of its own, with a mean of one for each weight. Any shape keeps the law of x; for a
    Dirichlet law, the sum of the concentrations makes the weights independent.
    """

    def __init__(self, total: float, knees: Tensor, dtype: torch.dtype) -> None:
        self._total, self._positive, self._least = total, Positive(knees), least_depth(dtype)
        shares = torch.where(knees.isfinite(), _SPARSE_CONCENTRATION, 1.0)
        self._rate = Constant(shares.mean(-1, keepdim=True))

    def forward(self, u: Tensor) -> Tensor:
        y = self._positive.forward(u)
        return (y * (self._total / positive(y.sum(-1, keepdim=True)))).clamp_min(self._least)

    def inverse(self, x: Tensor) -> Tensor:
        """The weights are given their mean sum."""
        return self._positive.inverse(x.clamp_min(self._least) * (x.shape[-1] / self._total))

    def pull_back(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor, temperature: float
    ) -> Tensor:
        shares, work = x / self._total, x * energy_gradient
        y = self._weights(u, x)
        slopes = self._positive.slopes(y)
        rate = self._rate.like(x)
        from_the_sum = rate * y + (1 - rate) * x.shape[-1] * shares
        per_log = work - shares * work.sum(-1, keepdim=True) + temperature * from_the_sum
        return per_log * slopes.of_log - temperature * slopes.of_log_jacobian

    def log_jacobian(self, u: Tensor, x: Tensor) -> Tensor:
        """With the log density of the weights' sum."""
        y, rate = self._weights(u, x), self._rate.like(x)
        of_the_sum = (rate - 1) * y.sum(-1, keepdim=True).log() - rate * y
        return (y * self._positive.slopes(y).of_log).log() + of_the_sum

    def distances(self, x: Tensor) -> Tensor:
        return x

    def least_distances(self, x: Tensor) -> Tensor:
        return torch.full_like(x, self._least)

    def rounded(self, u: Tensor, x: Tensor) -> Tensor:
        return self._positive.inverse(self._weights(u, x))

    def _weights(self, u: Tensor, x: Tensor) -> Tensor:
        return x / self._total * self._positive.forward(u).sum(-1, keepdim=True)
