"""The logarithm of the distance to one bound, or the log odds between two."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.tensors import Constant
from torch_srnl.transforms.base import (
    CLEARANCE,
    LOGARITHM,
    Positive,
    Slopes,
    Transform,
    least_depth,
)


class _Place(NamedTuple):
    """What the methods need to know of a point x."""

    y: Tensor
    slopes: Slopes
    share_left: Tensor | float
    """The distance from the far bound, as a share of the width."""

    jacobian: Tensor
    """The size of ``dx / du``."""


class BoxTransform(Transform):
    """``x = low + y`` or ``high - y``, or between two bounds ``low + width * y / (1 + y)``.

    Coordinates whose softplus scale is zero stay as they are. One whose scale is negative is
    measured from its upper bound. The cases differ only in constants, since a selection costs
    several products.
    """

    def __init__(
        self, low: Tensor, high: Tensor, softplus_scales: Tensor, dtype: torch.dtype
    ) -> None:
        changed = softplus_scales != 0
        low, high = low.where(changed, 0.0), high.where(changed, math.inf)
        from_high = (low == -math.inf) | ((softplus_scales < 0) & (high < math.inf))
        two_sided, sign = (high - low) < math.inf, 1.0 - 2.0 * from_high
        self._changed = None if changed.all() else Constant(changed)
        self._any_two_sided = bool(two_sided.any())
        self._two_sided, self._one_sided = Constant(two_sided), Constant(~two_sided)
        self._near, self._sign = Constant(high.where(from_high, low)), Constant(sign)
        self._far = Constant(low.where(from_high, high).where(two_sided, sign))
        self._width = Constant((high - low).where(two_sided, 1.0))
        self._per_width = Constant(sign / (high - low))
        self._low, self._high = Constant(low), Constant(high)
        self._floor = Constant(low + _clearance(low, dtype))
        self._ceiling = Constant(high - _clearance(high, dtype))
        self._positive = Positive(softplus_scales.abs().where(changed, LOGARITHM))

    def forward(self, u: Tensor) -> Tensor:
        y, near = self._positive.forward(u), self._near.like(u)
        if self._any_two_sided:  # a weighted mean of the bounds, which keeps its digits near either
            share_left = (y * self._two_sided.like(u) + 1).reciprocal()
            y, near = y * share_left, near * share_left
        return self._where_changed(self._inside(near.addcmul(y, self._far.like(u))), u)

    def inverse(self, x: Tensor) -> Tensor:
        place = self._place(x)
        return self._where_changed(self._positive.inverse(place.y, place.slopes), x)

    def pull_back(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor, temperature: float
    ) -> Tensor:
        return self._pull_back(self._place(x), energy_gradient, temperature)

    def pull_back_with_energy(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        place = self._place(x)
        pulled = self._pull_back(place, energy_gradient, 1.0)
        rounding = u - self._positive.inverse(place.y, place.slopes)
        return pulled, self._where_changed(pulled * rounding - place.jacobian.log(), 0.0)

    def distances(self, x: Tensor) -> Tensor:
        return torch.minimum(x - self._low.like(x), self._high.like(x) - x)

    def least_distances(self, x: Tensor) -> Tensor:
        low, high = self._low.like(x), self._high.like(x)
        nearer_low = x - low <= high - x
        return torch.where(nearer_low, self._floor.like(x) - low, high - self._ceiling.like(x))

    def constants(self) -> dict[str, Any]:
        names = ("near", "far", "two_sided", "width", "floor", "ceiling", "sign")
        softplus_scales = self._positive.softplus_scales
        if self._changed is not None:
            softplus_scales = softplus_scales.where(self._changed.value, 0.0)
        constants = {name: getattr(self, f"_{name}").value for name in names}
        return constants | {"softplus_scale": softplus_scales}

    def follow(self, u: Tensor, x: Tensor) -> Tensor:
        return u.where(self.forward(u) == x, self.inverse(x))

    def _inside(self, x: Tensor) -> Tensor:
        return x.clamp(self._floor.like(x), self._ceiling.like(x))

    def _place(self, x: Tensor) -> _Place:
        x = self._inside(x)
        depth = (x - self._near.like(x)).abs()
        if not self._any_two_sided:
            slopes = self._positive.slopes(depth)
            return _Place(depth, slopes, 1.0, depth * slopes.of_log)
        share_left = self._one_sided.like(x).addcmul(self._far.like(x) - x, self._per_width.like(x))
        y = depth / (self._width.like(x) * share_left)
        slopes = self._positive.slopes(y)
        return _Place(y, slopes, share_left, depth * share_left * slopes.of_log)

    def _pull_back(self, place: _Place, energy_gradient: Tensor, temperature: float) -> Tensor:
        slope = place.slopes.of_log_jacobian
        if self._any_two_sided:
            slope = slope + (2 * place.share_left - 2) * place.slopes.of_log
        pulled = energy_gradient * place.jacobian * self._sign.like(place.y)
        return self._where_changed(pulled.sub_(slope, alpha=temperature), energy_gradient)

    def _where_changed(self, values: Tensor, others: Tensor | float) -> Tensor:
        if self._changed is None:
            return values
        return values.where(self._changed.on(values.device), others)


def _clearance(bound: Tensor, dtype: torch.dtype) -> Tensor:
    rounding = CLEARANCE * torch.finfo(dtype).eps * bound.abs()
    return rounding.clamp_min(least_depth(dtype)).where(bound.isfinite(), 0.0)
