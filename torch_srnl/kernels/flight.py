"""Straight flights that bounce off a set's wall: billiards in the metric of D."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import Ball, Box, ConvexSet
from torch_srnl.core.tensors import dot, may_read, positive, surely_all
from torch_srnl.kernels.boundary import Outcome, event_flags
from torch_srnl.kernels.geometry import Geometry
from torch_srnl.mobility import Mobility
from torch_srnl.solvers.sphere import fly_in_ball

_BLIND_BOUNCES = 16
"""In a step that never waits for its device, every flight pays for this many."""


class Flight(NamedTuple):
    """Where a flight ends, its velocity there, and the flags of `Info.events`."""

    position: Tensor
    velocity: Tensor
    events: Tensor


def fly(geometry: Geometry, x: Tensor, velocity: Tensor, time: float) -> Flight:
    """The map is reversible and keeps both volume and kinetic energy."""
    region, mobility = geometry.region, geometry.mobility
    if region is None:
        end, events = Outcome.untouched(x + time * velocity)
        return Flight(end, velocity, events)
    if isinstance(region, Box) and mobility.diagonal:  # each coordinate bounces on its own
        end, direction = region.fold(x + time * velocity)
        touched = (direction < 0).any(-1, keepdim=True)
        return Flight(end, direction * velocity, event_flags(touched))
    if isinstance(region, Ball) and mobility.euclidean:
        offset = region.offset(x)
        end, velocity, touched = fly_in_ball(offset, velocity, time, region.radius)
        return Flight(x + (end - offset), velocity, event_flags(touched))
    return _bounce(region, mobility, x, velocity, time, geometry.cap)


def _bounce(
    region: ConvexSet, mobility: Mobility, start: Tensor, initial: Tensor, time: float, cap: int
) -> Flight:
    """A flight that hits the cap turns back, which keeps the law."""
    x, velocity = start, initial
    time_left = torch.full_like(x[:, :1], time)
    touched = torch.zeros_like(time_left, dtype=torch.bool)
    for _ in range(1 + (cap if may_read(x) else min(cap, _BLIND_BOUNCES))):
        end = x + time_left * velocity
        if surely_all(region.holds(end, 0.0)):  # and so, by convexity, is all of the way there
            x, hits = end, torch.zeros_like(touched)
            break
        time_to_wall, normal = region.ray_exit(x, velocity)
        hits = time_to_wall < time_left
        flown = torch.minimum(time_to_wall, time_left)
        x, time_left, touched = x + flown * velocity, time_left - flown, touched | hits
        if surely_all(~hits):
            break
        conormal = mobility.diffuse(normal)
        approach = dot(normal, velocity) / positive(dot(normal, conormal))
        velocity = (velocity - 2 * approach * conormal).where(hits, velocity)
    events = event_flags(touched, hit_cap=hits)
    return Flight(start.where(hits, x), (-initial).where(hits, velocity), events)
