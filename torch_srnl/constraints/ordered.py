"""Non-decreasing vectors."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.constraints.base import ConvexSet
from torch_srnl.core.precision import narrowed, widened
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution
from torch_srnl.solvers.isotonic import isotonic


class Ordered(ConvexSet):
    """``x[0] <= x[1] <= ...``"""

    corner_passes, kept_push = 2, 0.5

    def _arguments(self) -> dict[str, Any]:
        return {}

    def holds(self, x: Tensor, precision: float) -> Tensor:
        return (x.diff() >= 0).all(-1)

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        stairs = widened(pad(margin, (1, 0))).cumsum(-1)
        return narrowed(isotonic(widened(x) - stairs) + stairs, x)

    def faces(self, size: int) -> int:
        return size - 1

    def depth(self, x: Tensor) -> Tensor:
        return x.diff()

    def spread(self, x: Tensor, mobility: Mobility) -> Tensor:
        variances = mobility.entries(x)
        return variances[1:] + variances[:-1] - 2 * mobility.entries(x, 1)

    def normals(self, size: int) -> Tensor | None:
        return torch.eye(size, dtype=torch.float64, device="cpu").diff(dim=0) if size > 1 else None

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        points, solved, pushes = super().skew_project(z, margin, mobility, cap)
        if pushes is None:  # each face's multiplier is a partial sum of the normal M^-1 (y - z)
            scale = z.new_full((1, 1), 1e8 / mobility.bounds[0])
            invert = mobility.keep("inverse", lambda: mobility.resolvent(scale, z))
            multipliers = -(scale * invert(points - z)).cumsum(-1)[:, :-1]
            pushes = multipliers.clamp_min(0) * self.spread(z, mobility)
        return Solution(points, solved, pushes)
