"""A user's set, given by a smooth convex function."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torch_srnl.constraints.base import ROUNDING, Capability, ConvexSet, pull_inside
from torch_srnl.core import checks
from torch_srnl.core.precision import full_precision, narrowed
from torch_srnl.core.tensors import Constant, dot, may_read, norm, positive
from torch_srnl.core.types import Numbers, PointFunction
from torch_srnl.mobility import Covariance, Mobility
from torch_srnl.solvers import MAX_ITERATIONS, Solution
from torch_srnl.solvers.level import descend_to_level, differentiate

_DESCENT_STEPS = 300
"""The most steps down the level function, in the search for a point inside."""

_SHORTEST_STEP = 1e-9
"""The search ends when its step has shrunk to this length."""

_FARTHEST_ANCHOR = 1e4
"""The search stays this near the origin. In an unbounded set it would never end, and a distant
anchor costs accuracy."""


class LevelSet(ConvexSet):
    """The vectors with ``function(x) <= 0``, for your own smooth convex function.

    The return to the set forms Hessians, so it suits up to a few hundred coordinates.

    Args:
        function: maps points ``(..., d)`` to values ``(...)``, with torch operations.
        interior: a point where the function is negative. Without it, one is sought by descent
            from the origin.

    Notes:
        A checkpoint holds no code, so give the new sampler a set with the same function before
        loading.

    Example:
        >>> rounded_square = LevelSet(lambda x: (x**4).sum(-1) - 1)
        >>> rounded_square.contains(torch.tensor([[0.8, 0.8], [0.9, 0.9]]))
        tensor([ True, False])
    """

    capabilities = Capability.LEVEL_FUNCTION | Capability.RAY_EXIT

    def __init__(self, function: PointFunction, interior: Numbers | None = None) -> None:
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
        if precision and not (may_read(x) and bool((depth >= 0).all())):
            sensitivity = dot(self.inward_normal(x).abs(), x.abs()).nan_to_num(posinf=0)
            depth = depth + ROUNDING * precision * sensitivity
        return depth[:, 0] >= 0

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        return self.skew_project(x, margin, Mobility(), MAX_ITERATIONS).points

    def depth(self, x: Tensor) -> Tensor:
        return -self._level(x)

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        return covariance.along(self.inward_normal(x))

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        return self._exit_through_one_face(x, velocity)

    def inradius(self, like: Tensor) -> Tensor:
        return self.depth(self.anchor(like))

    def inward_normal(self, x: Tensor) -> Tensor:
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
        for _ in range(_DESCENT_STEPS):
            direction = self.inward_normal(point)
            trial = point + length * direction / positive(norm(direction))
            lower = bool(self._level(trial) < level) and float(norm(trial)) < _FARTHEST_ANCHOR
            point, level = (trial, self._level(trial)) if lower else (point, level)
            length *= 1.5 if lower else 0.5
            if length < _SHORTEST_STEP:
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
