"""What a change of variables offers, and the map to positive numbers that they all build on."""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_srnl.core.tensors import Constant, epsilon

LOGARITHM = math.inf
"""The softplus scale of a plain logarithm. A scale of zero stands for no change of variables."""

_RANGE = 0.8
"""The power of a dtype's extremes that values keep within, so that ``count / depth`` is finite."""

CLEARANCE = 2
"""In units of rounding, how near a point may come to a wall that is not at zero."""


class Transform:
    """A map from free coordinates u to points x strictly inside a set.

    Its tensors are ``(B, blocks, size)``. A point stays a resolvable depth inside, however far u
    goes. The force there is that of the point as it was rounded, which continues a power law.
    """

    def forward(self, u: Tensor) -> Tensor:
        """The point x for the coordinates u."""
        raise NotImplementedError

    def inverse(self, x: Tensor) -> Tensor:
        """Coordinates u that map to the point x."""
        raise NotImplementedError

    def pull_back(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor, temperature: float
    ) -> Tensor:
        """The gradient in u of ``f - T log(Jacobian)``, from the gradient of f at x."""
        raise NotImplementedError

    def distances(self, x: Tensor) -> Tensor:
        """The distance of x from the nearest wall that each changed coordinate measures."""
        raise NotImplementedError

    def least_distances(self, x: Tensor) -> Tensor:
        """The least of `distances` that `forward` gives near x."""
        raise NotImplementedError

    def pull_back_with_energy(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`pull_back` at a temperature of 1, and terms that take the energy at x to that at u.

        They hold minus the log Jacobian, but for a constant, and the work that the force would do
        on the way from the coordinates of x, as it was rounded, to u.
        """
        raise NotImplementedError

    def constants(self) -> dict[str, Any] | None:
        """The fields of `compiled.COLUMN` for its coordinates, if it has a compiled form."""
        return None

    def moved(self, u: Tensor, x: Tensor) -> Tensor:
        """Coordinates for x, which keep whatever u holds besides its own point."""
        return self.inverse(x)

    def follow(self, u: Tensor, x: Tensor) -> Tensor:
        """u where it maps to x, and new coordinates where something else has moved x."""
        return u.where((self.forward(u) == x).all(-1, keepdim=True), self.inverse(x))


class Slopes(NamedTuple):
    """The derivatives in u of a `Positive` map y."""

    of_log: Tensor | float
    """The derivative of ``log y``."""

    of_log_jacobian: Tensor | float
    """The derivative of ``log(dy / du)``."""


class Positive:
    """``y = s * softplus(u - log(s))``, which is exponential below the scale s and linear above.

    A density like ``y^(a - 1) exp(-y)`` with a small a is a long slope and a cliff in ``log y``.
    The softplus scale turns that cliff into a second slope, which allows a longer step.
    """

    def __init__(self, softplus_scales: Tensor) -> None:
        self.softplus_scales, bends = softplus_scales, softplus_scales.isfinite()
        self._any_bends, self._all_bend = bool(bends.any()), bool(bends.all())
        self._bends = Constant(bends)
        self._softplus_scales = Constant(softplus_scales.where(bends, 1.0))
        self._log_softplus_scales = Constant(self._softplus_scales.value.log())
        self._rates = Constant(1 / softplus_scales)

    def forward(self, u: Tensor) -> Tensor:
        """The positive number y for each u."""
        if not self._any_bends:
            return _exponential(u)
        bent = self._softplus_scales.like(u) * softplus(u - self._log_softplus_scales.like(u))
        return bent if self._all_bend else bent.where(self._bends.on(u.device), _exponential(u))

    def inverse(self, y: Tensor, slopes: Slopes | None = None) -> Tensor:
        """The u that maps to y. The slopes at y may be given, if they are known."""
        if not self._any_bends:
            return y.log()
        return (y * (slopes or self.slopes(y)).of_log).log().addcmul(y, self._rates.like(y))

    def slopes(self, y: Tensor) -> Slopes:
        """The derivatives in u, at the u that maps to y."""
        if not self._any_bends:
            return Slopes(1.0, 1.0)
        exponent = -(y * self._rates.like(y)).clamp_min(epsilon(y))
        fall = exponent.expm1()
        return Slopes(fall / exponent, fall + 1)


def _exponential(u: Tensor) -> Tensor:
    return u.clamp_max(largest_logarithm(u.dtype)).exp()


@cache
def largest_logarithm(dtype: torch.dtype) -> float:
    """The u beyond which y grows no more, so that it stays finite in this dtype."""
    return _RANGE * math.log(torch.finfo(dtype).max)


def least_depth(dtype: torch.dtype) -> float:
    """How near a point may come to a wall at zero."""
    return float(torch.finfo(dtype).tiny ** _RANGE)
