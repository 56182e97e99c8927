"""Straight flights that bounce off a set's wall: billiards in the metric of D.

A box under a diagonal D, and a ball under a D that is a number, have closed forms for any number of
bounces. Elsewhere the bounces are followed one by one, up to the geometry's cap. Under a diagonal D
the blocks of a product, such as rows or named tensors, bounce independently and at the same time.
Under any other D a bounce changes the whole velocity, so each waits for the last.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias
from weakref import WeakSet

import torch
from torch import Tensor

from torch_srnl.constraints import Ball, Box, ConvexSet, Product
from torch_srnl.constraints.eigen import EigenSet
from torch_srnl.core.messages import advise, warn
from torch_srnl.core.tensors import dot, may_read, positive, surely_all
from torch_srnl.kernels.boundary import Confined, event_flags
from torch_srnl.kernels.geometry import Geometry
from torch_srnl.mobility import Plane
from torch_srnl.solvers.sphere import fly_in_ball

_BOUNCES_WITHOUT_WAITING = 16
"""The cap on bounces in a step that never waits for its device. Every flight pays for them all."""

_SLOW_SIDES = 256
"""A warning is given if a matrix's rows and columns add up to this many, since the bounces of one
step can then take a second."""

_warned_of: WeakSet[EigenSet] = WeakSet()

_Rows: TypeAlias = Tensor | slice
"""Picks some vectors of a batch."""

_Diffusion: TypeAlias = Callable[[Tensor, _Rows], Tensor]
"""Multiplies vectors by the D of the rows that they belong to, within the set's plane."""


class Flight(NamedTuple):
    """Where a flight ends, its velocity there, and the flags of `Info.events`."""

    position: Tensor
    velocity: Tensor
    events: Tensor


def fly(geometry: Geometry, x: Tensor, velocity: Tensor, time: float) -> Flight:
    """Move x by its velocity for this time, with a specular reflection wherever it meets the wall.

    The map is reversible, and keeps both volume and kinetic energy.
    """
    region, mobility = geometry.region, geometry.mobility
    if region is None:
        end, events = Confined.untouched(x + time * velocity)
        return Flight(end, velocity, events)
    if isinstance(region, Box) and mobility.diagonal:
        return _fold(region, x, velocity, time)
    if isinstance(region, Ball) and mobility.euclidean:
        return _fly_in_ball(region, x, velocity, time)
    if isinstance(region, Product) and mobility.diagonal:
        return _fly_apart(geometry, region, x, velocity, time)
    return _bounce(region, lambda v, _: mobility.diffuse(v), x, velocity, time, geometry.cap)


def _fold(box: Box, x: Tensor, velocity: Tensor, time: float) -> Flight:
    """Fly in a box under a diagonal D, where each coordinate bounces on its own."""
    end, direction = box.fold(x + time * velocity)
    touched = (direction < 0).any(-1, keepdim=True)
    return Flight(end, direction * velocity, event_flags(touched))


def _fly_in_ball(ball: Ball, x: Tensor, velocity: Tensor, time: float) -> Flight:
    offset = ball.offset(x)
    end, velocity, touched = fly_in_ball(offset, velocity, time, ball.radius)
    return Flight(x + (end - offset), velocity, event_flags(touched))


def _fly_apart(
    geometry: Geometry, product: Product, x: Tensor, velocity: Tensor, time: float
) -> Flight:
    """Fly in each block of a product separately, as a diagonal D couples no two of them."""
    mobility = geometry.mobility
    variances = mobility.preconditioner.terms(x)[0].expand_as(x)
    end, turned, events = x + time * velocity, velocity.clone(), Confined.untouched(x)[1]
    for region, layout in product.members(product.size):
        start = layout.take(x), layout.take(velocity)
        if isinstance(region, Box):
            flight = _fold(region, *start, time)
        elif isinstance(region, Ball) and mobility.euclidean:
            flight = _fly_in_ball(region, *start, time)
        else:
            diffusion = _by_row(layout.take(variances), region.plane(layout.size))
            flight = _bounce(region, diffusion, *start, time, geometry.cap)
        layout.put(end, flight.position)
        layout.put(turned, flight.velocity)
        events = events | flight.events.unflatten(0, (len(x), -1)).any(1)
    return Flight(end, turned, events)


def _by_row(variances: Tensor, plane: Plane | None) -> _Diffusion:
    if plane is None:
        return lambda vectors, rows: variances[rows] * vectors
    return lambda vectors, rows: plane.flatten(variances[rows] * plane.flatten(vectors))


def _bounce(
    region: ConvexSet, diffuse: _Diffusion, start: Tensor, initial: Tensor, time: float, cap: int
) -> Flight:
    """Follow the bounces one by one. A flight that hits the cap turns back, which keeps the law.

    Vectors whose flight is over drop out of the batch, unless the step may not read its device.
    """
    end, turned = start + time * initial, initial.clone()
    touched, flying = (torch.zeros_like(start[:, :1], dtype=torch.bool) for _ in range(2))
    rows: _Rows = slice(None)
    x, velocity, time_left = start, initial, torch.full_like(start[:, :1], time)
    for _ in range(1 + (cap if may_read(x) else min(cap, _BOUNCES_WITHOUT_WAITING))):
        if may_read(x):
            end[rows], flying[rows] = x + time_left * velocity, False
            # By convexity, a flight that ends inside has been inside all the way.
            left = (~region.holds(end[rows], 0.0)).nonzero()[:, 0]
            rows = left if isinstance(rows, slice) else rows[left]
            x, velocity, time_left = x[left], velocity[left], time_left[left]
            if not len(left):
                break
        _warn_of_wide_matrices(region)
        time_to_wall, normal = region.ray_exit(x, velocity)
        hits, flown = time_to_wall < time_left, torch.minimum(time_to_wall, time_left)
        x, time_left, conormal = x + flown * velocity, time_left - flown, diffuse(normal, rows)
        approach = dot(normal, velocity) / positive(dot(normal, conormal))
        velocity = (velocity - 2 * approach * conormal).where(hits, velocity)
        end[rows], turned[rows], flying[rows] = x, velocity, hits
        touched = touched | flying
        if surely_all(~hits):
            break
    events = event_flags(touched, hit_cap=flying)
    return Flight(start.where(flying, end), (-initial).where(flying, turned), events)


def _warn_of_wide_matrices(region: ConvexSet) -> None:
    """Warn that bounces off a large matrix's wall are slow, once for each set, at its first one."""
    for each in region.regions if isinstance(region, Product) else [region]:
        if isinstance(each, EigenSet) and sum(each.shape) >= _SLOW_SIDES and each not in _warned_of:
            _warned_of.add(each)
            advice = advise("PSGLD and ReflectedSGHMC are far quicker there, though not exact.")
            warn(
                f"exact bounces are slow for a {each.shape[0]} by {each.shape[1]} matrix in "
                f"{each}: each takes two whole decompositions, and a step may need many. {advice}"
            )
