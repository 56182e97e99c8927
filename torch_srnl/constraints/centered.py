"""Giving ``Ball(center="start")`` its centre."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torch_srnl.constraints.ball import Ball
from torch_srnl.constraints.intersection import Intersection
from torch_srnl.core.tensors import Constant


class RowBalls(Ball):
    """A ball about each of a tensor's rows. A batch holds all the rows, once or several times."""

    needs_whole_batch = True

    def __init__(self, radius: float, centers: Tensor) -> None:
        super().__init__(radius)
        self._centers = Constant(centers)
        self._center_length = float(centers.norm(dim=-1).max())

    def __repr__(self) -> str:
        return f"Ball(radius={self.radius}, center='start')"

    def offset(self, x: Tensor) -> Tensor:
        return self._shifted(x, -1)

    def from_offset(self, offset: Tensor) -> Tensor:
        return self._shifted(offset, 1)

    def _shifted(self, x: Tensor, sign: int) -> Tensor:
        centers = self._centers.like(x)
        return x.reshape(-1, *centers.shape).add(centers, alpha=sign).reshape(x.shape)


def awaits_center(constraint: Any) -> bool:
    """Whether the set is a ball about the start, or an intersection with one."""
    if isinstance(constraint, Intersection):
        return any(map(awaits_center, constraint.sets))
    return isinstance(constraint, Ball) and constraint.is_about_start


def centered(constraint: Any, starts: Tensor) -> Any:
    """The set for vectors that started at the rows of ``starts``, which is on the CPU."""
    if not awaits_center(constraint):
        return constraint
    if isinstance(constraint, Intersection):
        if len(starts) > 1:
            raise ValueError("with scope='row', Ball(center='start') cannot be in an Intersection")
        return Intersection(*(centered(each, starts) for each in constraint.sets))
    if len(starts) > 1:
        return RowBalls(constraint.radius, starts)
    return Ball(constraint.radius, starts[0] if len(starts) else None)  # a shard may have no rows
