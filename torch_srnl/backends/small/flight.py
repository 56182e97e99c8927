"""`torch_srnl.kernels.flight.fly`, for one vector. A bounce costs O(faces + size)."""

from __future__ import annotations

import numpy as np

from torch_srnl.backends.loops import add, combine_rows, copy
from torch_srnl.backends.scalars import time_to_sphere
from torch_srnl.backends.small.algebra import (
    doubles,
    find_heights,
    find_normal,
    find_rates,
    inner,
    is_l1,
    row,
    span,
)
from torch_srnl.core.native import Pointer, Record, advance, compiled, expanded

_BYTES = 8
"""The size of a float64."""

# Scratch rows.
_HEIGHTS = 4  # the point's heights
_RATES = 5  # how fast they change
_START = 6  # the position at the start, for a flight that turns back
_INITIAL = 7  # the velocity there
_NORMAL = 8  # the normal of a round face
_CONORMAL = 9  # D times that normal
_CHANGE = 10  # how fast the heights change along the conormal


@compiled
def fly(dense: Record, x: Pointer, velocity: Pointer, time: float) -> tuple[bool, bool]:
    """Fly in place. Say whether it met the wall, and whether it hit the cap and turned back."""
    heights, rates = row(dense, _HEIGHTS), row(dense, _RATES)
    find_heights(dense, heights, x)
    find_rates(dense, rates, velocity)
    copy(row(dense, _START), x, dense.size)
    copy(row(dense, _INITIAL), velocity, dense.size)
    for bounces in range(dense.cap + 1):
        flown, face = _first_face(dense, heights, rates, time)
        add(x, flown, velocity, dense.size)
        if face < 0:
            return bounces > 0, False
        add(heights, flown, rates, dense.rows)
        _reflect(dense, face, heights, rates, velocity)
        time -= flown
    for i in range(dense.size):
        x[i], velocity[i] = row(dense, _START)[i], -row(dense, _INITIAL)[i]
    return True, True


@expanded
def _first_face(dense: Record, heights: Pointer, rates: Pointer, time: float) -> tuple[float, int]:
    """When the flight meets a face, and which; or the whole time, and -1."""
    first = -1
    for face in range(dense.flat):
        if heights[face] + time * rates[face] < 0 and rates[face] < 0:
            time, first = max(heights[face], 0.0) / -rates[face], face
    for sphere in range(dense.round):
        if is_l1(dense, sphere):
            leaves_at = _exit_from_l1_ball(dense, sphere, heights, rates, time)
        else:
            leaves_at = _exit_from_sphere(dense, sphere, heights, rates)
        if leaves_at < time:
            time, first = leaves_at, dense.flat + sphere
    return time, first


@expanded
def _exit_from_sphere(dense: Record, sphere: int, heights: Pointer, rates: Pointer) -> float:
    speed, outward = inner(dense, sphere, rates, rates), inner(dense, sphere, heights, rates)
    squared_length = inner(dense, sphere, heights, heights)
    return time_to_sphere(squared_length, outward, speed, doubles(dense.radii)[sphere])


@expanded
def _exit_from_l1_ball(
    dense: Record, sphere: int, heights: Pointer, rates: Pointer, time: float
) -> float:
    """The time at which the flight leaves an L1 ball, or ``time`` if that is sooner.

    Newton's method starts at the flight's end, and goes back one facet at a time.
    """
    first, count = span(dense, sphere)
    for _ in range(count + 1):
        room, outward = doubles(dense.radii)[sphere], 0.0
        for i in range(first, first + count):
            side = np.sign(heights[i] + time * rates[i])
            room, outward = room - side * heights[i], outward + side * rates[i]
        if not (outward > 0 and max(room, 0.0) / outward < time):
            break
        time = max(room, 0.0) / outward
    return time


@expanded
def _reflect(dense: Record, face: int, heights: Pointer, rates: Pointer, velocity: Pointer) -> None:
    """Reflect along D times the normal. The rates follow without a product with A."""
    if face < dense.flat:
        conormal = advance(doubles(dense.conormals), face * dense.size)
        change = advance(doubles(dense.couplings), face * dense.rows)
        approach = rates[face] / change[face]
    else:
        sphere, conormal, change = face - dense.flat, row(dense, _CONORMAL), row(dense, _CHANGE)
        first, count = span(dense, sphere)
        normals = row(dense, _NORMAL)
        find_normal(dense, sphere, normals, heights)
        normal, skipped = advance(normals, first), first * _BYTES
        combine_rows(conormal, dense.conormals + skipped * dense.size, normal, count, dense.size)
        combine_rows(change, dense.couplings + skipped * dense.rows, normal, count, dense.rows)
        approach = inner(dense, sphere, normals, rates) / inner(dense, sphere, normals, change)
    add(velocity, -2 * approach, conormal, dense.size)
    add(rates, -2 * approach, change, dense.rows)
