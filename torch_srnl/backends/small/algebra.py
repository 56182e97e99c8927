"""Small products, and the faces' depths and slopes from a point's heights.

`Walls` defines the heights. Here and in the other compiled files, ``dense`` is a `GEOMETRY` record,
and ``sphere`` is the number of a round face.
"""

from __future__ import annotations

import math

import numpy as np

from torch_srnl.backends.loops import add, combine_rows, dot
from torch_srnl.core.native import (
    DOUBLE,
    INTEGER,
    Pointer,
    Record,
    advance,
    compiled,
    inlined,
    pointer,
)


@inlined
def doubles(address: int) -> Pointer:
    return pointer(address, DOUBLE)


@inlined
def integers(address: int) -> Pointer:
    return pointer(address, INTEGER)


@inlined
def row(dense: Record, index: int) -> Pointer:
    """Scratch space for a number for each coordinate, row or face.

    Rows 0 to 3 are a step's own. Taming, a flight and a return each use the rest in their turn.
    """
    return advance(doubles(dense.scratch), index * dense.width)


@inlined
def multiply(dense: Record, out: Pointer, matrix: int, vector: Pointer) -> None:
    """Multiply a vector by one of the square matrices."""
    combine_rows(out, matrix, vector, dense.size, dense.size)


@inlined
def find_rates(dense: Record, out: Pointer, direction: Pointer) -> None:
    """How fast the heights change along a direction."""
    combine_rows(out, dense.by_coordinate, direction, dense.size, dense.rows)


@compiled
def find_heights(dense: Record, out: Pointer, x: Pointer) -> None:
    """Put the heights of the point x in ``out``."""
    find_rates(dense, out, x)
    add(out, 1.0, doubles(dense.offsets), dense.rows)


@inlined
def span(dense: Record, sphere: int) -> tuple[int, int]:
    """A round face's first row, and their number."""
    starts = integers(dense.starts)
    return starts[sphere], starts[sphere + 1] - starts[sphere]


@compiled
def inner(dense: Record, sphere: int, left: Pointer, right: Pointer) -> float:
    """The inner product over a round face's rows."""
    first, count = span(dense, sphere)
    return dot(advance(left, first), advance(right, first), count)


@inlined
def is_l1(dense: Record, sphere: int) -> bool:
    return integers(dense.orders)[sphere] == 1


@compiled
def find_normal(dense: Record, sphere: int, out: Pointer, heights: Pointer) -> None:
    """Find a round face's outward normal, which on the wall is the gradient of the norm."""
    (first, count), radius = span(dense, sphere), doubles(dense.radii)[sphere]
    for i in range(first, first + count):
        out[i] = np.sign(heights[i]) if is_l1(dense, sphere) else heights[i] / radius


@compiled
def depth_of(dense: Record, face: int, heights: Pointer) -> float:
    """The depth of a point at one face, from its heights. The flat faces are numbered first."""
    sphere = face - dense.flat
    if sphere < 0:
        return heights[face]
    (first, count), depth = span(dense, sphere), doubles(dense.radii)[sphere]
    if not is_l1(dense, sphere):
        return depth - math.sqrt(inner(dense, sphere, heights, heights))
    for i in range(first, first + count):
        depth -= abs(heights[i])
    return depth


@compiled
def settle(dense: Record, x: Pointer) -> bool:
    """Put a point back on the plane, or rounding would add up. Says whether it is in the set."""
    heights, inside = row(dense, 4), True
    if dense.has_plane:
        multiply(dense, heights, dense.projector, x)
        for i in range(dense.size):
            x[i] = heights[i] + doubles(dense.origin)[i]
    find_heights(dense, heights, x)
    for face in range(dense.flat + dense.round):
        inside &= depth_of(dense, face, heights) >= 0
    return inside
