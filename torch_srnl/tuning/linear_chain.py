"""The sampler's exact bias and autocorrelation on a Gaussian."""

from __future__ import annotations

import math

import torch
from torch import Tensor

_SHORTEST_STEP = 1e-12
"""The search for a step starts at this share of the stable one."""

_RESOLUTION = 1.01
"""The search ends when it knows the step to within this factor."""


class LinearChain:
    """The overdamped chain on a Gaussian, in float64.

    Its step is ``x' = x - step M (precision x + gradient noise) + sqrt(2 step) xi``.
    """

    def __init__(self, precision: Tensor, mobility: Tensor, noise: Tensor) -> None:
        root = torch.linalg.cholesky(precision)
        whitened, pushed = root.mT @ mobility @ root, root.mT @ mobility
        self._rates, self._modes = torch.linalg.eig(whitened)
        inverse = torch.linalg.inv(self._modes)
        self._coordinates = torch.linalg.inv(root.mT).to(inverse) @ self._modes
        self._diffusion = inverse @ (whitened + whitened.mT).to(inverse) @ inverse.mH
        self._heating = inverse @ (pushed @ noise @ pushed.mT).to(inverse) @ inverse.mH
        self.stable = float((2 * self._rates.real / self._rates.abs().square()).min())
        """The step beyond which the chain diverges."""

    def bias(self, step: float) -> float:
        """The largest relative error of the sd in any direction."""
        if step >= self.stable:
            return math.inf
        covariance = (self._modes @ self._stationary(step) @ self._modes.mH).real
        return float(torch.linalg.eigvalsh(covariance)[-1].sqrt() - 1)

    def largest_step(self, bias: float) -> float:
        """The largest step at which the bias is at most this."""
        low, high = _SHORTEST_STEP * self.stable, self.stable
        while high > _RESOLUTION * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self.bias(middle) <= bias else (low, middle)
        return low

    def autocorrelation_time(self, step: float) -> float:
        """Steps for one effective sample, of the worst coordinate or square of one."""
        if step >= self.stable:
            return math.inf
        weights = self._coordinates * (self._coordinates.conj() @ self._stationary(step).mT)
        weights, decays = weights / weights.sum(-1, keepdim=True), 1 - step * self._rates
        pairs = torch.outer(decays, decays)
        first = weights @ ((1 + decays) / (1 - decays))
        second = (weights @ ((1 + pairs) / (1 - pairs)) * weights).sum(-1)
        return float(torch.cat([first.real, second.real]).max())

    def _stationary(self, step: float) -> Tensor:
        """The stationary covariance, in the basis of the modes."""
        left, right = self._rates.unsqueeze(-1), self._rates.conj()
        return (self._diffusion + step * self._heating) / (left + right - step * left * right)
