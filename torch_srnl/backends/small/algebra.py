"""Small products, and the faces' depths and slopes from a point's heights."""

from __future__ import annotations

import math

from torch_srnl.core.native import (
    DOUBLE,
    INTEGER,
    Pointer,
    Record,
    advance,
    compiled,
    inlined,
    pointer,
    summing,
)


@inlined
def doubles(address: int) -> Pointer:
    return pointer(address, DOUBLE)


@inlined
def integers(address: int) -> Pointer:
    return pointer(address, INTEGER)


@inlined
def row(model: Record, index: int) -> Pointer:
    """Scratch space for a number for each coordinate, row or face.

    Rows 0 to 3 are a step's own. Taming, a flight and a return each use the rest in their turn.
    """
    return advance(doubles(model.scratch), index * model.width)


@summing
def dot(left: Pointer, right: Pointer, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += left[i] * right[i]
    return total


@compiled
def scale(out: Pointer, factor: float, vector: Pointer, length: int) -> None:
    """``out = factor * vector``."""
    for i in range(length):
        out[i] = factor * vector[i]


@compiled
def add(out: Pointer, factor: float, vector: Pointer, length: int) -> None:
    """``out += factor * vector``."""
    for i in range(length):
        out[i] += factor * vector[i]


@compiled
def combine_rows(out: Pointer, matrix: int, weights: Pointer, count: int, length: int) -> None:
    """The weighted sum of the ``count`` rows of the matrix at an address."""
    for i in range(length):
        out[i] = 0.0
    for j in range(count):
        if weights[j]:
            add(out, weights[j], advance(doubles(matrix), j * length), length)


@inlined
def multiply(model: Record, out: Pointer, matrix: int, vector: Pointer) -> None:
    """By one of the model's square matrices."""
    combine_rows(out, matrix, vector, model.size, model.size)


@inlined
def find_rates(model: Record, out: Pointer, direction: Pointer) -> None:
    """How fast the heights change along a direction."""
    combine_rows(out, model.by_coordinate, direction, model.size, model.rows)


@compiled
def find_heights(model: Record, out: Pointer, x: Pointer) -> None:
    find_rates(model, out, x)
    add(out, 1.0, doubles(model.offsets), model.rows)


@inlined
def span(model: Record, sphere: int) -> tuple[int, int]:
    """A round face's first row, and their number."""
    starts = integers(model.starts)
    return starts[sphere], starts[sphere + 1] - starts[sphere]


@compiled
def inner(model: Record, sphere: int, left: Pointer, right: Pointer) -> float:
    """Over a round face's rows."""
    first, count = span(model, sphere)
    return dot(advance(left, first), advance(right, first), count)


@inlined
def is_l1(model: Record, sphere: int) -> bool:
    return integers(model.orders)[sphere] == 1


@inlined
def sign(value: float) -> float:
    return 1.0 if value > 0 else -1.0 if value < 0 else 0.0


@compiled
def find_normal(model: Record, sphere: int, out: Pointer, heights: Pointer) -> None:
    """Over a round face's rows, the outward normal. On the wall it is the gradient of the norm."""
    (first, count), radius = span(model, sphere), doubles(model.radii)[sphere]
    for i in range(first, first + count):
        out[i] = sign(heights[i]) if is_l1(model, sphere) else heights[i] / radius


@compiled
def depth_of(model: Record, face: int, heights: Pointer) -> float:
    sphere = face - model.flat
    if sphere < 0:
        return heights[face]
    (first, count), depth = span(model, sphere), doubles(model.radii)[sphere]
    if not is_l1(model, sphere):
        return depth - math.sqrt(inner(model, sphere, heights, heights))
    for i in range(first, first + count):
        depth -= abs(heights[i])
    return depth


@compiled
def settle(model: Record, x: Pointer) -> bool:
    """Put a point back on the plane, or rounding would add up. Says whether it is in the set."""
    heights, inside = row(model, 4), True
    if model.has_plane:
        multiply(model, heights, model.projector, x)
        for i in range(model.size):
            x[i] = heights[i] + doubles(model.origin)[i]
    find_heights(model, heights, x)
    for face in range(model.flat + model.round):
        inside &= depth_of(model, face, heights) >= 0
    return inside
