"""Non-decreasing vectors."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.constraints.base import Capability, ConvexSet, axis_vectors, first_face_crossed
from torch_srnl.core.precision import narrowed, widened
from torch_srnl.mobility import Covariance, Mobility
from torch_srnl.solvers.isotonic import isotonic


class Ordered(ConvexSet):
    """Vectors that never decrease: ``x[0] <= x[1] <= ...``.

    Use it for the cutpoints of an ordinal model, for a monotone effect, or to tell a mixture's
    components apart. To bound the values too, intersect it with a `Box`.

    Notes:
        With a sampler's ``transform``, the chain steps in the first element and the logarithms of
        the gaps. A loss may subtract functions of neighbours, so the gaps are then kept above 256
        units of rounding of the neighbours' size or of the vector's span, whichever is less. A span
        below 1 counts as 1.

    Example:
        >>> Ordered().project(torch.tensor([1.0, 3.0, 2.0]))
        tensor([1.0000, 2.5000, 2.5000])
    """

    capabilities = Capability.FACES | Capability.RAY_EXIT
    is_polyhedron = True
    corner_corrections = 2
    kept_push = 0.5

    def _arguments(self) -> dict[str, Any]:
        return {}

    def holds(self, x: Tensor, precision: float) -> Tensor:
        return (x.diff() >= 0).all(-1)

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        stairs = widened(pad(margin, (1, 0))).cumsum(-1)
        return narrowed(isotonic(widened(x) - stairs) + stairs, x)

    def face_count(self, size: int) -> int:
        return size - 1

    def depth(self, x: Tensor) -> Tensor:
        return x.diff()

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        variances = covariance.entries(x)
        return variances[:, 1:] + variances[:, :-1] - 2 * covariance.entries(x, 1)

    def slopes(self, x: Tensor, direction: Tensor) -> Tensor:
        return direction.diff()

    def normal_sum(self, x: Tensor, weights: Tensor) -> Tensor:
        return -pad(weights, (1, 1)).diff()

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        if x.shape[-1] == 1:
            return torch.full_like(x, torch.inf), x
        time, face = first_face_crossed(x.diff(), velocity.diff())
        return time, axis_vectors(x, face + 1) - axis_vectors(x, face)

    def face_normals(self, size: int) -> Tensor | None:
        return torch.eye(size, dtype=torch.float64, device="cpu").diff(dim=0) if size > 1 else None

    def pushes(
        self, z: Tensor, y: Tensor, margin: Tensor, mobility: Mobility, cap: int
    ) -> Tensor | None:
        """Each face's weight is a partial sum of the normal, so there is nothing to solve."""
        if (normal := mobility.solve(y - z)) is None:
            return None
        weights = -normal.cumsum(-1)[:, :-1]
        return weights.clamp_min(0) * self.normal_variance(z, mobility.covariance(z))
