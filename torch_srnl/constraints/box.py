"""Bounds on each coordinate."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints.base import ConvexSet
from torch_srnl.core import checks
from torch_srnl.core.tensors import Constant, positive
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution

FAR = 1e18
"""The depth of a face at infinity: finite, and so is its square in float32."""


class Box(ConvexSet):
    """``low <= x <= high``; each bound is a number or a vector, and may be infinite."""

    def __init__(self, low: Any = -math.inf, high: Any = math.inf) -> None:
        self.low = checks.array("Box's low", low, (0, 1), infinite=True)
        self.high = checks.array("Box's high", high, (0, 1), infinite=True)
        if self.low.ndim and self.high.ndim and len(self.low) != len(self.high):
            raise ValueError(f"Box's low has {len(self.low)} entries but high has {len(self.high)}")
        low, high = (side.flatten() for side in torch.broadcast_tensors(self.low, self.high))
        for fault, kind, sign in ((low > high, "empty", ">"), (low == high, "flat", "==")):
            if fault.any():
                index = int(fault.nonzero()[0])
                where = f" at index {index}" if len(low) > 1 else ""
                raise ValueError(
                    f"Box is {kind}: low {sign} high{where} ({low[index]:g} {sign} {high[index]:g})"
                )
        self._low, self._high = Constant(self.low), Constant(self.high)

    def _arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high}

    def check(self, size: int) -> None:
        checks.fits("Box's low", self.low, size)
        checks.fits("Box's high", self.high, size)

    def contains(self, x: Tensor) -> Tensor:
        self._batch(x)
        return self.holds(x, 0.0)  # against bounds rounded to the dtype of x

    def holds(self, x: Tensor, precision: float) -> Tensor:
        return ((x >= self._low.like(x)) & (x <= self._high.like(x))).all(-1)

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        above, below = margin.chunk(2, -1)
        low, high = self._low.like(x), self._high.like(x)
        return x.clamp(low + above, torch.maximum(high - below, low))

    def faces(self, size: int) -> int:
        return 2 * size

    def draws(self, size: int) -> int:
        return size

    def depth(self, x: Tensor) -> Tensor:
        return torch.cat([x - self._low.like(x), self._high.like(x) - x], -1).clamp_max(FAR)

    def spread(self, x: Tensor, mobility: Mobility) -> Tensor:
        return mobility.entries(x).repeat(2)

    def fit(self, margin: Tensor, like: Tensor) -> Tensor:
        """Margins that overlap are scaled to meet, which in a very thin box is at a uniform
        point."""
        above, below = margin.chunk(2, -1)
        share = (self._high.like(like) - self._low.like(like)) / positive(above + below)
        return margin * share.clamp_max(1.0).repeat(1, 2)

    def normals(self, size: int) -> Tensor:
        axes = torch.eye(size, dtype=torch.float64, device="cpu")
        return torch.cat([axes, -axes])

    def slope(self, velocity: Tensor) -> Tensor:
        return torch.cat([velocity, -velocity], -1)

    def fold(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Where a flight to z ends after bouncing, and -1 for coordinates that turned round."""
        low, high = self._low.like(z), self._high.like(z)
        width, inside = (high - low).clamp_max(FAR), z.clamp(low, high)
        beyond = (z - inside).abs() % (2 * width)
        folded = inside - (z - inside).sign() * torch.minimum(beyond, 2 * width - beyond)
        return folded.clamp(low, high), 1 - 2 * ((beyond > 0) & (beyond < width)).to(z.dtype)

    def scales(self, size: int) -> tuple[float, float]:
        half = (self.high - self.low) / 2
        return float(half.min()), float(half.norm()) * (1 if half.ndim else math.sqrt(size))

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        if mobility.diagonal:
            return Solution.exact(self.nearest(z, margin))
        return super().skew_project(z, margin, mobility, cap)
