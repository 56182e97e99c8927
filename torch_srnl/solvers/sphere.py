"""The skew projection on a ball: ``(I + s M)^-1 z``, with s set by the norm."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, matmul, narrowed
from torch_srnl.core.tensors import (
    dot,
    epsilon,
    identity,
    matvec,
    norm,
    on_host,
    positive,
    surely_all,
)
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution

_DEVICE_STEPS = 10
"""Off the CPU a loop cannot end early. Newton's method needs about half as many."""

_LENGTH_ROUNDING, _BRACKET_ROUNDING = 16, 64
"""In units of rounding, how close the length must come, or how narrow the bracket."""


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
    if mobility.dense and mobility.symmetric and mobility.plane is None and on_host(z):
        axes, diagonal = mobility.cached("eigenbasis", lambda: _diagonalise(mobility, z))
        found = shrink_to_radius(matmul(z, axes), radius, diagonal, cap)
        points = matvec(axes, found.points)
        points = points * (radius / positive(norm(points)))  # which rounding has changed
        return found._replace(points=points.where(length > radius, z))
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
        close = (length - radius).abs() <= _LENGTH_ROUNDING * epsilon(z) * radius
        solved = solved | close | (high - low <= _BRACKET_ROUNDING * epsilon(z) * low)
        if surely_all(solved):
            break
        damped = solve(y)
    return Solution(torch.where(outside, y * (radius / positive(length)), z), solved)


def _diagonalise(mobility: Mobility, like: Tensor) -> tuple[Tensor, Mobility]:
    """A symmetric M's eigenvectors as columns, and M in their basis, where a solve is O(d)."""
    values, axes = torch.linalg.eigh(
        mobility.preconditioner.apply(identity(host_float64(like[:1])))
    )
    return narrowed(axes, like), Mobility(None, values.clamp_min(mobility.bounds[0]))


def time_to_sphere(
    x: Tensor, velocity: Tensor, radius: float, inner: Callable[[Tensor, Tensor], Tensor] = dot
) -> Tensor:
    """When a straight flight from inside reaches the sphere about the origin."""
    speed, outward = inner(velocity, velocity), inner(x, velocity)
    root = (outward.square() + speed * (radius**2 - inner(x, x)).clamp_min(0)).sqrt()
    return torch.where(speed > 0, (root - outward) / speed, math.inf)
