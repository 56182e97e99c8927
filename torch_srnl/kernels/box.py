"""The bridge rule for a box, on one tile."""

from __future__ import annotations

import numpy as np

from torch_srnl.constraints.box import FAR
from torch_srnl.core.native import (
    Pointer,
    address_of,
    advance,
    compiled,
    inlined,
    pointer,
    real,
    use_widest_vectors,
)
from torch_srnl.kernels.algebra import eliminate, touch
from torch_srnl.kernels.job import DIAGONAL, HIGH, LINK, LOW, Record, Window, profile, row
from torch_srnl.noise.philox import draw_exponential

_GREEDY_ROUNDS = 3


@compiled
def return_to_box(
    job: Record, window: Window, x: Pointer, z: Pointer, scratch: Pointer, pieces: np.ndarray
) -> None:
    """Move z into the shrunk box along ``M nu``. Uses the scratch rows from 2 on."""
    use_widest_vectors()
    floor, ceiling = row(job, scratch, 2), row(job, scratch, 3)
    _shrink(job, window, x, z, floor, ceiling, row(job, scratch, 4))
    for k in range(window.count):
        start, outside = window.lead + k * window.own, False
        for i in range(start, start + window.own):
            outside |= (z[i] < floor[i]) | (z[i] > ceiling[i])
        piece = pieces[window.vector + k, window.chunk]
        piece.touched, piece.capped = outside, False
    if job.largest_link and not _pivot(job, window, z, floor, ceiling, scratch):
        for k in range(window.count):
            piece = pieces[window.vector + k, window.chunk]
            piece.capped = piece.touched
    for i in range(window.length):
        z[i] = min(max(z[i], floor[i]), ceiling[i])


@compiled
def _shrink(
    job: Record,
    window: Window,
    x: Pointer,
    z: Pointer,
    floor: Pointer,
    ceiling: Pointer,
    spare: Pointer,
) -> None:
    use_widest_vectors()
    first = window.vector * job.size + window.position
    draws = draw_exponential(spare, first, window.length, job.step, job.wall_key)
    low, high = profile(job, LOW, window.position, z), profile(job, HIGH, window.position, z)
    diagonal = profile(job, DIAGONAL, window.position, z)
    heat, far, farthest = real(job.lr * job.temperature, z), real(FAR, z), real(job.farthest, z)
    for i in range(window.length):
        luck = heat * diagonal[i] * draws[i]
        _, above = touch(min(x[i] - low[i], far), min(z[i] - low[i], far), luck, farthest, z)
        _, below = touch(min(high[i] - x[i], far), min(high[i] - z[i], far), luck, farthest, z)
        floor[i], ceiling[i] = above, below
    for i in range(window.length):
        width, total = high[i] - low[i], floor[i] + ceiling[i]
        share = width / total if total > width else real(1, z)
        floor[i], ceiling[i] = low[i] + share * floor[i], max(high[i] - share * ceiling[i], low[i])


@compiled
def _pivot(
    job: Record, window: Window, z: Pointer, floor: Pointer, ceiling: Pointer, scratch: Pointer
) -> bool:
    """Find the pushes with ``z + M push`` in the box, by an active-set method; False if capped.

    Each round flips the coordinates that break their condition and solves the runs of active
    coordinates about them. Later rounds flip only a pseudo-random half, which ends any cycle.
    """
    length = window.length
    diagonal, link = (
        profile(job, DIAGONAL, window.position, z),
        profile(job, LINK, window.position, z),
    )
    side, push = (
        row(job, scratch, 4),
        row(job, scratch, 5),
    )  # side: 1 at the floor, -1 at the ceiling
    faults, fresh = _indices(job, scratch, 6), _indices(job, scratch, 8)
    for i in range(-1, length + 1):
        side[i] = push[i] = 0
    count = 0
    for i in range(length):
        faults[count] = i
        count += (z[i] < floor[i]) | (z[i] > ceiling[i])
    for attempt in range(job.cap):
        if not count:
            break
        for k in range(count):
            i = faults[k]
            if (
                attempt < _GREEDY_ROUNDS
                or ((i + 1) * 40503 + attempt) * attempt * 2654435761 & 1 << 19
            ):
                below = z[i] + _pushed_by_neighbours(link, push, i) < floor[i]
                side[i] = 0 if side[i] else (1 if below else -1)
        solved = -1
        for k in range(count):
            if faults[k] > solved:
                first, solved = _run_about(side, faults[k])
                _solve_runs(
                    first,
                    solved,
                    side,
                    push,
                    z,
                    floor,
                    ceiling,
                    diagonal,
                    link,
                    row(job, scratch, 0),
                )
        checked, found = -1, 0
        for k in range(count):
            if faults[k] >= checked:
                first, last = _run_about(side, faults[k])
                for i in range(max(first - 1, checked + 1), min(last + 2, length)):
                    moved = _pushed_by_neighbours(link, push, i)
                    allowed = 4 * job.precision * (abs(z[i]) + abs(moved))
                    beyond = max(floor[i] - (z[i] + moved), (z[i] + moved) - ceiling[i])
                    fresh[found] = i
                    found += (-side[i] * push[i] * diagonal[i] if side[i] else beyond) > allowed
                checked = last + 1
        faults, fresh, count = fresh, faults, found
    _move(z, side, push, floor, ceiling, link, length)
    return count == 0


@compiled
def _indices(job: Record, scratch: Pointer, index: int) -> Pointer:
    """Two scratch rows as room for integers."""
    return pointer(address_of(row(job, scratch, index)), job.varies)


@inlined
def _pushed_by_neighbours(link: Pointer, push: Pointer, i: int) -> float:
    return link[i + 1] * push[i + 1] - link[i] * push[i - 1]


@inlined
def _run_about(side: Pointer, i: int) -> tuple[int, int]:
    first = last = i
    while side[first - 1]:
        first -= 1
    while side[last + 1]:
        last += 1
    return first, last


@inlined
def _solve_runs(
    first: int,
    last: int,
    side: Pointer,
    push: Pointer,
    z: Pointer,
    floor: Pointer,
    ceiling: Pointer,
    diagonal: Pointer,
    link: Pointer,
    spare: Pointer,
) -> None:
    start = first
    for i in range(first, last + 2):
        if i <= last and side[i]:
            push[i] = (floor[i] if side[i] > 0 else ceiling[i]) - z[i]
            continue
        push[i] = 0
        run = advance(push, start), advance(diagonal, start), advance(link, start)
        eliminate(run[0], 0.0, 1.0, run[1], run[2], i - start, spare)
        start = i + 1


@compiled
def _move(
    z: Pointer,
    side: Pointer,
    push: Pointer,
    floor: Pointer,
    ceiling: Pointer,
    link: Pointer,
    length: int,
) -> None:
    use_widest_vectors()
    for i in range(length):
        free, low, high = z[i] + _pushed_by_neighbours(link, push, i), floor[i], ceiling[i]
        z[i] = low if side[i] > 0 else (high if side[i] < 0 else free)
