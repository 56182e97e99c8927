"""The bridge rule for a box, on one tile.

Most coordinates are far from the wall, so a quick test picks the candidates, and only they are
given the exact floor and ceiling of the shrunk box.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torch_srnl.backends.cpu.algebra import eliminate
from torch_srnl.backends.cpu.job import (
    FLAGS,
    INDICES,
    WORDS,
    Action,
    Window,
    in_a_box,
    profile,
    row,
    row_of,
)
from torch_srnl.backends.scalars import allowed_gain, bridge_margin, bridge_push, limit_of
from torch_srnl.constraints import FAR
from torch_srnl.core.native import (
    INTEGER,
    Pointer,
    Record,
    address_of,
    advance,
    compiled,
    expanded,
    inlined,
    lowest_bit,
    pointer,
    real,
    use_widest_vectors,
)
from torch_srnl.kernels.boundary import LEAST_DRAW
from torch_srnl.noise.philox import LARGEST_EXPONENTIAL, draw_words, exponential, exponential_bound

_GREEDY_ROUNDS = 3
"""The number of rounds of the active-set method that flip every fault. Most tiles need no more."""

_LEAST_DRAW = np.float32(LEAST_DRAW)
"""The floor on the bridge's draw, in the dtype of the draws."""

_SCAN_LENGTH = 256
"""The number of elements that are tested at once, in vector registers."""


class _Tile(NamedTuple):
    """What the bridge rule works on in one window: its start x, its end z, and scratch rows."""

    length: int
    half_noise_variance: float
    farthest: float
    x: Pointer
    z: Pointer
    low: Pointer
    high: Pointer
    diagonal: Pointer
    link: Pointer
    words: Pointer  # random bits for the bridge
    known: Pointer  # 1 where floor and ceiling have been worked out
    floor: Pointer
    ceiling: Pointer
    side: Pointer  # 1 if held at the floor, -1 at the ceiling, 0 if free
    push: Pointer


@compiled
def tame(job: Record, window: Window, scaled_gradient: Pointer, x: Pointer) -> None:
    """Tame ``lr`` times the gradient in place, as `torch_srnl.kernels.taming.tame` does."""
    use_widest_vectors()
    diagonal, limit = profile(job.diagonal, window.position, x), limit_of(job, x)
    noise_variance, any_long = real(2 * job.half_noise_variance, x), False
    least = noise_variance * limit.noise_lengths * limit.noise_lengths
    for i in range(window.length):
        any_long |= diagonal[i] * scaled_gradient[i] * scaled_gradient[i] > least
    if not (any_long and least):
        return
    low, high = profile(job.low, window.position, x), profile(job.high, window.position, x)
    for i in range(window.length):
        depth = x[i] - low[i] if scaled_gradient[i] < 0 else high[i] - x[i]
        depth = min(max(depth, real(0, x)), real(FAR, x))
        gain = diagonal[i] * abs(scaled_gradient[i])
        allowed = allowed_gain(limit, gain, depth, noise_variance * diagonal[i])
        scaled_gradient[i] *= allowed / gain if gain > allowed else real(1, x)


