"""The passes of an overdamped step: tiles are worked through, and then their sums are added up."""

from __future__ import annotations

import math

import numpy as np

from torch_srnl.backends.cpu import ball, box
from torch_srnl.backends.cpu.algebra import apply_mobility, multiply, products
from torch_srnl.backends.cpu.inputs import draw_noise, form_force
from torch_srnl.backends.cpu.job import (
    BALL,
    BOX,
    COPY,
    GRADIENTS,
    HALF_PUSH,
    IDLE,
    LOW,
    PROPOSE,
    ROOT,
    SCREEN,
    SEARCH,
    STAY,
    VALUES,
    WRITE,
    Window,
    buffered,
    copy,
    open_vector,
    profile,
    read,
    row,
    tile_of,
    window_of,
    write,
)
from torch_srnl.core.compiler import EntryPoint
from torch_srnl.core.native import (
    Pointer,
    Record,
    advance,
    compiled,
    expanded,
    pointer,
    real,
    use_widest_vectors,
)


@EntryPoint
def run(
    jobs: np.ndarray,
    vectors: np.ndarray,
    pieces: np.ndarray,
    space: np.ndarray,
    first: int,
    last: int,
    passes: int,
) -> bool:
    """Work through a range of tiles and conclude, up to ``passes`` times; say if a pass remains.

    With ``passes=0`` the tiles are one thread's share, and the pass is not concluded.
    """
    for _ in range(max(passes, 1)):
        _run_tiles(jobs[0], vectors, pieces, pointer(space.ctypes.data, space), first, last)
        if passes and not _conclude(jobs[0], vectors, pieces):
            return False
    return True


@expanded
def _run_tiles(
    job: Record, vectors: np.ndarray, pieces: np.ndarray, scratch: Pointer, first: int, last: int
) -> None:
    for tile in range(first, last):
        window = tile_of(job, tile)
        if job.phase == SCREEN:
            gradient = read(job, GRADIENTS, window, row(job, scratch, 1))
            x = read(job, VALUES, window, row(job, scratch, 0))
            _drift(job, window, scratch, x, gradient, vectors, pieces)
        elif job.phase == PROPOSE:
            z = _propose(job, window, scratch, vectors, pieces)
            if not job.buffer:
                _write(job, window, z, scratch, vectors, pieces)
        elif job.phase == WRITE:
            z = advance(buffered(job, window, scratch), window.lead)
            _write(job, window, z, scratch, vectors, pieces)
        else:
            for index in range(window.vector, window.vector + window.count):
                if vectors[index].action == SEARCH:
                    piece = pieces[index, window.chunk]
                    ball.take_half_push(
                        job, index, window.chunk, vectors[index].half_push, piece, scratch
                    )


@expanded
def _conclude(job: Record, vectors: np.ndarray, pieces: np.ndarray) -> bool:
    """Add up a pass, choose the next, and say whether there is one."""
    finished = job.phase
    opening = finished == (PROPOSE if job.buffer else SCREEN)
    if opening and job.kind == BALL and not job.tamed:
        for index in range(job.vectors):
            job.tamed |= ball.plan_taming(job, index, vectors[index], pieces)
        if job.tamed:
            return True
    if opening:
        job.phase = WRITE if job.buffer else PROPOSE
        job.largest_drift = job.largest_energy = 0.0
    else:
        job.phase = WRITE if finished == HALF_PUSH else IDLE
    job.contacts = job.capped = 0
    for index in range(job.vectors):
        vector = vectors[index]
        if opening:
            _open(job, index, vector, pieces)
        elif finished == HALF_PUSH:
            if vector.action == SEARCH:
                ball.first_trial(job, index, vector, pieces)
        elif vector.action >= SEARCH:
            ball.next_trial(job, index, vector, pieces)
            job.phase = job.phase if vector.action == STAY else WRITE
        else:
            for chunk in range(job.chunks if job.kind == BOX and vector.action == COPY else 0):
                vector.touched |= pieces[index, chunk].touched
                vector.capped |= pieces[index, chunk].capped
            vector.action = STAY
        job.contacts += vector.touched
        job.capped += vector.capped
    return job.phase != IDLE


