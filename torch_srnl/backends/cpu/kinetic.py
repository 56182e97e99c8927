"""The passes of a kinetic step with a diagonal D: one that measures, and one that writes."""

from __future__ import annotations

import math

import numpy as np

from torch_srnl.backends.cpu import ball, billiards, box
from torch_srnl.backends.cpu.algebra import combine, dot, products
from torch_srnl.backends.cpu.inputs import draw_noise, form_force
from torch_srnl.backends.cpu.job import (
    BALL,
    BOX,
    CENTER,
    COPY,
    DIAGONAL,
    GRADIENTS,
    HIGH,
    IDLE,
    LOW,
    ROOT,
    SCREEN,
    VALUES,
    VELOCITIES,
    WRITE,
    Window,
    buffered,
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

_FORCE, _DRIFT, _POWER, _OFFSET, _KICKED, _POSITION, _VELOCITY, _NOISE = 2, 3, 5, *range(7, 12)
"""Scratch rows. What `read` has to join goes to rows 0, 1 and 6, and white noise to row 4."""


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
    """As `overdamped.run`."""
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
    x = read(job, VALUES, window, row(job, scratch, 0))
    gradient = read(job, GRADIENTS, window, row(job, scratch, 1))
    velocity = noise = gradient
    moves = job.phase == WRITE or job.kind == BALL
    if moves:
        velocity = read(job, VELOCITIES, window, row(job, scratch, 6))
        noise = _coloured_noise(job, window, scratch, (x, gradient, velocity))
    force = form_force(job, window, scratch, x, gradient)
    if job.kind == BOX:
        box.tame(job, window, force, x)
    elif job.tamed:
        ball.tame(job, window, force, x, vectors)
    _kick(job, window, scratch, x, velocity, moves)
    for k in range(window.count):
        index, start = window.vector + k, k * window.extent
        piece = pieces[index, window.chunk]
        diagonal = advance(profile(job, DIAGONAL, window.position, x), start)
        offset, drift = _at(job, scratch, _OFFSET, start), _at(job, scratch, _DRIFT, start)
        inputs = offset, _at(job, scratch, _KICKED, start), advance(noise, start)
        if job.phase == SCREEN:
            _, piece.work, piece.drift = products(advance(force, start), drift, window.extent)
        if job.kind == BALL and job.phase == SCREEN:
            moments = billiards.moments_of(job, index, window.chunk)
            power = row(job, scratch, _POWER)
            billiards.measure(job, moments, inputs, diagonal, power, window.extent)
            piece.xx, piece.gain = moments[0], dot(offset, drift, window.extent)
            piece.start_weighted = job.ceiling * moments[6 if job.terms > 1 else 0]
        elif job.kind == BALL:
            out = _at(job, scratch, _POSITION, start), _at(job, scratch, _VELOCITY, start)
            terms = job.terms if vectors[index].touched else 1
            billiards.apply(job, index, terms, inputs, diagonal, out, window.extent)
    if job.phase == WRITE:
        _move(job, window, scratch, x, noise, pieces)
        _write(job, window, scratch, vectors)


@expanded
def _at(job: Record, scratch: Pointer, index: int, start: int) -> Pointer:
    return advance(row(job, scratch, index), start)


@compiled
def _coloured_noise(
    job: Record, window: Window, scratch: Pointer, wanted: tuple[Pointer, Pointer, Pointer]
) -> Pointer:
    """A ball needs it in every pass, and keeps it in the buffer."""
    use_widest_vectors()
    out = buffered(job, window, scratch) if job.buffer else row(job, scratch, _NOISE)
    if not job.buffer or (job.phase == SCREEN and not job.tamed):
        white, root = (
            draw_noise(job, window, scratch, wanted),
            profile(job, ROOT, window.position, out),
        )
        for i in range(window.length):
            out[i] = root[i] * white[i]
    return out


@compiled
def _kick(
    job: Record,
    window: Window,
    scratch: Pointer,
    x: Pointer,
    velocity: Pointer,
    moves: bool,
) -> None:
    """The drift and, if the pass ``moves``, the kicked velocity and the offset in a ball."""
    use_widest_vectors()
    force, drift = row(job, scratch, _FORCE), row(job, scratch, _DRIFT)
    diagonal = profile(job, DIAGONAL, window.position, x)
    for i in range(window.length):
        drift[i] = diagonal[i] * force[i]
    if not moves:
        return
    half_time = math.sqrt(job.lr / 2)
    combine(row(job, scratch, _KICKED), 1.0, velocity, -1 / half_time, drift, window.length)
    if job.kind == BALL:
        center = profile(job, CENTER, window.position, x)
        combine(row(job, scratch, _OFFSET), 1.0, x, -1.0, center, window.length)


@compiled
def _move(
    job: Record, window: Window, scratch: Pointer, x: Pointer, noise: Pointer, pieces: np.ndarray
) -> None:
    """The new position and velocity. In a ball, their rows have all but the old position."""
    use_widest_vectors()
    position, velocity = row(job, scratch, _POSITION), row(job, scratch, _VELOCITY)
    kicked, length = row(job, scratch, _KICKED), window.length
    if job.kind == BALL:
        for i in range(length):
            position[i] += x[i]
        return
    half_time, halfway = math.sqrt(job.lr / 2), row(job, scratch, _OFFSET)
    combine(halfway, 1.0, x, half_time, kicked, length)
    turns = row(job, scratch, _DRIFT)
    if job.kind == BOX:
        for i in range(length):
            turns[i] = 0
        _fold(job, window, halfway, kicked, turns)
    fresh = math.sqrt((1 - job.momentum**2) * job.temperature)
    combine(velocity, job.momentum, kicked, fresh, noise, length)
    combine(position, 1.0, halfway, half_time, velocity, length)
    if job.kind == BOX:
        _fold(job, window, position, velocity, turns)
        for k in range(window.count):
            own = advance(turns, k * window.extent)
            pieces[window.vector + k, window.chunk].touched = dot(own, own, window.extent) > 0


@compiled
def _fold(job: Record, window: Window, z: Pointer, velocity: Pointer, turns: Pointer) -> None:
    """As `Box.fold`, in place. Counts each coordinate's turns."""
    use_widest_vectors()
    low, high = profile(job, LOW, window.position, z), profile(job, HIGH, window.position, z)
    zero, one, outside = real(0, z), real(1, z), False
    for i in range(window.length):
        inside = min(max(z[i], low[i]), high[i])
        turned = z[i] != inside
        z[i], velocity[i] = inside + (inside - z[i]), -velocity[i] if turned else velocity[i]
        turns[i] += one if turned else zero
        outside |= (z[i] < low[i]) | (z[i] > high[i])
    for i in range(window.length if outside else 0):  # the box is thinner than the flight is long
        inside, width = min(max(z[i], low[i]), high[i]), high[i] - low[i]
        if z[i] != inside:
            beyond = abs(z[i] - inside) % (2 * width) if width else zero
            folded = inside - math.copysign(min(beyond, 2 * width - beyond), z[i] - inside)
            z[i] = min(max(folded, low[i]), high[i])
            velocity[i] = -velocity[i] if 0 < beyond < width else velocity[i]


@expanded
def _write(job: Record, window: Window, scratch: Pointer, vectors: np.ndarray) -> None:
    """Each run of vectors that move is stored in one go."""
    start, end = window.vector, window.vector + window.count
    for index in range(window.vector, end + 1):
        if index < end and vectors[index].action == COPY:
            continue
        if index > start:
            moving = window_of(job, start, index - start, window.chunk, 0)
            first = (start - window.vector) * window.extent
            write(job, VALUES, moving, _at(job, scratch, _POSITION, first))
            write(job, VELOCITIES, moving, _at(job, scratch, _VELOCITY, first))
        start = index + 1


@expanded
def _conclude(job: Record, vectors: np.ndarray, pieces: np.ndarray) -> bool:
    """Add up a pass, choose the next, and say whether there is one."""
    if job.phase == WRITE:
        job.phase, job.contacts = IDLE, 0
        for index in range(job.vectors):
            vector = vectors[index]
            for chunk in range(job.chunks if job.kind == BOX and vector.action == COPY else 0):
                vector.touched |= pieces[index, chunk].touched
            job.contacts += vector.touched
        return False
    if job.kind == BALL and not job.tamed:
        for index in range(job.vectors):
            job.tamed |= ball.plan_taming(job, index, vectors[index], pieces)
        if job.tamed:
            return True
    job.phase, job.unfinished = WRITE, False
    job.largest_drift = job.largest_energy = 0.0
    for index in range(job.vectors):
        open_vector(job, index, vectors[index], pieces)
        if job.kind == BALL and vectors[index].drift < math.inf:
            job.unfinished |= not billiards.plan(job, index, vectors[index])
    return True
