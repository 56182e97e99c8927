"""Non-negative vectors with a fixed sum."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints.base import (
    ROUNDING,
    Capability,
    ConvexSet,
    LengthScales,
    axis_vectors,
    first_face_crossed,
)
from torch_srnl.core import checks
from torch_srnl.core.tensors import may_read, positive
from torch_srnl.mobility import Covariance

_MICHELOT_PASSES = 40
"""The most passes of Michelot's iteration, after which sorting takes over. About ten are usual."""

_SHORT = 32
"""Vectors up to this size are sorted in less time than those passes take."""

_LARGEST_MARGINS = 0.999
"""The share of the total that all the margins together may take."""


def project_on_simplex(values: Tensor, total: Tensor) -> Tensor:
    """``max(values - level, 0)`` at the level that makes each row add up to ``total``."""
    values = values - values.amax(-1, keepdim=True)
    if may_read(values) and values.shape[-1] > _SHORT:  # Michelot's iteration: a few O(d) passes
        level, count = -total, values.new_zeros(())
        for _ in range(_MICHELOT_PASSES):
            excess = (values - level).clamp_min(0)
            previous, count = count, excess.sign().sum(-1, keepdim=True).clamp_min(1)
            if bool((count == previous).all()):
                return _with_sum(excess, total)
            level = level + (excess.sum(-1, keepdim=True) - total) / count
    counts = torch.arange(1, values.shape[-1] + 1, device=values.device)
    sums = values.sort(-1, descending=True).values.cumsum(-1)
    level = ((sums - total) / counts).amax(-1, keepdim=True)
    return _with_sum((values - level).clamp_min(0), total)


def _with_sum(values: Tensor, total: Tensor) -> Tensor:
    return values * (total / positive(values.sum(-1, keepdim=True)))


class Simplex(ConvexSet):
    """Non-negative vectors with a fixed sum, such as probabilities or a mixture's weights.

    The noise, the drift and the skew all stay in the plane of that sum.

    Args:
        total: the sum, a positive number.

    Notes:
        With a sampler's ``transform``, the chain steps in the logarithms of positive weights, of
        which the vector holds the shares. In float32 a share then stays above about 1e-30.

    Example:
        >>> Simplex().project(torch.tensor([0.9, 0.5, -0.3]))
        tensor([0.7000, 0.3000, 0.0000])
    """

    capabilities = Capability.FACES | Capability.RAY_EXIT
    is_polyhedron = True

    def __init__(self, total: float = 1.0) -> None:
        self.total = checks.number("Simplex's total", total, above=0)

    def _arguments(self) -> dict[str, Any]:
        return {"total": self.total}

    def check(self, size: int) -> None:
        if size < 2:
            raise ValueError("Simplex is flat for vectors of size 1: it is a single point")

    def equalities(self, size: int) -> tuple[Tensor, Tensor]:
        total = torch.tensor([self.total], dtype=torch.float64, device="cpu")
        return torch.ones(1, size, device="cpu"), total

    def holds(self, x: Tensor, precision: float) -> Tensor:
        allowed = ROUNDING * max(precision, 2 * torch.finfo(x.dtype).eps) * self.total
        return (x >= 0).all(-1) & ((x.sum(-1) - self.total).abs() <= allowed)

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        spare = (self.total - margin.sum(-1, keepdim=True)).clamp_min(0)
        return margin + project_on_simplex(x - margin, spare)

    def face_count(self, size: int) -> int:
        return size

    def depth(self, x: Tensor) -> Tensor:
        return x

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        return covariance.entries(x)

    def slopes(self, x: Tensor, direction: Tensor) -> Tensor:
        return direction

    def normal_sum(self, x: Tensor, weights: Tensor) -> Tensor:
        return weights

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        time, face = first_face_crossed(x, velocity)
        return time, axis_vectors(x, face)

    def inradius(self, like: Tensor) -> float:
        return self.total / like.shape[-1]

    def fit_margin(self, margin: Tensor, like: Tensor) -> Tensor:
        share = _LARGEST_MARGINS * self.total / positive(margin.sum(-1, keepdim=True))
        return margin * share.clamp_max(1.0)

    def margin_groups(self, size: int) -> Tensor:
        return torch.zeros(size, dtype=torch.int64, device="cpu")

    def face_normals(self, size: int) -> Tensor:
        return torch.eye(size, dtype=torch.float64, device="cpu")

    def length_scales(self, size: int) -> LengthScales:
        return LengthScales(self.total / size, self.total)
