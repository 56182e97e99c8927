"""The Euclidean ball."""

from __future__ import annotations

import math
from typing import Any, Literal

import torch
from torch import Tensor

from torch_srnl.constraints.base import ROUNDING, Capability, ConvexSet, LengthScales
from torch_srnl.constraints.labels import labels_of
from torch_srnl.core import checks
from torch_srnl.core.tensors import Constant, dot, epsilon, positive
from torch_srnl.core.types import Numbers
from torch_srnl.mobility import Covariance, Mobility
from torch_srnl.solvers import Solution
from torch_srnl.solvers.sphere import shrink_to_radius, time_to_sphere


class Ball(ConvexSet):
    """The vectors within a Euclidean distance of a centre: ``|x - center| <= radius``.

    Args:
        radius: a positive number.
        center: a vector, a number for every coordinate, or None for the origin. In a sampler,
            ``"start"`` stands for the values that the parameters hold when their group is added.

    Notes:
        A ball about ``"start"`` is for fine-tuning. It follows the sampler's ``scope``, so there is
        one about the group, each tensor or each row. It may be given by name or, except with
        ``scope="row"``, in an `Intersection`. All chains must start at the same point, as
        ``Chains(model, 8, jitter=0)`` makes them. The centre is kept in the sampler's checkpoint,
        so a resumed run stays about the first run's start.

    Example:
        >>> Ball(1.0).project(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    capabilities = Capability.LEVEL_FUNCTION | Capability.RAY_EXIT

    is_about_start = False
    """Whether it was given ``center="start"``. A sampler then steps in a copy that has a centre."""

    def __init__(self, radius: float, center: Numbers | Literal["start"] | None = None) -> None:
        self.radius = checks.number("Ball's radius", radius, above=0)
        if isinstance(center, str):
            if center != "start":
                raise TypeError(f"Ball's center must hold numbers or be 'start', got {center!r}")
            self.is_about_start, center = True, None
        self.center = None if center is None else checks.array("Ball's center", center, (0, 1))
        self._labels = labels_of(center=center)
        self._center = None if self.center is None else Constant(self.center)
        self._center_length = 0.0 if self.center is None else float(self.center.norm())

    def _arguments(self) -> dict[str, Any]:
        return {"radius": self.radius, "center": "start" if self.is_about_start else self.center}

    def check(self, size: int) -> None:
        if self.is_about_start:
            raise ValueError(
                f"{self} gets its centre from a sampler, as its constraint, by name or in an "
                "Intersection; for a ball about each row, use scope='row'"
            )
        if self.center is not None:
            checks.fits("Ball's center", self.center, size)

    def center_vector(self, size: int) -> Tensor:
        """The centre written out, in float64 on the CPU."""
        origin = torch.zeros(size, dtype=torch.float64, device="cpu")
        return origin if self.center is None else origin + self.center

    def slack(self, size: int, precision: float) -> float:
        """How far rounding may move a point's distance from the centre."""
        repeats = size if self.center is not None and not self.center.ndim else 1
        return precision * (ROUNDING * self.radius + self._center_length * math.sqrt(repeats))

    def holds(self, x: Tensor, precision: float) -> Tensor:
        return self.depth(x)[:, 0] >= -self.slack(x.shape[-1], precision)

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        return self.skew_project(x, margin, _EUCLIDEAN, 1).points

    def depth(self, x: Tensor) -> Tensor:
        offset = self.offset(x)
        return self.radius - self.inner(offset, offset).sqrt()

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        if covariance.isotropic is not None:
            return x.new_full((1, 1), covariance.isotropic)
        offset = self.offset(x)
        return covariance.along(offset) / positive(dot(offset, offset))

    def inward_normal(self, x: Tensor) -> Tensor:
        return self.offset(x) / -self.radius

    def sag(self, x: Tensor, move: Tensor) -> Tensor:
        return (self.inner(move, move) / (2 * self.radius)).expand(len(x), 1)

    def as_sphere(self, size: int) -> tuple[Tensor, Tensor, float]:
        rows = torch.eye(size, dtype=torch.float64, device="cpu")
        return rows, -self.center_vector(size), self.radius

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        time = time_to_sphere(self.offset(x), velocity, self.radius, self.inner)
        return time, self.inward_normal(x + time * velocity)

    def inradius(self, like: Tensor) -> float:
        return self.radius

    def length_scales(self, size: int) -> LengthScales:
        return LengthScales(self.radius / math.sqrt(size), self.radius)

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        slack = self.slack(z.shape[-1], epsilon(z))
        radius = (self.radius - margin.clamp_min(slack)).clamp_min(0.0)
        points, solved, _ = shrink_to_radius(self.offset(z), radius, mobility, cap, self.inner)
        return Solution(self.from_offset(points), solved)

    def offset(self, x: Tensor) -> Tensor:
        """Points as seen from the centre."""
        return x if self._center is None else x - self._center.like(x)

    def from_offset(self, offset: Tensor) -> Tensor:
        """Undo `offset`."""
        return offset if self._center is None else offset + self._center.like(offset)


_EUCLIDEAN = Mobility()
