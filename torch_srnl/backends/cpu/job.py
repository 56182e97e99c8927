"""The record that describes a block to the compiled code, and its tiles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torch_srnl.core.compiler import jit_only_with
from torch_srnl.core.native import (
    Pointer,
    Record,
    address_of,
    advance,
    compiled,
    inlined,
    pointer,
    record,
    use_widest_vectors,
)

FREE, BOX, BALL = range(3)
"""Kinds of set."""

IDLE, SCREEN, PROPOSE, HALF_PUSH, WRITE = range(5)
"""Passes: PROPOSE, HALF_PUSH and WRITE through the buffer, or SCREEN and PROPOSE without one."""

STAY, COPY, BLEND, SEARCH, RESCALE = range(5)
"""What the next writing pass does with a vector."""

VALUES, GRADIENTS, VELOCITIES, STARTS = range(4)
"""Rows of the table of tensors: three addresses, and each tensor's place in the vector."""

LOW, HIGH, CENTER, DIAGONAL, ROOT, LINK = range(6)
"""Profiles: numbers for each coordinate. ``LINK[i]`` is ``J[i - 1, i]``."""

SCRATCH_ROWS = 12

PADDING = 16
"""Elements in a cache line of float32."""

PREFETCH_SPAN = 128
"""Elements that are worked on between two rounds of prefetching."""

INDICES, WORDS, FLAGS = (np.zeros(1, kind) for kind in (np.int32, np.uint32, np.uint8))
"""Element types for `row_of`."""

JOB = record(
    ("profiles", "i8", 6),
    ("varies", "i8", 6),
    i8="""kind phase tamed step noise_key wall_key cap
          vectors size tensors per_tile chunks span halo width line
          table buffer matrix preconditioner root has_fixed
          terms moments polynomials nodes interpolation
          contacts capped unfinished""",
    f8="""lr num_data weight_decay temperature largest_drift largest_energy
          momentum noise_lengths root_factor linear_factor probe_length ceiling
          radius slack farthest precision floor largest_link isotropic""",
)
"""One block. The dense matrices (M, D and D's root, transposed) have address 0 if M is a band;
``isotropic`` is D's one eigenvalue, or 0 if it has several; ``probe_length`` is that of the noise
probe that taming uses; ``floor`` and ``ceiling`` bound D's eigenvalues. `billiards` explains the
line of ``terms``."""

PIECE = record(f8="drift work xx xz zz weighted moved gain start_weighted", i4="touched capped")
"""Sums over one chunk of one vector. Adding them up in order keeps threads out of the result."""

VECTOR = record(
    i8="action tries touched capped",
    f8="drift energy taming target half_push factor scale previous misfit low high",
)
"""The state of one vector's return."""


