"""Where a ray leaves a convex set of one face."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_srnl.core.tensors import epsilon, norm, positive, surely_all

_GROWTH = 8.0
"""The factor by which a ray is lengthened, from a unit length, in search of a point outside."""

_GROWTHS = 12
"""A ray that is still inside after it has been lengthened this often is taken never to leave."""

_NEWTON_STEPS = 60
"""The most Newton steps from that point back to the wall."""

_LEAST_EIGENVALUE = 1e-9
"""The least eigenvalue to whiten by, as a share of the largest. Less leaves float64 too few
digits."""

_LEAST_SCALE = 1e-100
"""The largest eigenvalue counts as at least this, so that a zero matrix can be whitened."""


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


def exit_from_cone(matrices: Tensor, rates: Tensor, precision: float) -> tuple[Tensor, Tensor]:
    """When ``matrix + time * rate`` stops being positive semidefinite, and its null vector then.

    For symmetric matrices in float64. Eigenvalues below ``precision`` of the largest are raised.
    """
    values, vectors = torch.linalg.eigh(matrices)
    least = positive(max(precision, _LEAST_EIGENVALUE) * values[:, -1:].clamp_min(_LEAST_SCALE))
    whiten = vectors * values.maximum(least).rsqrt().unsqueeze(1)
    falls, directions = torch.linalg.eigh(whiten.mT @ rates @ whiten)
    time = (-1 / falls[:, :1]).where(falls[:, :1] < 0, math.inf)
    null = (whiten @ directions[..., :1])[..., 0]
    return time, null / norm(null)
