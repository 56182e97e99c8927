"""The passes of a fused step: `run_tiles` works in parallel, `conclude` adds up and moves on."""

from __future__ import annotations

import math

import numpy as np

from torch_srnl.core.native import (
    Pointer,
    advance,
    compiled,
    entry_point,
    inlined,
    pointer,
    real,
    use_widest_vectors,
)
from torch_srnl.kernels import ball
from torch_srnl.kernels.algebra import apply_mobility, combine, dot, multiply
from torch_srnl.kernels.box import return_to_box
from torch_srnl.kernels.job import (
    BALL,
    BLEND,
    BOX,
    COPY,
    GRADIENTS,
    IDLE,
    LEAN,
    PROPOSE,
    ROOT,
    SEARCH,
    STAY,
    VALUES,
    WRITE,
    Record,
    Window,
    buffered,
    copy,
    profile,
    read,
    row,
    tile_of,
    window_of,
    write,
)
from torch_srnl.noise.philox import draw_normal


@entry_point
def run_tiles(
    jobs: np.ndarray,
    vectors: np.ndarray,
    pieces: np.ndarray,
    space: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Do the job's current pass on a range of tiles."""
    job, scratch = jobs[0], pointer(space.ctypes.data, space)
    for tile in range(first, last):
        window = tile_of(job, tile)
        if job.phase == PROPOSE:
            _propose(job, window, scratch, pieces)
        elif job.phase == WRITE:
            _write(job, window, scratch, vectors, pieces)
        else:
            for index in range(window.vector, window.vector + window.count):
                if vectors[index].action == SEARCH:
                    piece = pieces[index, window.chunk]
                    ball.take_lean(job, index, window.chunk, vectors[index].lean, piece, scratch)


@entry_point
def conclude(jobs: np.ndarray, vectors: np.ndarray, pieces: np.ndarray) -> bool:
    """Add up a pass, choose the next, and say whether there is one."""
    job = jobs[0]
    finished = job.phase
    job.phase = IDLE if finished == WRITE else WRITE
    if finished == PROPOSE:
        job.largest_drift = 0.0
    job.contacts = job.capped = 0
    for index in range(job.vectors):
        vector = vectors[index]
        if finished == PROPOSE:
            _conclude_proposal(job, index, vector, pieces)
        elif finished == LEAN:
            if vector.action == SEARCH:
                ball.first_trial(job, index, vector, pieces)
        elif vector.action <= BLEND:
            vector.action = STAY
        else:
            ball.next_trial(job, index, vector, pieces)
            job.phase = job.phase if vector.action == STAY else WRITE
        job.contacts += vector.touched
        job.capped += vector.capped
    return job.phase != IDLE


@compiled
def _propose(job: Record, window: Window, scratch: Pointer, pieces: np.ndarray) -> None:
    """``z = x - lr M grad f + sqrt(2 lr T) noise``; in a box, the return as well."""
    use_widest_vectors()
    length, in_place = window.length, job.kind != BOX and not job.halo
    z = buffered(job, window, scratch) if in_place else row(job, scratch, 1)
    x = read(job, VALUES, window, row(job, scratch, 0))
    gradient = read(job, GRADIENTS, window, row(job, scratch, 1))
    force, drift = row(job, scratch, 2), row(job, scratch, 3)
    combine(force, job.lr * job.num_data, gradient, job.lr * job.weight_decay, x, length)
    apply_mobility(job, window, drift, force)

    first = window.vector * job.size + window.position
    noise = draw_normal(row(job, scratch, 4), first, length, job.step, job.noise_key)
    if job.matrix:
        multiply(force, job.root, noise, job.size, window.count)
        noise = force
    root = profile(job, ROOT, window.position, z)
    spread = real(math.sqrt(2 * job.lr * job.temperature), z)
    for i in range(length):
        z[i] = x[i] + (spread * root[i] * noise[i] - drift[i])

    for k in range(window.count):
        start = window.lead + k * window.own
        squared = dot(advance(drift, start), advance(drift, start), window.own)
        pieces[window.vector + k, window.chunk].drift = squared
        if not math.isfinite(squared):  # the vector will not move; keep it from its neighbours
            copy(advance(z, start), advance(x, start), window.own)
    if job.kind == BOX:
        return_to_box(job, window, x, z, scratch, pieces)
    elif job.kind == BALL:
        ball.measure(job, window, x, z, force, pieces)
    if not in_place:
        own = advance(buffered(job, window, z), window.lead)
        copy(own, advance(z, window.lead), window.own * window.count)


@inlined
def _conclude_proposal(job: Record, index: int, vector: Record, pieces: np.ndarray) -> None:
    drift = touched = capped = 0.0
    for chunk in range(job.chunks):
        piece = pieces[index, chunk]
        drift, touched, capped = drift + piece.drift, touched + piece.touched, capped + piece.capped
    vector.drift = drift if math.isfinite(drift) else math.inf
    vector.action, vector.touched, vector.capped = COPY, touched > 0, capped > 0
    job.largest_drift = max(job.largest_drift, vector.drift)
    if job.kind == BALL:
        ball.plan(job, index, vector, pieces)
        job.phase = LEAN if vector.action == SEARCH else job.phase


@compiled
def _write(
    job: Record, window: Window, scratch: Pointer, vectors: np.ndarray, pieces: np.ndarray
) -> None:
    start, end = window.vector, window.vector + window.count
    for index in range(window.vector, end + 1):
        if index < end and vectors[index].action == COPY:
            continue
        if index > start:  # the vectors before this one are copied in one go
            run = window_of(job, start, index - start, window.chunk, 0)
            write(job, run, buffered(job, run, scratch))
        start = index + 1
        if index < end and vectors[index].action != STAY:
            piece = pieces[index, window.chunk]
            ball.write_return(job, index, window.chunk, vectors[index], piece, scratch)
