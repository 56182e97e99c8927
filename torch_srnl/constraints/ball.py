"""The Euclidean ball."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from torch_srnl.constraints.base import ROUNDING, ConvexSet
from torch_srnl.core import checks
from torch_srnl.core.tensors import Constant, dot, epsilon, positive
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution
from torch_srnl.solvers.sphere import shrink_to_radius, time_to_sphere


class Ball(ConvexSet):
    """``|x - center| <= radius``; the centre is a vector, a number, or the origin."""

    def __init__(self, radius: float, center: Any = None) -> None:
        self.radius = checks.number("Ball's radius", radius, above=0)
        self.center = None if center is None else checks.array("Ball's center", center, (0, 1))
        self._center = None if self.center is None else Constant(self.center)
        self._center_length = 0.0 if self.center is None else float(self.center.norm())

    def _arguments(self) -> dict[str, Any]:
        return {"radius": self.radius, "center": self.center}

    def check(self, size: int) -> None:
        if self.center is not None:
            checks.fits("Ball's center", self.center, size)

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """The inner product; a ball over sharded vectors adds up the shards here."""
        return dot(left, right)

    def slack(self, size: int, precision: float) -> float:
        """How far rounding may move a point's distance from the centre."""
        repeats = size if self.center is not None and not self.center.ndim else 1
        return precision * (ROUNDING * self.radius + self._center_length * math.sqrt(repeats))

    def holds(self, x: Tensor, precision: float) -> Tensor:
        return self.depth(x)[:, 0] >= -self.slack(x.shape[-1], precision)

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        return self.skew_project(x, margin, _EUCLIDEAN, 1).points

    def depth(self, x: Tensor) -> Tensor:
        offset = self._offset(x)
        return self.radius - self.inner(offset, offset).sqrt()

    def spread(self, x: Tensor, mobility: Mobility) -> Tensor:
        if mobility.plane is None and mobility.preconditioner.low == mobility.preconditioner.high:
            return x.new_full((1, 1), mobility.preconditioner.low)
        offset = self._offset(x)
        return self.inner(offset, mobility.diffuse(offset)) / positive(self.inner(offset, offset))

    def room(self, like: Tensor) -> float:
        return self.radius

    def lean(self, x: Tensor) -> Tensor:
        return self._offset(x) / -self.radius

    def exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        until = time_to_sphere(self._offset(x), velocity, self.radius, self.inner)
        return until, self.lean(x + until * velocity)

    def scales(self, size: int) -> tuple[float, float]:
        return self.radius / math.sqrt(size), self.radius

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        slack = self.slack(z.shape[-1], epsilon(z))
        radius = (self.radius - margin.clamp_min(slack)).clamp_min(0.0)
        points, solved, _ = shrink_to_radius(self._offset(z), radius, mobility, cap, self.inner)
        return Solution(points if self._center is None else points + self._center.like(z), solved)

    def _offset(self, x: Tensor) -> Tensor:
        return x if self._center is None else x - self._center.like(x)


_EUCLIDEAN = Mobility()
