"""Where a ray leaves a convex set of one face."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_srnl.core.tensors import epsilon, norm, positive, surely_all

_GROWTH, _GROWTHS = 8.0, 12
"""A ray that is still inside after this many such factors, from a unit length, never leaves."""

_NEWTON_STEPS = 60


def exit_time(
    depth: Callable[[Tensor], Tensor],
    slope: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    velocity: Tensor,
) -> Tensor:
    """The last zero of a concave depth along each ray, ``(B, 1)``; infinite if it has none.

    From outside, Newton's method falls to that zero without passing it.
    """
    time = (1 / positive(norm(velocity))).clamp_max(1 / epsilon(x))
    for _ in range(_GROWTHS):
        inside = depth(x + time * velocity) >= 0
        if surely_all(~inside):
            break
        time = time.where(~inside, _GROWTH * time)
    for _ in range(_NEWTON_STEPS):
        point = x + time * velocity
        below, rate = depth(point), slope(point, velocity)
        change = (below / rate).where(below.isfinite() & (rate < 0) & (rate > -math.inf), time / 2)
        change = torch.where(inside | (below >= 0), 0.0, change)
        time = (time - change).clamp_min(0)
        if surely_all(change * norm(velocity) <= epsilon(x) * norm(point)):
            break
    return time.where(~inside, math.inf)
