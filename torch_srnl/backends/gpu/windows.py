"""A program's windows, ``(ROWS, LANES)``: finding them, reading and writing, and their noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import triton
import triton.language as tl

from torch_srnl.backends.gpu import tables as t
from torch_srnl.noise.philox import LEAST_EXPONENTIAL

_WORD_TO_UNIT = tl.constexpr(2.0**-32)
_WORD_TO_ANGLE = tl.constexpr(math.pi * 2.0**-32)
_LEAST_EXPONENTIAL = tl.constexpr(LEAST_EXPONENTIAL)


class Window(NamedTuple):
    """A program's windows. The fields before ``lane`` have a number for each row, not each lane."""

    piece: tl.tensor
    entry: tl.tensor
    """The piece's row of its table."""
    state: tl.tensor
    """The vector's row of its table."""
    vector: tl.tensor
    active: tl.tensor
    first_draw: tl.tensor
    """The place of lane 0 among all the elements, which is a multiple of four."""
    start: tl.tensor
    """The place of lane 0 in the vector."""
    lane: tl.tensor
    valid: tl.tensor
    """Whether the lane is within the vector."""
    core: tl.tensor
    """Whether the lane is within the piece."""
    has_next: tl.tensor


@triton.jit
def find_window(
    job: tl.tensor, fresh: tl.tensor, COMMIT: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr
) -> Window:
    """This program's windows.

    A row is active if its vector needs another pass or, for a commit, if it is to move.
    """
    piece = (tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None]
    active = piece < tl.load(job + t.PIECES)
    entry = t.address(job, t.PIECE_TABLE, tl.int64) + tl.where(active, piece, 0) * t.PIECE_WORDS
    vector = tl.load(entry + t.VECTOR)
    state = t.address(job, t.VECTOR_TABLE, tl.float64) + vector * t.VECTOR_WORDS
    if COMMIT:
        chosen = tl.zeros_like(vector) + tl.load(job + t.MOVING) != 0
        flags = tl.load(t.address(job, t.MOVING, tl.int8) + vector, active & chosen, other=1)
        active = active & (flags != 0) & (tl.load(state + t.DRIFT) < float("inf"))
    else:
        active = active & (fresh | (tl.load(state + t.PHASE) < t.DONE))
    lane, start = tl.arange(0, LANES)[None, :], tl.load(entry + t.WINDOW)
    first, end = tl.load(entry + t.FIRST) - start, tl.load(entry + t.SIZE) - start
    valid = active & _between(lane, -start, end)
    core = valid & _between(lane, first, first + tl.load(job + t.SPAN))
    origin = tl.load(entry + t.CHAIN) * tl.load(job + t.LINE) + tl.load(entry + t.ORIGIN)
    has_next = valid & _between(lane + 1, -start, end) & (lane + 1 < LANES)
    return Window(
        piece, entry, state, vector, active, origin + start, start, lane, valid, core, has_next
    )


@triton.jit
def _between(lane: tl.tensor, first: tl.tensor, end: tl.tensor) -> tl.tensor:
    """Flags ``first <= lane < end``. The bounds are cut to 32 bits, which halves the registers."""
    first = tl.minimum(tl.maximum(first, 0), lane.shape[1] + 1).to(tl.int32)
    end = tl.minimum(tl.maximum(end, 0), lane.shape[1] + 1).to(tl.int32)
    return (lane >= first) & (lane < end)


