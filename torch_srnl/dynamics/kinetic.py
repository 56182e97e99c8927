"""Kinetic Langevin dynamics with specular reflection at the wall."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.constraints import Box, ConvexSet
from torch_srnl.core.tensors import dot, on_host, positive, surely_all
from torch_srnl.dynamics.boundary import Outcome, implicit
from torch_srnl.dynamics.step import Dynamics, Rates
from torch_srnl.mobility import Mobility

_DEVICE_BOUNCES = 16


def kinetic_step(
    dynamics: Dynamics,
    x: Tensor,
    velocity: Tensor,
    kick: Tensor,
    noise: Tensor,
    rates: Rates,
    momentum: float,
) -> tuple[Outcome, Tensor]:
    """Kick, fly half the step, refresh the velocity, fly the other half.

    ``kick`` is ``lr D grad f``. This is the BAOAB splitting of Leimkuhler and Matthews with its
    two half kicks joined, over a time ``h = sqrt(2 lr)``.
    """
    half = math.sqrt(rates.lr / 2)
    first, velocity = _fly(dynamics, x, velocity - kick / half, half)
    fresh = math.sqrt((1 - momentum**2) * rates.temperature) * dynamics.mobility.colour(noise)
    (points, events), velocity = _fly(dynamics, first.points, momentum * velocity + fresh, half)
    if dynamics.region is not None:  # rounding may leave a point just outside
        plane = dynamics.mobility.plane
        points = points if plane is None else plane.project(points)
        points = implicit(points, dynamics.region, dynamics.mobility, dynamics.cap).points
    return Outcome(points, events | first.events), velocity


def require_reflecting(region: ConvexSet | None) -> None:
    """Raise unless the set can tell where a straight flight leaves it."""
    if region is not None and not all(part.reflecting for part in region.parts):
        raise ValueError(
            f"ReflectedSGHMC cannot reflect at the wall of {region}: it "
            "takes Ball, Box, Ellipsoid, "
            "Simplex, Ordered, Polytope and their intersections; use SRNSGLD or PSGLD for others"
        )


def _fly(dynamics: Dynamics, x: Tensor, velocity: Tensor, time: float) -> tuple[Outcome, Tensor]:
    region, mobility = dynamics.region, dynamics.mobility
    if region is None:
        return Outcome.untouched(x + time * velocity), velocity
    if isinstance(region, Box) and mobility.diagonal:
        points, direction = region.fold(x + time * velocity)
        touched = (direction < 0).any(-1, keepdim=True)
        return Outcome(
            points, Outcome.returned(points, torch.ones_like(touched)).events & touched
        ), direction * velocity
    return _bounce(region, mobility, x, velocity, time, dynamics.cap)


def _bounce(
    region: ConvexSet, mobility: Mobility, start: Tensor, initial: Tensor, time: float, cap: int
) -> tuple[Outcome, Tensor]:
    """Billiards in the metric of D. A flight that hits the cap turns back, which keeps the law."""
    x, velocity = start, initial
    left, touched = torch.full_like(x[:, :1], time), torch.zeros_like(x[:, :1], dtype=torch.bool)
    for _ in range(1 + (cap if on_host(x) else min(cap, _DEVICE_BOUNCES))):
        until, normal = region.exit(x, velocity)
        hits = until < left
        flown = torch.minimum(until, left)
        x, left, touched = x + flown * velocity, left - flown, touched | hits
        if surely_all(~hits):
            break
        along = mobility.diffuse(normal)
        turned = velocity - 2 * dot(normal, velocity) / positive(dot(normal, along)) * along
        velocity = turned.where(hits, velocity)
    events = Outcome.returned(x, ~hits).events & touched
    return Outcome(start.where(hits, x), events), (-initial).where(hits, velocity)