@compiled
def _drift(
    job: Record,
    window: Window,
    scratch: Pointer,
    x: Pointer,
    gradient: Pointer,
    vectors: np.ndarray,
    pieces: np.ndarray,
) -> bool:
    """``lr grad f`` and ``lr M grad f``, in scratch rows 2 and 3; says whether all is finite."""
    force, drift = form_force(job, window, scratch, x, gradient), row(job, scratch, 3)
    if job.kind == BOX:
        box.tame(job, window, force, x)
    elif job.tamed:
        ball.tame(job, window, force, x, vectors)
    apply_mobility(job, window, drift, force)
    total, measured = 0.0, job.phase == PROPOSE and not job.buffer  # by the screening pass
    for k in range(window.count):
        first, piece = window.lead + k * window.extent, pieces[window.vector + k, window.chunk]
        if not measured:
            pull, move = advance(force, first), advance(drift, first)
            _, piece.work, piece.drift = products(pull, move, window.extent)
        total += piece.drift
    return math.isfinite(total)


@compiled
def _propose(
    job: Record, window: Window, scratch: Pointer, vectors: np.ndarray, pieces: np.ndarray
) -> Pointer:
    """``z = x - lr M grad f + sqrt(2 lr T) noise``; in a box, the return as well."""
    use_widest_vectors()
    x = read(job, VALUES, window, row(job, scratch, 0))
    gradient = read(job, GRADIENTS, window, row(job, scratch, 1))
    stored = buffered(job, window, scratch) if job.buffer else row(job, scratch, 1)
    z = row(job, scratch, 1) if job.halo else stored
    noise = draw_noise(job, window, scratch, (x, gradient, stored))
    finite = _drift(job, window, scratch, x, gradient, vectors, pieces)
    force, drift, spare = row(job, scratch, 2), row(job, scratch, 3), row(job, scratch, 5)
    if job.matrix:
        multiply(spare, job.root, noise, job.size, window.count)
        noise = spare
    root = profile(job, ROOT, window.position, z)
    noise_sd = real(math.sqrt(2 * job.lr * job.temperature), z)
    for i in range(window.length):
        z[i] = x[i] + (noise_sd * root[i] * noise[i] - drift[i])

    if job.has_fixed:  # even if something else has moved them
        low = profile(job, LOW, window.position, z)
        for i in range(window.length):
            z[i] = z[i] if root[i] else low[i]

    for k in range(0 if finite else window.count):
        if not math.isfinite(pieces[window.vector + k, window.chunk].drift):
            # It will not move. This keeps NaN from its neighbours.
            start = window.lead + k * window.extent
            copy(advance(z, start), advance(x, start), window.extent)
    if job.kind == BOX:
        box.return_to_box(job, window, x, z, scratch, pieces)
    elif job.kind == BALL:
        ball.measure(job, window, x, z, force, spare, pieces)
    if job.halo:
        copy(advance(stored, window.lead), advance(z, window.lead), window.extent)
    return z


@expanded
def _open(job: Record, index: int, vector: Record, pieces: np.ndarray) -> None:
    """After the first pass, which changes no parameter: what is to become of a vector."""
    open_vector(job, index, vector, pieces)
    if job.kind == BALL:
        ball.plan(job, index, vector, pieces)
        job.phase = HALF_PUSH if vector.action == SEARCH else job.phase


@compiled
def _write(
    job: Record,
    window: Window,
    z: Pointer,
    scratch: Pointer,
    vectors: np.ndarray,
    pieces: np.ndarray,
) -> None:
    start, end = window.vector, window.vector + window.count
    for index in range(window.vector, end + 1):
        if index < end and vectors[index].action == COPY:
            continue
        if index > start:  # the vectors before this one are copied in one go
            run = window_of(job, start, index - start, window.chunk, 0)
            write(job, VALUES, run, advance(z, (start - window.vector) * window.extent))
        start = index + 1
        if index < end and vectors[index].action != STAY:
            piece = pieces[index, window.chunk]
            ball.write_return(job, index, window.chunk, vectors[index], piece, scratch)
