"""The logarithm of the distance to one bound, or the log odds between two."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.core.tensors import Constant
from torch_srnl.transforms.base import CLEARANCE, LOGARITHM, Positive, Transform, least_depth


class BoxTransform(Transform):
    """``x = low + y`` or ``high - y``, or between two bounds ``low + width * y / (1 + y)``.

    Coordinates whose knee is zero stay as they are. One whose knee is negative is measured from its
    upper bound.
    """

    def __init__(self, low: Tensor, high: Tensor, knees: Tensor, dtype: torch.dtype) -> None:
        changed = knees != 0
        low, high = low.where(changed, 0.0), high.where(changed, math.inf)
        from_high = (low == -math.inf) | ((knees < 0) & (high < math.inf))
        two_sided = (high - low) < math.inf
        self._changed, self._two_sided = Constant(changed), Constant(two_sided)
        self._any_two_sided = bool(two_sided.any())
        self._near = Constant(high.where(from_high, low))
        self._far = Constant(low.where(from_high, high).where(two_sided, 0.0))
        self._sign = Constant(1.0 - 2.0 * from_high)
        self._width = Constant((high - low).where(two_sided, 1.0))
        self._low, self._high = Constant(low), Constant(high)
        self._floor = Constant(low + _clearance(low, dtype))
        self._ceiling = Constant(high - _clearance(high, dtype))
        self._positive = Positive(knees.abs().where(changed, LOGARITHM))

    def forward(self, u: Tensor) -> Tensor:
        y, sign = self._positive.forward(u), self._sign.like(u)
        x = self._near.like(u) + sign * y
        if self._any_two_sided:  # measured from the nearer bound, which keeps its digits
            share = sign * self._width.like(u) / (1 + y)
            between = torch.where(y < 1, self._near.like(u) + share * y, self._far.like(u) - share)
            x = between.where(self._two_sided.on(u.device), x)
        return self._inside(x).where(self._changed.on(u.device), u)

    def inverse(self, x: Tensor) -> Tensor:
        depth, share_left = self._depths(x)
        u = self._positive.inverse(depth / (self._width.like(x) * share_left))
        return u.where(self._changed.on(x.device), x)

    def pull_back(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor, temperature: float
    ) -> Tensor:
        depth, share_left = self._depths(x)
        slopes = self._positive.slopes(depth / (self._width.like(x) * share_left))
        per_log = energy_gradient * depth * self._sign.like(x) * share_left
        per_log = per_log + 2 * temperature * (1 - share_left)
        pulled = per_log * slopes.of_log - temperature * slopes.of_log_jacobian
        return pulled.where(self._changed.on(x.device), energy_gradient)

    def log_jacobian(self, u: Tensor, x: Tensor) -> Tensor:
        depth, share_left = self._depths(x)
        slopes = self._positive.slopes(depth / (self._width.like(x) * share_left))
        return (depth * share_left * slopes.of_log).log().where(self._changed.on(x.device), 0.0)

    def distances(self, x: Tensor) -> Tensor:
        return torch.minimum(x - self._low.like(x), self._high.like(x) - x)

    def least_distances(self, x: Tensor) -> Tensor:
        low, high = self._low.like(x), self._high.like(x)
        nearer_low = x - low <= high - x
        return torch.where(nearer_low, self._floor.like(x) - low, high - self._ceiling.like(x))

    def follow(self, u: Tensor, x: Tensor) -> Tensor:
        return u.where(self.forward(u) == x, self.inverse(x))

    def _inside(self, x: Tensor) -> Tensor:
        return x.clamp(self._floor.like(x), self._ceiling.like(x))

    def _depths(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        """From the near bound, and from the far one as a share of the width."""
        x, sign = self._inside(x), self._sign.like(x)
        depth = sign * (x - self._near.like(x))
        if not self._any_two_sided:
            return depth, 1.0
        share_left = sign * (self._far.like(x) - x) / self._width.like(x)
        return depth, share_left.where(self._two_sided.on(x.device), 1.0)


def _clearance(bound: Tensor, dtype: torch.dtype) -> Tensor:
    rounding = CLEARANCE * torch.finfo(dtype).eps * bound.abs()
    return rounding.clamp_min(least_depth(dtype)).where(bound.isfinite(), 0.0)
