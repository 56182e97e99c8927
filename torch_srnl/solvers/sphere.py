"""A ball's skew projection, ``(I + s M)^-1 z`` with s set by the norm, and flights within it."""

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
    may_read,
    norm,
    positive,
    surely_all,
)
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution

_FIXED_STEPS = 10
"""The fixed number of Newton steps where convergence may not be tested. About half are needed."""

CLOSE = 64
"""In units of rounding, the misfit at which a back end ends its search by a rescaling."""

_LENGTH_ROUNDING = 16
"""The search ends when the length is within this many units of rounding of the radius."""

_BRACKET_ROUNDING = 64
"""It also ends when the bracket about s is this many units of rounding wide."""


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
    if mobility.dense and mobility.symmetric and mobility.plane is None and may_read(z):
        axes, diagonal = mobility.cached("eigenbasis", lambda: _diagonalise(mobility, z))
        found = shrink_to_radius(matmul(z, axes), radius, diagonal, cap)
        points = matvec(axes, found.points)
        points = points * (radius / positive(norm(points)))  # which rounding has changed
        return found._replace(points=points.where(length > radius, z))
    outside = length > radius
    y = damped = z
    scale, low, high = torch.zeros_like(length), torch.zeros_like(length), length + math.inf
    solved = ~outside
    for _ in range(cap if may_read(z) else min(cap, _FIXED_STEPS)):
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


def fly_in_ball(
    x: Tensor,
    velocity: Tensor,
    time: float,
    radius: float,
    inner: Callable[[Tensor, Tensor], Tensor] = dot,
) -> tuple[Tensor, Tensor, Tensor]:
    """Euclidean billiards about the origin: the end, the velocity there, and flags for a bounce.

    The path keeps to a plane, and all its chords are equal. So any number of them is one rotation.
    """
    first = time_to_sphere(x, velocity, radius, inner)
    bounces, left = first < time, (time - first).clamp_min(0)
    wall = x + first.clamp_max(time) * velocity
    normal = wall / positive(inner(wall, wall).sqrt())
    outward = inner(normal, velocity)
    along = velocity - outward * normal
    sideways = inner(along, along).sqrt()
    tangent, outward = along / positive(sideways), outward.maximum(epsilon(x) * sideways)
    chord_time = 2 * radius * outward / (outward.square() + sideways.square())
    rest = left % chord_time
    angle = (left - rest) / chord_time * 2 * torch.atan2(outward, sideways)
    cosine, sine = angle.cos(), angle.sin()
    normal, tangent = cosine * normal + sine * tangent, cosine * tangent - sine * normal
    turned = sideways * tangent - outward * normal
    end = radius * normal + rest * turned
    return end.where(bounces, wall), turned.where(bounces, velocity), bounces
