"""The record that describes a block to the compiled code, and its tiles."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from torch_srnl.backends.coefficients import Coefficients
from torch_srnl.backends.loops import copy
from torch_srnl.backends.scalars import open_report
from torch_srnl.core.compiler import jit_only_with
from torch_srnl.core.native import (
    INTEGER,
    Pointer,
    Record,
    address_of,
    advance,
    compiled,
    inlined,
    pointer,
    record,
)


class Kind(IntEnum):
    """The kind of set."""

    FREE = 0
    BOX = 1
    BALL = 2


class Phase(IntEnum):
    """What the next pass over the tiles does."""

    IDLE = 0  # nothing, as the step is over
    SCREEN = 1  # measures the drift, and writes nothing
    PROPOSE = 2  # works the step out, into the buffer or, if there is none, into the parameters
    HALF_PUSH = 3  # takes half of a ball's push off the buffer
    WRITE = 4  # writes the parameters


class Action(IntEnum):
    """What the next writing pass does with a vector."""

    STAY = 0  # nothing
    COPY = 1  # stores its step as it is
    BLEND = 2  # returns it to a ball in closed form, as M is a number
    SEARCH = 3  # returns it to a ball with a trial scale
    RESCALE = 4  # repeats the last trial, and scales the result to the target's length


SCRATCH_ROWS = 12
"""The number of rows in each thread's scratch space."""

PADDING = 16
"""The number of float32 elements in a cache line."""

PREFETCH_SPAN = 128
"""The number of elements that are worked on between two rounds of prefetching."""

# Element types for `row_of`.
INDICES = np.zeros(1, np.int32)  # places within a window
WORDS = np.zeros(1, np.uint32)  # random bits
FLAGS = np.zeros(1, np.uint8)  # ones and zeros

PROFILE = record(i8="address stride")
"""A number for each coordinate. The stride is 0 if they are all the same, and else 1."""

JOB = record(
    *((name, PROFILE) for name in ("low", "high", "center", "diagonal", "root", "link")),
    i8="""kind phase tamed step noise_key wall_key cap
          vectors size tensors per_tile chunks span halo width line
          values gradients velocities starts buffer matrix preconditioner dense_root has_fixed
          terms moments polynomials nodes interpolation
          contacts capped unfinished""",
    f8=f"""{" ".join(Coefficients.__annotations__)} largest_drift largest_energy
          noise_lengths root_factor linear_factor probe_length ceiling
          radius slack farthest precision floor largest_link isotropic""",
)
"""The description of one block.

``values``, ``gradients`` and ``velocities`` point to tables with an address for each tensor, and
``starts`` to each tensor's place in the vector. ``link[i]`` is ``J[i - 1, i]``. The dense matrices
(M, D and D's root, transposed) have address 0 if M is a band. ``isotropic`` is D's one eigenvalue,
or 0 if it has several, and ``floor`` and ``ceiling`` bound the eigenvalues. ``probe_length`` is the
length of taming's noise probe. `billiards` explains the line of ``terms``."""

PIECE = record(f8="drift work xx xz zz weighted moved gain start_weighted", i4="touched capped")
"""The sums over one chunk of one vector. They are added up in a fixed order, so that the result
does not depend on the threads."""

VECTOR = record(
    i8="action tries touched capped",
    f8="drift energy taming target half_push factor scale previous misfit low high",
)
"""The state of one vector's return."""


def place(name: str) -> int:
    """The place of one of the job's fields among its eight-byte words."""
    assert JOB.fields is not None
    return int(JOB.fields[name][1]) // 8


def marked(fields: np.dtype, kind: Kind) -> np.dtype:
    """A `PIECE` or a `VECTOR` whose type tells the kind of set, for `in_a_ball` and `in_a_box`."""
    return np.dtype([*fields.descr, (kind.name.lower(), "i8")])


# Decorators for functions that are compiled only for that kind of set, and otherwise do nothing.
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
    """The window on one chunk of ``count`` vectors, with this much halo on either side."""
    first = chunk * job.span
    last = min(first + job.span, job.size)
    position = max(first - halo, 0)
    length = (min(last + halo, job.size) - position) * count
    return Window(vector, count, chunk, position, length, first - position, last - first)


@inlined
def tile_of(job: Record, tile: int) -> Window:
    """The window of the tile with this number."""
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
def profile(numbers: Record, position: int, like: Pointer) -> Pointer:
    """The numbers of a `PROFILE`, from a coordinate on."""
    return advance(pointer(numbers.address, like), position * numbers.stride)


@inlined
def buffered(job: Record, window: Window, like: Pointer) -> Pointer:
    """The window's place in the buffer of proposals."""
    return advance(pointer(job.buffer, like), window.vector * job.size + window.position)


@inlined
def _tensor_at(job: Record, position: int) -> int:
    starts, low, high = pointer(job.starts, INTEGER), 0, job.tensors
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if starts[middle] <= position else (low, middle)
    return low


@inlined
def _address(
    job: Record, table: int, tensor: int, vector: int, position: int, like: Pointer
) -> Pointer:
    starts = pointer(job.starts, INTEGER)
    offset = vector * (starts[tensor + 1] - starts[tensor]) + position - starts[tensor]
    return advance(pointer(pointer(table, INTEGER)[tensor], like), offset)


@compiled
def _transfer(job: Record, table: int, window: Window, joined: Pointer, writing: bool) -> None:
    """Copy a window from the table's tensors into ``joined``, or back if ``writing``."""
    starts, length = pointer(job.starts, INTEGER), window.length // window.count
    tensor, position = _tensor_at(job, window.position), window.position
    while position < window.position + length:
        run = min(starts[tensor + 1], window.position + length) - position
        for k in range(window.count):
            theirs = _address(job, table, tensor, window.vector + k, position, joined)
            ours = advance(joined, k * length + position - window.position)
            copy(theirs if writing else ours, ours if writing else theirs, run)
        tensor, position = tensor + 1, position + run


@compiled
def read(job: Record, table: int, window: Window, spare: Pointer) -> Pointer:
    """A window of a table's tensors: in place, or joined in ``spare`` if it spans several."""
    tensor, starts = _tensor_at(job, window.position), pointer(job.starts, INTEGER)
    if job.tensors == 1 or window.position + window.length <= starts[tensor + 1]:
        return _address(job, table, tensor, window.vector, window.position, spare)
    _transfer(job, table, window, spare, False)
    return spare


@compiled
def write(job: Record, table: int, window: Window, source: Pointer) -> None:
    """Store a window without halo in the parameters, or in their velocities."""
    if job.tensors == 1:
        copy(_address(job, table, 0, window.vector, window.position, source), source, window.length)
    else:
        _transfer(job, table, window, source, True)


@compiled
def write_copied(
    job: Record, table: int, window: Window, source: Pointer, vectors: np.ndarray
) -> None:
    """Store those of a window's vectors that are to be copied, each run of them in one go."""
    start, end = window.vector, window.vector + window.count
    for index in range(window.vector, end + 1):
        if index < end and vectors[index].action == Action.COPY:
            continue
        if index > start:
            run = window_of(job, start, index - start, window.chunk, 0)
            write(job, table, run, advance(source, (start - window.vector) * window.extent))
        start = index + 1


@inlined
def open_vector(job: Record, index: int, vector: Record, pieces: np.ndarray) -> None:
    """Add up a vector's drift after the first pass, and let it be copied unless told otherwise."""
    drift = work = 0.0
    for chunk in range(job.chunks):
        drift, work = drift + pieces[index, chunk].drift, work + pieces[index, chunk].work
    open_report(job, vector, drift, work)
    vector.action = Action.COPY