def places(names: str) -> list[int]:
    """Of some of the job's fields, among its eight-byte words."""
    assert JOB.fields is not None
    return [JOB.fields[name][1] // 8 for name in names.split()]


def marked(kind: np.dtype, set_kind: int) -> np.dtype:
    """A `PIECE` or a `VECTOR` whose type tells the kind of set, for `in_a_ball` and `in_a_box`."""
    return np.dtype([*kind.descr, (("free", "box", "ball")[set_kind], "i8")])


in_a_ball = jit_only_with("ball", fastmath={"contract"})
summing_in_a_ball = jit_only_with("ball", fastmath={"contract", "reassoc"})
in_a_box = jit_only_with("box", fastmath={"contract"})


class Window(NamedTuple):
    """Consecutive elements: ``count`` whole vectors, or one chunk of a vector with its halo."""

    vector: int
    count: int  # type: ignore[assignment]
    chunk: int
    position: int  # of the first element within its vector
    length: int
    lead: int  # elements of halo before the first piece
    extent: int  # elements that belong to each piece


@inlined
def window_of(job: Record, vector: int, count: int, chunk: int, halo: int) -> Window:
    first = chunk * job.span
    last = min(first + job.span, job.size)
    position = max(first - halo, 0)
    length = (min(last + halo, job.size) - position) * count
    return Window(vector, count, chunk, position, length, first - position, last - first)


@inlined
def tile_of(job: Record, tile: int) -> Window:
    vector = tile // job.chunks * job.per_tile
    count = min(job.per_tile, job.vectors - vector)
    return window_of(job, vector, count, tile % job.chunks, job.halo)


@inlined
def row(job: Record, scratch: Pointer, index: int) -> Pointer:
    """One row of the thread's scratch space, with space before and after."""
    return advance(scratch, index * job.width + PADDING)


@inlined
def row_of(kind: np.ndarray, job: Record, scratch: Pointer, index: int) -> Pointer:
    """A scratch row as space for another element type."""
    return pointer(address_of(row(job, scratch, index)), kind)


@inlined
def profile(job: Record, which: int, position: int, like: Pointer) -> Pointer:
    return advance(pointer(job.profiles[which], like), position * job.varies[which])


@inlined
def buffered(job: Record, window: Window, like: Pointer) -> Pointer:
    """The window's place in the buffer of proposals."""
    return advance(pointer(job.buffer, like), window.vector * job.size + window.position)


@compiled
def copy(target: Pointer, source: Pointer, length: int) -> None:
    use_widest_vectors()
    for i in range(length):
        target[i] = source[i]


@inlined
def _table(job: Record, which: int) -> Pointer:
    return advance(pointer(job.table, job.varies), which * (job.tensors + 1))


@inlined
def _tensor_at(job: Record, position: int) -> int:
    starts, low, high = _table(job, STARTS), 0, job.tensors
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if starts[middle] <= position else (low, middle)
    return low


@inlined
def _address(
    job: Record, which: int, tensor: int, vector: int, position: int, like: Pointer
) -> Pointer:
    starts = _table(job, STARTS)
    offset = vector * (starts[tensor + 1] - starts[tensor]) + position - starts[tensor]
    return advance(pointer(_table(job, which)[tensor], like), offset)


@compiled
def _transfer(job: Record, which: int, window: Window, joined: Pointer, writing: bool) -> None:
    starts, length = _table(job, STARTS), window.length // window.count
    tensor, position = _tensor_at(job, window.position), window.position
    while position < window.position + length:
        run = min(starts[tensor + 1], window.position + length) - position
        for k in range(window.count):
            theirs = _address(job, which, tensor, window.vector + k, position, joined)
            ours = advance(joined, k * length + position - window.position)
            copy(theirs if writing else ours, ours if writing else theirs, run)
        tensor, position = tensor + 1, position + run


@compiled
def read(job: Record, which: int, window: Window, spare: Pointer) -> Pointer:
    """A window of a row of the table: in place, or joined in ``spare`` from several tensors."""
    tensor = _tensor_at(job, window.position)
    if job.tensors == 1 or window.position + window.length <= _table(job, STARTS)[tensor + 1]:
        return _address(job, which, tensor, window.vector, window.position, spare)
    _transfer(job, which, window, spare, False)
    return spare


@compiled
def write(job: Record, which: int, window: Window, source: Pointer) -> None:
    """Store a window without halo in the parameters, or in their velocities."""
    if job.tensors == 1:
        copy(_address(job, which, 0, window.vector, window.position, source), source, window.length)
    else:
        _transfer(job, which, window, source, True)


@inlined
def open_vector(job: Record, index: int, vector: Record, pieces: np.ndarray) -> None:
    """Add up a vector's drift after the first pass, and let it be copied unless told otherwise."""
    drift = work = 0.0
    for chunk in range(job.chunks):
        drift, work = drift + pieces[index, chunk].drift, work + pieces[index, chunk].work
    heat = job.lr * job.temperature
    vector.energy = work / (2 * heat) if heat else 0.0
    vector.drift = drift if math.isfinite(drift) else math.inf
    vector.action, vector.touched, vector.capped = COPY, False, False
    job.largest_drift = max(job.largest_drift, vector.drift)
    job.largest_energy = max(job.largest_energy, vector.energy)
