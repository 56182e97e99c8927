"""A user's set, given by a smooth convex function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_srnl.constraints.base import ROUNDING, ConvexSet, pull_inside
from torch_srnl.core import checks
from torch_srnl.core.precision import full_precision, narrowed
from torch_srnl.core.tensors import Constant, dot, norm, on_host, positive
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import MAX_ITERATIONS, Solution
from torch_srnl.solvers.level import descend_to_level, differentiate


class LevelSet(ConvexSet):
    """``function(x) <= 0`` for a smooth convex function from ``(..., d)`` to ``(...)``.

    ``interior`` is a point where the function is negative. Without it, one is sought by descent
    from the origin. The return to the set forms Hessians, so it suits d up to a few hundred.
    """

    reflecting = False

    def __init__(self, function: Callable[[Tensor], Tensor], interior: Any = None) -> None:
        if not callable(function):
            raise TypeError(f"LevelSet takes a function of the point, got {function!r}")
        self.function = function
        self.interior = None
        if interior is not None:
            self.interior = checks.array("LevelSet's interior", interior, (1,))
        self._anchors: dict[int, Constant] = {}

    def _arguments(self) -> dict[str, Any]:
        return {"function": self.function, "interior": self.interior}

    def check(self, size: int) -> None:
        if self.interior is not None:
            checks.fits("LevelSet's interior", self.interior, size)

    def holds(self, x: Tensor, precision: float) -> Tensor:
        depth = self.depth(x)
        if precision and not (on_host(x) and bool((depth >= 0).all())):
            depth = depth + ROUNDING * precision * dot(self.lean(x).abs(), x.abs()).nan_to_num(
                posinf=0
            )
        return depth[:, 0] >= 0

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        return self.skew_project(x, margin, Mobility(), MAX_ITERATIONS).points

    def depth(self, x: Tensor) -> Tensor:
        return -self._level(x)

    def spread(self, x: Tensor, mobility: Mobility) -> Tensor:
        normal = self.lean(x)
        return dot(normal, mobility.diffuse(normal))

    def room(self, like: Tensor) -> Tensor:
        return self.depth(self.anchor(like))

    def lean(self, x: Tensor) -> Tensor:
        return -differentiate(self._level, x, 1)[1]

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        anchor = self.anchor(z)
        points, solved, _ = descend_to_level(z, self._level, -margin, anchor, mobility, cap)
        return Solution(pull_inside(self, points, anchor), solved)

    def anchor(self, like: Tensor) -> Tensor:
        """A point well inside, shaped ``(1, d)``; raises if none is found."""
        size = like.shape[-1]
        if size not in self._anchors:
            start = like.new_zeros(size) if self.interior is None else narrowed(self.interior, like)
            self._anchors[size] = Constant(self._descend(start.unsqueeze(0)))
        return self._anchors[size].like(like)

    def _descend(self, point: Tensor) -> Tensor:
        level, length = self._level(point), 1.0
        for _ in range(300):
            direction = self.lean(point)
            trial = point + length * direction / positive(norm(direction))
            lower = bool(self._level(trial) < level) and float(norm(trial)) < 1e4
            point, level = (trial, self._level(trial)) if lower else (point, level)
            length *= 1.5 if lower else 0.5
            if length < 1e-9:
                break
        if not level < 0:
            raise ValueError(
                f"LevelSet is empty or flat: the least value found is {float(level):.3g}, not "
                "negative; if the set has an interior, pass a point of it as interior="
            )
        return point

    def _level(self, x: Tensor) -> Tensor:
        with full_precision(x):
            value = self.function(x)
        if not isinstance(value, Tensor) or value.shape != x.shape[:-1]:
            raise ValueError(
                f"LevelSet's function must map points of shape {tuple(x.shape)} to a tensor of "
                f"shape {tuple(x.shape[:-1])}; reduce over the last axis only"
            )
        return value.to(x.dtype).unsqueeze(-1)
