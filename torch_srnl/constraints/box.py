"""Bounds on each coordinate."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints.base import (
    FAR,
    Capability,
    ConvexSet,
    Exponentials,
    LengthScales,
    axis_vectors,
    first_face_crossed,
)
from torch_srnl.constraints.labels import aligned, labels_of
from torch_srnl.core import checks
from torch_srnl.core.tensors import Constant, positive
from torch_srnl.core.types import Numbers
from torch_srnl.mobility import Covariance, Mobility, Plane
from torch_srnl.solvers import Solution


class Box(ConvexSet):
    """Bounds on each coordinate: ``low <= x <= high``.

    A coordinate with ``low == high`` is held at that value, and its gradient is ignored.

    Args:
        low: a number for every coordinate, or a vector; it may be minus infinity.
        high: a number for every coordinate, or a vector; it may be infinity.

    Notes:
        With a sampler's ``transform``, the chain steps in the logarithm of the distance to a bound,
        or in the log odds between two. A value then stays between about 1e-30 and 1e30 from a bound
        at zero in float32, and a few units of rounding from any other bound. Mass beyond that is
        reported at the limit.

    Example:
        >>> Box(0, [1.0, math.inf, 0.0]).project(torch.tensor([3.0, -1.0, 5.0]))
        tensor([1., 0., 0.])
    """

    capabilities = Capability.FACES | Capability.RAY_EXIT
    is_polyhedron = True

    def __init__(self, low: Numbers = -math.inf, high: Numbers = math.inf) -> None:
        low, high = aligned(low=low, high=high)
        self._labels = labels_of(low=low, high=high)
        self.low = checks.array("Box's low", low, (0, 1), infinite=True)
        self.high = checks.array("Box's high", high, (0, 1), infinite=True)
        if self.low.ndim and self.high.ndim and len(self.low) != len(self.high):
            raise ValueError(f"Box's low has {len(self.low)} entries but high has {len(self.high)}")
        self.low, self.high = _equated_in_float32(self.low, self.high)
        _require_members(*torch.broadcast_tensors(self.low, self.high))
        self._low, self._high = Constant(self.low), Constant(self.high)

    def _arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high}

    @cached_property
    def _fixed(self) -> Constant | None:
        fixed = self.low == self.high
        return Constant(fixed) if fixed.any() else None

    def check(self, size: int) -> None:
        checks.fits("Box's low", self.low, size)
        checks.fits("Box's high", self.high, size)

    def plane(self, size: int) -> Plane | None:
        if self._fixed is None:
            return None
        return Plane.fixing(self._fixed.value.expand(size), self.low.expand(size))

    def equalities(self, size: int) -> tuple[Tensor, Tensor] | None:
        plane = self.plane(size)
        return None if plane is None else plane.equations()

    def holds(self, x: Tensor, precision: float) -> Tensor:
        low, high = self._low.like(x), self._high.like(x)
        for half in (torch.float16, torch.bfloat16):
            if precision == torch.finfo(half).eps:  # x was rounded to it, and so are the bounds
                x, low, high = x.to(half), low.to(half), high.to(half)
        return ((x >= low) & (x <= high)).all(-1)

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        above, below = margin.chunk(2, -1)
        low, high = self._low.like(x), self._high.like(x)
        return x.clamp(low + above, torch.maximum(high - below, low))

    def face_count(self, size: int) -> int:
        return 2 * size

    def face_draws(self, like: Tensor, exponentials: Exponentials) -> Tensor:
        """One draw for both faces of a coordinate, as a path rarely nears both."""
        return exponentials(like, like.shape[-1]).repeat(1, 2)

    def depth(self, x: Tensor) -> Tensor:
        depths = x - self._low.like(x), self._high.like(x) - x
        return torch.cat([self._far_if_fixed(depth) for depth in depths], -1).clamp_max(FAR)

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        return covariance.entries(x).repeat(1, 2)

    def slopes(self, x: Tensor, direction: Tensor) -> Tensor:
        return torch.cat([direction, -direction], -1)

    def normal_sum(self, x: Tensor, weights: Tensor) -> Tensor:
        return torch.sub(*weights.chunk(2, -1))

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        time, face = first_face_crossed(self.depth(x), self.slopes(x, velocity))
        return time, axis_vectors(x, face % x.shape[-1])

    def inradius(self, like: Tensor) -> Tensor:
        half_width = self._width(like) / 2
        return half_width.repeat(2) if half_width.ndim else half_width

    def fit_margin(self, margin: Tensor, like: Tensor) -> Tensor:
        """Margins that overlap are scaled to meet: in a very thin box, at a uniform point."""
        above, below = margin.chunk(2, -1)
        share = self._width(like) / positive(above + below)
        return margin * share.clamp_max(1.0).repeat(1, 2)

    def margin_groups(self, size: int) -> Tensor:
        return torch.arange(size, device="cpu").repeat(2)

    def face_normals(self, size: int) -> Tensor:
        axes = torch.eye(size, dtype=torch.float64, device="cpu")
        return torch.cat([axes, -axes])

    def length_scales(self, size: int) -> LengthScales:
        half = (self.high - self.low) / 2
        if not half.any():  # nothing moves, so no step is too large
            return LengthScales()
        repeats = 1 if half.ndim else size
        return LengthScales(float(half[half > 0].min()), float(half.norm()) * math.sqrt(repeats))

    def coordinate_scales(self, size: int) -> tuple[Tensor, Tensor]:
        half = (self.high.double() - self.low.double()) / 2
        half = half.where(half > 0, math.inf).expand(size)
        return half, half

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        if mobility.diagonal:
            return Solution.exact(self.nearest(z, margin))
        return super().skew_project(z, margin, mobility, cap)

    def fold(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Where a flight to z ends after bouncing, and -1 for coordinates that turned round."""
        low, high = self._low.like(z), self._high.like(z)
        width, inside = self._far_if_fixed(self._width(z)).clamp_max(FAR), z.clamp(low, high)
        beyond = (z - inside).abs() % (2 * width)
        folded = inside - (z - inside).sign() * torch.minimum(beyond, 2 * width - beyond)
        turned = (beyond > 0) & (beyond < width)
        return folded.clamp(low, high), 1 - 2 * turned.to(z.dtype)

    def _width(self, like: Tensor) -> Tensor:
        return self._high.like(like) - self._low.like(like)

    def _far_if_fixed(self, lengths: Tensor) -> Tensor:
        """A fixed coordinate has no faces: its plane holds it."""
        if self._fixed is None:
            return lengths
        return lengths.masked_fill(self._fixed.on(lengths.device), FAR)


def _equated_in_float32(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Make bounds equal where one is the other's float32 rounding, which fixes the coordinate."""
    met = low.float() == high.float()
    if low.dtype == high.dtype or not (met & (low.double() != high.double())).any():
        return low, high
    if low.dtype == torch.float64:
        return low, torch.where(met, low, high.double())
    return torch.where(met, high, low.double()), high


def _require_members(low: Tensor, high: Tensor) -> None:
    low, high = low.flatten(), high.flatten()
    empty = (low > high) | (low == math.inf) | (high == -math.inf)
    if empty.any():
        index = int(empty.nonzero()[0])
        fault = "low > high" if low[index] > high[index] else "no number lies between its bounds"
        where = f" at index {index}" if len(low) > 1 else ""
        raise ValueError(f"Box is empty: {fault}{where} ({low[index]:g} and {high[index]:g})")
