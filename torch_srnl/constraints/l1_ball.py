"""The ball of the L1 norm."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints.base import (
    ROUNDING,
    Capability,
    ConvexSet,
    LengthScales,
    prefers_dense_solver,
)
from torch_srnl.constraints.simplex import project_on_simplex
from torch_srnl.core import checks
from torch_srnl.core.tensors import dot, epsilon, may_read
from torch_srnl.mobility import Covariance, Mobility
from torch_srnl.solvers import Solution
from torch_srnl.solvers.homotopy import shrink_to_l1_radius


class L1Ball(ConvexSet):
    """The vectors with ``sum(|x|) <= radius``: the constraint of the lasso.

    Args:
        radius: a positive number.

    Example:
        >>> L1Ball(1.0).project(torch.tensor([2.0, 0.5]))
        tensor([1.0000, 0.0000])
    """

    capabilities = Capability.FACES | Capability.RAY_EXIT
    """Its many flat faces share one depth, that of the L1 norm."""

    def __init__(self, radius: float) -> None:
        self.radius = checks.number("L1Ball's radius", radius, above=0)

    def _arguments(self) -> dict[str, Any]:
        return {"radius": self.radius}

    def holds(self, x: Tensor, precision: float) -> Tensor:
        return self.depth(x)[:, 0] >= -ROUNDING * precision * self.radius

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        radius = self.radius - margin.clamp_min(ROUNDING * epsilon(x) * self.radius)
        sizes = x.abs()
        outside = sizes.sum(-1, keepdim=True) > radius
        return torch.where(outside, x.sign() * project_on_simplex(sizes, radius), x)

    def depth(self, x: Tensor) -> Tensor:
        return self.radius - x.abs().sum(-1, keepdim=True)

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        return covariance.along(x.sign())

    def slopes(self, x: Tensor, direction: Tensor) -> Tensor:
        return -dot(x.sign(), direction)

    def normal_sum(self, x: Tensor, weights: Tensor) -> Tensor:
        return -weights * x.sign()

    def sag(self, x: Tensor, move: Tensor) -> Tensor:
        return self._second_difference(x, move)

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        return self._exit_through_one_face(x, velocity)

    def inradius(self, like: Tensor) -> float:
        return self.radius

    def length_scales(self, size: int) -> LengthScales:
        return LengthScales(self.radius / size, self.radius)

    def pivot(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution | None:
        if not (may_read(z) and prefers_dense_solver(z, mobility)):
            return None
        return shrink_to_l1_radius(z, self.radius - margin, mobility.matrix(z), cap)
