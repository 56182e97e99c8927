"""The skew projection on a ball: ``(I + s M)^-1 z``, with s set by the norm."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_srnl.core.tensors import dot, epsilon, on_host, positive, surely_all
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution

_DEVICE_STEPS = 10


def shrink_to_radius(
    z: Tensor,
    radius: Tensor,
    mobility: Mobility,
    cap: int,
    inner: Callable[[Tensor, Tensor], Tensor] = dot,
) -> Solution:
    """Newton's method on ``1 / |y(s)|``, which rises almost linearly, kept within a bracket."""
    length = inner(z, z).sqrt()
    if mobility.euclidean:
        return Solution.exact(z * (radius / positive(length)).clamp_max(1.0))
    outside = length > radius
    y = damped = z
    scale, low, high = torch.zeros_like(length), torch.zeros_like(length), length + math.inf
    solved = ~outside
    for _ in range(cap if on_host(z) else min(cap, _DEVICE_STEPS)):
        slope = inner(y, mobility.apply(damped))
        guess = scale + (length / radius - 1) * length.square() / positive(slope)
        guess = torch.where((guess > low) & (guess < high), guess, (low + high) / 2)
        scale = torch.where(solved, scale, guess)
        solve = mobility.resolvent(scale, z)
        y = solve(z)
        length = inner(y, y).sqrt()
        low, high = scale.where(length > radius, low), high.where(length > radius, scale)
        close = (length - radius).abs() <= 16 * epsilon(z) * radius
        solved = solved | close | (high - low <= 64 * epsilon(z) * low)
        if surely_all(solved):
            break
        damped = solve(y)
    return Solution(torch.where(outside, y * (radius / positive(length)), z), solved)


def time_to_sphere(
    x: Tensor, velocity: Tensor, radius: float, inner: Callable[[Tensor, Tensor], Tensor] = dot
) -> Tensor:
    """When a straight flight from inside reaches the sphere about the origin."""
    speed, outward = inner(velocity, velocity), inner(x, velocity)
    root = (outward.square() + speed * (radius**2 - inner(x, x)).clamp_min(0)).sqrt()
    return torch.where(speed > 0, (root - outward) / speed, math.inf)
