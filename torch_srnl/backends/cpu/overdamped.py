"""The passes of an overdamped step: tiles are worked through, and then their sums are added up."""

from __future__ import annotations

import math

import numpy as np

from torch_srnl.backends.cpu import ball, box
from torch_srnl.backends.cpu.algebra import apply_mobility, multiply
from torch_srnl.backends.cpu.inputs import draw_noise, scale_gradient
from torch_srnl.backends.cpu.job import (
    Action,
    Kind,
    Phase,
    Window,
    buffered,
    open_vector,
    profile,
    read,
    row,
    tile_of,
    write_copied,
)
from torch_srnl.backends.loops import copy, products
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
    job, scratch = jobs[0], pointer(space.ctypes.data, space)
    for _ in range(max(passes, 1)):
        for tile in range(first, last):
            _run_tile(job, tile_of(job, tile), scratch, vectors, pieces)
        if passes and not _conclude(job, vectors, pieces):
            return False
    return True


@expanded
def _run_tile(
    job: Record, window: Window, scratch: Pointer, vectors: np.ndarray, pieces: np.ndarray
) -> None:
    if job.phase == Phase.SCREEN:
        gradient = read(job, job.gradients, window, row(job, scratch, 1))
        x = read(job, job.values, window, row(job, scratch, 0))
        _drift(job, window, scratch, x, gradient, vectors, pieces)
    elif job.phase == Phase.PROPOSE:
        z = _propose(job, window, scratch, vectors, pieces)
        if not job.buffer:
            write_copied(job, job.values, window, z, vectors)
    else:
        if job.phase == Phase.WRITE:
            z = advance(buffered(job, window, scratch), window.lead)
            write_copied(job, job.values, window, z, vectors)
        for index in range(window.vector, window.vector + window.count):
            vector, piece = vectors[index], pieces[index, window.chunk]
            if job.phase == Phase.WRITE and vector.action > Action.COPY:
                ball.write_return(job, index, window.chunk, vector, piece, scratch)
            elif vector.action == Action.SEARCH:
                ball.take_half_push(job, index, window.chunk, vector.half_push, piece, scratch)


@expanded
def _conclude(job: Record, vectors: np.ndarray, pieces: np.ndarray) -> bool:
    """Add up a pass, choose the next, and say whether there is one."""
    finished = job.phase
    opening = finished == (Phase.PROPOSE if job.buffer else Phase.SCREEN)
    if opening and ball.plan_taming(job, vectors, pieces):
        return True
    if opening:
        job.phase = Phase.WRITE if job.buffer else Phase.PROPOSE
        job.largest_drift = job.largest_energy = 0.0
    else:
        job.phase = Phase.WRITE if finished == Phase.HALF_PUSH else Phase.IDLE
    job.contacts = job.capped = 0
    for index in range(job.vectors):
        vector = vectors[index]
        if opening:
            open_vector(job, index, vector, pieces)
            ball.plan(job, index, vector, pieces)
            job.phase = Phase.HALF_PUSH if vector.action == Action.SEARCH else job.phase
        elif finished == Phase.HALF_PUSH:
            if vector.action == Action.SEARCH:
                ball.first_trial(job, index, vector, pieces)
        elif vector.action >= Action.SEARCH:
            ball.next_trial(job, index, vector, pieces)
            job.phase = job.phase if vector.action == Action.STAY else Phase.WRITE
        else:
            box.gather_events(job, index, vector, pieces)
            vector.action = Action.STAY
        job.contacts += vector.touched
        job.capped += vector.capped
    return job.phase != Phase.IDLE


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
    """Put ``lr grad f`` and ``lr M grad f`` in scratch rows 2 and 3; say if all is finite."""
    scaled_gradient = scale_gradient(job, window, scratch, x, gradient, vectors)
    drift = row(job, scratch, 3)
    apply_mobility(job, window, drift, scaled_gradient)
    total, measured = 0.0, job.phase == Phase.PROPOSE and not job.buffer  # by the screening pass
    for k in range(window.count):
        first, piece = window.lead + k * window.extent, pieces[window.vector + k, window.chunk]
        if not measured:
            own, move = advance(scaled_gradient, first), advance(drift, first)
            _, piece.work, piece.drift = products(own, move, window.extent)
        total += piece.drift
    return math.isfinite(total)


@compiled
def _propose(
    job: Record, window: Window, scratch: Pointer, vectors: np.ndarray, pieces: np.ndarray
) -> Pointer:
    """Find ``z = x - lr M grad f + sqrt(2 lr T) noise``, and bring it back into a box."""
    use_widest_vectors()
    x = read(job, job.values, window, row(job, scratch, 0))
    gradient = read(job, job.gradients, window, row(job, scratch, 1))
    stored = buffered(job, window, scratch) if job.buffer else row(job, scratch, 1)
    z = row(job, scratch, 1) if job.halo else stored
    noise = draw_noise(job, window, scratch, (x, gradient, stored))
    finite = _drift(job, window, scratch, x, gradient, vectors, pieces)
    scaled_gradient, drift, spare = row(job, scratch, 2), row(job, scratch, 3), row(job, scratch, 5)
    if job.matrix:
        multiply(spare, job.dense_root, noise, job.size, window.count)
        noise = spare
    root = profile(job.root, window.position, z)
    noise_sd = real(math.sqrt(2 * job.half_noise_variance), z)
    for i in range(window.length):
        z[i] = x[i] + (noise_sd * root[i] * noise[i] - drift[i])

    if job.has_fixed:  # even if something else has moved them
        low = profile(job.low, window.position, z)
        for i in range(window.length):
            z[i] = z[i] if root[i] else low[i]

    for k in range(0 if finite else window.count):
        if not math.isfinite(pieces[window.vector + k, window.chunk].drift):
            # It will not move. This keeps NaN from its neighbours.
            start = window.lead + k * window.extent
            copy(advance(z, start), advance(x, start), window.extent)
    if job.kind == Kind.BOX:
        box.return_to_box(job, window, x, z, scratch, pieces)
    elif job.kind == Kind.BALL:
        ball.measure(job, window, x, z, scaled_gradient, spare, pieces)
    if job.halo:
        copy(advance(stored, window.lead), advance(z, window.lead), window.extent)
    return z