@in_a_box
def return_to_box(
    job: Record, window: Window, x: Pointer, z: Pointer, scratch: Pointer, pieces: np.ndarray
) -> None:
    """Move z into the shrunk box along ``M nu``. Uses the scratch rows from 2 on."""
    first, words = window.vector * job.size + window.position, row_of(WORDS, job, scratch, 2)
    tile = _Tile(
        window.length,
        real(job.half_noise_variance, z),
        real(job.farthest, z),
        x,
        z,
        profile(job.low, window.position, z),
        profile(job.high, window.position, z),
        profile(job.diagonal, window.position, z),
        profile(job.link, window.position, z),
        advance(words, first % 4),
        row_of(FLAGS, job, scratch, 3),
        row(job, scratch, 4),
        row(job, scratch, 5),
        row(job, scratch, 6),
        row(job, scratch, 7),
    )
    for k in range(window.count):
        piece = pieces[window.vector + k, window.chunk]
        piece.touched = piece.capped = False
    if not _any_near(tile):
        return
    draw_words(words, first // 4, (first % 4 + window.length + 3) // 4, job.step, job.wall_key)
    _flag_candidates(tile)
    indices, faults = row_of(INDICES, job, scratch, 8), 0
    for k in range(_list_known(tile, indices)):
        i = indices[faults] = indices[k]
        _shrink(tile, i)
        faults += (z[i] < tile.floor[i]) | (z[i] > tile.ceiling[i])
    for k in range(faults):
        if window.lead <= indices[k] < window.lead + window.extent * window.count:
            within = indices[k] // window.extent if window.count > 1 else 0
            pieces[window.vector + within, window.chunk].touched = True
            if window.count == 1:
                break
    if job.largest_link and faults:
        fresh, spare = row_of(INDICES, job, scratch, 9), row(job, scratch, 10)
        if not _pivot(job, tile, indices, faults, fresh, spare):
            for k in range(window.count):
                piece = pieces[window.vector + k, window.chunk]
                piece.capped = piece.touched
        faults = _list_known(tile, indices)
    for k in range(faults):
        i = indices[k]
        z[i] = min(max(z[i], tile.floor[i]), tile.ceiling[i])


@in_a_box
def gather_events(job: Record, index: int, vector: Record, pieces: np.ndarray) -> None:
    """Give a vector that has moved the flags of its pieces."""
    for chunk in range(job.chunks if vector.action == Action.COPY else 0):
        vector.touched |= pieces[index, chunk].touched
        vector.capped |= pieces[index, chunk].capped


@inlined
def _may_touch(tile: _Tile, i: int, end: float, draw: float) -> bool:
    """Whether the bridge to ``end`` reaches a face, given an exponential draw."""
    threshold = tile.half_noise_variance * tile.diagonal[i] * draw
    start, low, high = tile.x[i], tile.low[i], tile.high[i]
    clear = ((start - low) * (end - low) > threshold) & ((high - start) * (high - end) > threshold)
    return (low < high) & (not (clear & (end > low) & (end < high)))


@inlined
def _draw_bound(tile: _Tile, i: int) -> float:
    """An upper bound on a coordinate's exponential draw, which is cheaper than the draw."""
    return exponential_bound(tile.words[i]) + _LEAST_DRAW


@compiled
def _any_near(tile: _Tile) -> bool:
    use_widest_vectors()
    for first in range(0, tile.length, _SCAN_LENGTH):
        near = False
        for i in range(first, min(first + _SCAN_LENGTH, tile.length)):
            near |= _may_touch(tile, i, tile.z[i], real(LARGEST_EXPONENTIAL, tile.z))
        if near:
            return True
    return False


@compiled
def _flag_candidates(tile: _Tile) -> None:
    use_widest_vectors()
    for i in range(tile.length):
        tile.known[i] = _may_touch(tile, i, tile.z[i], _draw_bound(tile, i))
    for i in range(tile.length, tile.length + 64):
        tile.known[i] = 0


@compiled
def _list_known(tile: _Tile, indices: Pointer) -> int:
    """List the places whose flags are set, 64 at a time, and return their number."""
    count, eights = 0, pointer(address_of(tile.known), INTEGER)
    for group in range((tile.length + 63) // 64):
        mask = 0
        for k in range(8):  # the product gathers the low bits of eight bytes in its top byte
            mask |= (eights[8 * group + k] * 0x0102040810204080 >> 56 & 255) << 8 * k
        while mask:
            indices[count] = 64 * group + lowest_bit(mask)
            count, mask = count + 1, mask & (mask - 1)
    return count


@inlined
def _shrink(tile: _Tile, i: int) -> None:
    """Work out one coordinate's floor and ceiling: its bounds, moved in by the bridge's margins."""
    start, end, low, high = tile.x[i], tile.z[i], tile.low[i], tile.high[i]
    draw = max(exponential(tile.words[i]), _LEAST_DRAW)
    threshold, far = tile.half_noise_variance * tile.diagonal[i] * draw, real(FAR, tile.z)
    above = _margin(tile, min(start - low, far), min(end - low, far), threshold)
    below = _margin(tile, min(high - start, far), min(high - end, far), threshold)
    if above + below > high - low:
        share = (high - low) / (above + below)
        above, below = share * above, share * below
    tile.floor[i], tile.ceiling[i], tile.known[i] = low + above, max(high - below, low), 1


@inlined
def _margin(tile: _Tile, before: float, after: float, threshold: float) -> float:
    before = max(before, real(0, tile.z))
    push = bridge_push(before, after, threshold, tile.z)
    return bridge_margin(before, push, threshold, tile.farthest, tile.z)


@expanded
def _pivot(
    job: Record, tile: _Tile, faults: Pointer, count: int, fresh: Pointer, spare: Pointer
) -> bool:
    """Add ``M push`` to z, with the pushes found by an active-set method; False if it is capped.

    Each round flips the coordinates that break their condition and solves the runs of active
    coordinates about them. Later rounds flip only a pseudo-random half, which ends any cycle.
    """
    use_widest_vectors()
    side, z, precision = tile.side, tile.z, real(4 * job.precision, tile.z)
    for i in range(-1, tile.length + 1):
        side[i] = tile.push[i] = 0
    for attempt in range(job.cap):
        if not count:
            break
        for k in range(count):
            i = faults[k]
            if attempt < _GREEDY_ROUNDS or _coin_toss(i, attempt):
                side[i] = 0 if side[i] else (1 if z[i] + _sideways(tile, i) < tile.floor[i] else -1)
        last = -1
        for k in range(count):
            if faults[k] > last:
                first, last = _run_about(side, faults[k])
                _solve_runs(tile, first, last, spare)
        checked, found = -1, 0
        for k in range(count):
            if faults[k] >= checked:
                first, last = _run_about(side, faults[k])
                for i in range(max(first - 1, checked + 1), min(last + 2, tile.length)):
                    fresh[found] = i
                    found += _is_fault(tile, i, precision)
                checked = last + 1
        faults, fresh, count = fresh, faults, found
    for i in range(tile.length):
        z[i] += tile.diagonal[i] * tile.push[i] + _sideways(tile, i)
    return count == 0


@inlined
def _coin_toss(i: int, attempt: int) -> bool:
    """A middle bit of Knuth's multiplicative hashes, for 16 and for 32 bits."""
    return (((i + 1) * 40503 + attempt) * attempt * 2654435761 >> 19) & 1 == 1


@inlined
def _sideways(tile: _Tile, i: int) -> float:
    """How far its neighbours' pushes move a coordinate."""
    return tile.link[i + 1] * tile.push[i + 1] - tile.link[i] * tile.push[i - 1]


@inlined
def _is_fault(tile: _Tile, i: int, precision: float) -> bool:
    """Whether a held coordinate is pulled, or a free one is outside, by more than rounding."""
    moved = _sideways(tile, i)
    end, allowed = tile.z[i] + moved, precision * (abs(tile.z[i]) + abs(moved))
    if tile.side[i]:
        return -tile.side[i] * tile.push[i] * tile.diagonal[i] > allowed
    if not tile.known[i]:
        if not _may_touch(tile, i, end, _draw_bound(tile, i)):
            return False
        _shrink(tile, i)
    return max(tile.floor[i] - end, end - tile.ceiling[i]) > allowed


@inlined
def _run_about(side: Pointer, i: int) -> tuple[int, int]:
    """The first and the last place of the run of held coordinates around place i."""
    first = last = np.int64(i)
    while side[first - 1]:
        first -= 1
    while side[last + 1]:
        last += 1
    return first, last  # type: ignore[return-value]


@inlined
def _solve_runs(tile: _Tile, first: int, last: int, spare: Pointer) -> None:
    """Find the pushes that put each held coordinate from ``first`` to ``last`` on its bound."""
    start, push = first, tile.push
    for i in range(first, last + 2):
        if i <= last and tile.side[i]:
            push[i] = (tile.floor[i] if tile.side[i] > 0 else tile.ceiling[i]) - tile.z[i]
            continue
        push[i] = 0
        diagonal, link = advance(tile.diagonal, start), advance(tile.link, start)
        eliminate(advance(push, start), 0.0, 1.0, diagonal, link, i - start, spare)
        start = i + 1
