"""`torch_srnl.kernels.flight.fly`, for one vector. A bounce costs O(faces + size)."""

from __future__ import annotations

import math

from torch_srnl.backends.small.algebra import (
    add,
    combine_rows,
    doubles,
    find_heights,
    find_normal,
    find_rates,
    inner,
    is_l1,
    row,
    scale,
    sign,
    span,
)
from torch_srnl.core.native import Pointer, Record, advance, compiled, expanded

_BYTES = 8
"""Of a float64."""

_HEIGHTS, _RATES, _START, _INITIAL, _CONORMAL, _CHANGE, _NORMAL = range(4, 11)


@compiled
def fly(model: Record, x: Pointer, velocity: Pointer, time: float) -> tuple[bool, bool]:
    """In place. Says whether it met the wall, and whether it hit the cap and so turned back."""
    heights, rates = row(model, _HEIGHTS), row(model, _RATES)
    find_heights(model, heights, x)
    find_rates(model, rates, velocity)
    scale(row(model, _START), 1.0, x, model.size)
    scale(row(model, _INITIAL), 1.0, velocity, model.size)
    for bounces in range(model.cap + 1):
        flown, face = _first_face(model, heights, rates, time)
        add(x, flown, velocity, model.size)
        if face < 0:
            return bounces > 0, False
        add(heights, flown, rates, model.rows)
        _reflect(model, face, heights, rates, velocity)
        time -= flown
    scale(x, 1.0, row(model, _START), model.size)
    scale(velocity, -1.0, row(model, _INITIAL), model.size)
    return True, True


@expanded
def _first_face(model: Record, heights: Pointer, rates: Pointer, time: float) -> tuple[float, int]:
    """When the flight meets a face, and which; or the whole time, and -1."""
    first = -1
    for face in range(model.flat):
        if heights[face] + time * rates[face] < 0 and rates[face] < 0:
            time, first = max(heights[face], 0.0) / -rates[face], face
    for sphere in range(model.round):
        if is_l1(model, sphere):
            leaves_at = _exit_from_l1_ball(model, sphere, heights, rates, time)
        else:
            leaves_at = _exit_from_sphere(model, sphere, heights, rates)
        if leaves_at < time:
            time, first = leaves_at, model.flat + sphere
    return time, first


@expanded
def _exit_from_sphere(model: Record, sphere: int, heights: Pointer, rates: Pointer) -> float:
    speed, outward = inner(model, sphere, rates, rates), inner(model, sphere, heights, rates)
    room = max(doubles(model.radii)[sphere] ** 2 - inner(model, sphere, heights, heights), 0.0)
    return (math.sqrt(outward * outward + speed * room) - outward) / speed


@expanded
def _exit_from_l1_ball(
    model: Record, sphere: int, heights: Pointer, rates: Pointer, time: float
) -> float:
    """At most ``time``. From there, Newton's method falls back facet by facet to the exit."""
    first, count = span(model, sphere)
    for _ in range(count + 1):
        room, outward = doubles(model.radii)[sphere], 0.0
        for i in range(first, first + count):
            side = sign(heights[i] + time * rates[i])
            room, outward = room - side * heights[i], outward + side * rates[i]
        if not (outward > 0 and max(room, 0.0) / outward < time):
            break
        time = max(room, 0.0) / outward
    return time


@expanded
def _reflect(model: Record, face: int, heights: Pointer, rates: Pointer, velocity: Pointer) -> None:
    """Along D times the normal. The rates follow by the same map, without a product with A."""
    if face < model.flat:
        conormal = advance(doubles(model.conormals), face * model.size)
        change = advance(doubles(model.couplings), face * model.rows)
        approach = rates[face] / change[face]
    else:
        sphere, conormal, change = face - model.flat, row(model, _CONORMAL), row(model, _CHANGE)
        first, count = span(model, sphere)
        normals = row(model, _NORMAL)
        find_normal(model, sphere, normals, heights)
        normal, skipped = advance(normals, first), first * _BYTES
        combine_rows(conormal, model.conormals + skipped * model.size, normal, count, model.size)
        combine_rows(change, model.couplings + skipped * model.rows, normal, count, model.rows)
        approach = inner(model, sphere, normals, rates) / inner(model, sphere, normals, change)
    add(velocity, -2 * approach, conormal, model.size)
    add(rates, -2 * approach, change, model.rows)