@triton.jit
def _within(
    job: tl.tensor, window: Window, tensor: tl.tensor, WHICH: tl.constexpr, DTYPE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The lanes' addresses in one tensor for each row, and flags for those that lie in it."""
    last = tl.load(window.entry + t.LAST_TENSOR)
    words = job + t.TENSOR_TABLE + tl.minimum(tensor, last) * t.TENSOR_WORDS
    start = tl.load(words + t.START)
    width = tl.load(words + t.TENSOR_WORDS + t.START) - start
    offset = tl.load(window.entry + t.ORIGIN) - start + window.start
    base = tl.load(words + WHICH).to(tl.pointer_type(DTYPE))
    inside = (tensor <= last) & _between(window.lane, -offset, width - offset)
    return base + tl.load(window.entry + t.CHAIN) * width + offset + window.lane, inside


@triton.jit
def _tensors_spanned(window: Window) -> tuple[tl.tensor, tl.tensor]:
    first = tl.load(window.entry + t.FIRST_TENSOR)
    return first, tl.max(tl.load(window.entry + t.LAST_TENSOR) - first) + 1


@triton.jit
def read(job: tl.tensor, window: Window, WHICH: tl.constexpr, DTYPE: tl.constexpr) -> tl.tensor:
    """The values, gradients or velocities, with zeros outside the vector."""
    tensor, left = _tensors_spanned(window)
    values = tl.zeros(window.valid.shape, DTYPE)
    while left > 0:
        places, inside = _within(job, window, tensor, WHICH, DTYPE)
        values += tl.load(places, window.valid & inside, other=0.0)
        tensor, left = tensor + 1, left - 1
    return values


@triton.jit
def write(job: tl.tensor, window: Window, WHICH: tl.constexpr, values: tl.tensor) -> None:
    tensor, left = _tensors_spanned(window)
    while left > 0:
        places, inside = _within(job, window, tensor, WHICH, values.dtype)
        tl.store(places, values, window.core & inside)
        tensor, left = tensor + 1, left - 1


@triton.jit
def profile(job: tl.tensor, window: Window, WHICH: tl.constexpr, DTYPE: tl.constexpr) -> tl.tensor:
    """A number for each coordinate, and 1 outside the vector.

    A lane's position is split into an even number for its row and a small one, of 32 bits.
    """
    mask = tl.load(job + WHICH + 1)
    even = window.start & -2
    index = ((window.start - even).to(tl.int32) + window.lane) & mask.to(tl.int32)
    return tl.load(t.address(job, WHICH, DTYPE) + (even & mask) + index, window.valid, other=1.0)


@triton.jit
def shifted(window: Window, values: tl.tensor, PLACES: tl.constexpr) -> tl.tensor:
    """The value so many lanes further on, or zero.

    The windows are laid end to end first. For a gather along the rows of a matrix, Triton gives
    each row to one warp, and emits a shuffle for every pair of a thread's elements.
    """
    SIZE: tl.constexpr = values.shape[0] * values.shape[1]
    source = (tl.arange(0, SIZE) + PLACES) & (SIZE - 1)
    moved = tl.reshape(tl.gather(tl.reshape(values, [SIZE]), source, 0), values.shape)
    lane = window.lane + PLACES
    return tl.where((lane >= 0) & (lane < values.shape[1]), moved, 0.0)


@triton.jit
def put_sum(
    job: tl.tensor, window: Window, place: tl.tensor, values: tl.tensor, SUMS: tl.constexpr
) -> None:
    """Store the sum over each piece's own lanes."""
    total = tl.sum(tl.where(window.core, values, 0.0), 1, keep_dims=True)
    places = t.address(job, t.SUM_TABLE, values.dtype) + window.piece * SUMS + place
    tl.store(places, total, window.active)


@triton.jit
def words_at(job: tl.tensor, counter: tl.tensor, KEY: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Philox's four words, as in `torch_srnl.noise.philox`."""
    step = tl.zeros_like(counter) + tl.load(job + t.STEP)
    low, high = counter.to(tl.uint32), (counter >> 32).to(tl.uint32)
    return tl.philox(tl.load(job + KEY), low, high, step.to(tl.uint32), (step >> 32).to(tl.uint32))


@triton.jit
def exponential(word: tl.tensor) -> tl.tensor:
    return tl.maximum(-tl.log((word.to(tl.float32) + 0.5) * _WORD_TO_UNIT), _LEAST_EXPONENTIAL)


@triton.jit
def _normal_pair(radial: tl.tensor, angular: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    radius = tl.sqrt(2.0 * exponential(radial))
    angle = angular.to(tl.int32, bitcast=True).to(tl.float32) * _WORD_TO_ANGLE
    return tl.where((angular & 1) == 1, -radius, radius) * tl.cos(angle), radius * tl.sin(angle)


@triton.jit
def draws(job: tl.tensor, window: Window, NORMAL: tl.constexpr, LANES: tl.constexpr) -> tl.tensor:
    """A normal or an exponential draw for each lane, in float32: the same as on the CPU."""
    counter = (window.first_draw >> 2) + tl.arange(0, LANES // 4)[None, :]
    if NORMAL:
        first, second, third, fourth = words_at(job, counter, t.NOISE_KEY)
        a, b = _normal_pair(first, second)
        c, d = _normal_pair(third, fourth)
    else:
        first, second, third, fourth = words_at(job, counter, t.WALL_KEY)
        a, b = exponential(first), exponential(second)
        c, d = exponential(third), exponential(fourth)
    return tl.where(window.valid, tl.interleave(tl.interleave(a, c), tl.interleave(b, d)), 0.0)
