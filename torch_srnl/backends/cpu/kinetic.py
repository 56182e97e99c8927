"""The passes of a kinetic step with a diagonal D: one that measures, and one that writes."""

from __future__ import annotations

import math

import numpy as np

from torch_srnl.backends.cpu import ball, billiards, box
from torch_srnl.backends.cpu.inputs import draw_noise, scale_gradient
from torch_srnl.backends.cpu.job import (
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
from torch_srnl.backends.loops import combine, dot, products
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

# Scratch rows. What `read` has to join goes to rows 0, 1 and 6, and white noise to row 4.
_SCALED_GRADIENT = 2  # lr grad f, where `scale_gradient` puts it
_DRIFT = 3  # lr D grad f
_POWER = 5  # the powers of u, for the moments
_OFFSET = 7  # the position from a ball's centre, or that between the flights in a box
_KICKED = 8  # the velocity after the kick
_POSITION = 9  # the new position
_VELOCITY = 10  # the new velocity
_NOISE = 11  # a draw from N(0, D)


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
    """Work through a range of tiles and conclude, as `overdamped.run` does."""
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
    x = read(job, job.values, window, row(job, scratch, 0))
    gradient = read(job, job.gradients, window, row(job, scratch, 1))
    velocity = noise = gradient
    moves = job.phase == Phase.WRITE or job.kind == Kind.BALL
    if moves:
        velocity = read(job, job.velocities, window, row(job, scratch, 6))
        noise = _coloured_noise(job, window, scratch, (x, gradient, velocity))
    scaled_gradient = scale_gradient(job, window, scratch, x, gradient, vectors)
    _kick(job, window, scratch, x, velocity, moves)
    for k in range(window.count):
        index, start = window.vector + k, k * window.extent
        piece = pieces[index, window.chunk]
        diagonal = advance(profile(job.diagonal, window.position, x), start)
        offset, drift = _at(job, scratch, _OFFSET, start), _at(job, scratch, _DRIFT, start)
        inputs = offset, _at(job, scratch, _KICKED, start), advance(noise, start)
        if job.phase == Phase.SCREEN:
            _, piece.work, piece.drift = products(
                advance(scaled_gradient, start), drift, window.extent
            )
        if job.kind == Kind.BALL and job.phase == Phase.SCREEN:
            moments = billiards.moments_of(job, index, window.chunk)
            power = row(job, scratch, _POWER)
            billiards.measure(job, moments, inputs, diagonal, power, window.extent)
            piece.xx, piece.gain = moments[0], dot(offset, drift, window.extent)
            piece.start_weighted = job.ceiling * moments[6 if job.terms > 1 else 0]
        elif job.kind == Kind.BALL:
            out = _at(job, scratch, _POSITION, start), _at(job, scratch, _VELOCITY, start)
            terms = job.terms if vectors[index].touched else 1
            billiards.apply(job, index, terms, inputs, diagonal, out, window.extent)
    if job.phase == Phase.WRITE:
        _move(job, window, scratch, x, noise, pieces)
        write_copied(job, job.values, window, row(job, scratch, _POSITION), vectors)
        write_copied(job, job.velocities, window, row(job, scratch, _VELOCITY), vectors)


@expanded
def _at(job: Record, scratch: Pointer, index: int, start: int) -> Pointer:
    return advance(row(job, scratch, index), start)


@compiled
def _coloured_noise(
    job: Record, window: Window, scratch: Pointer, wanted: tuple[Pointer, Pointer, Pointer]
) -> Pointer:
    """Draw from ``N(0, D)``. A ball needs the draw in every pass, and keeps it in the buffer."""
    use_widest_vectors()
    out = buffered(job, window, scratch) if job.buffer else row(job, scratch, _NOISE)
    if not job.buffer or (job.phase == Phase.SCREEN and not job.tamed):
        white = draw_noise(job, window, scratch, wanted)
        root = profile(job.root, window.position, out)
        for i in range(window.length):
            out[i] = root[i] * white[i]
    return out


@compiled
def _kick(
    job: Record, window: Window, scratch: Pointer, x: Pointer, velocity: Pointer, moves: bool
) -> None:
    """Find the drift and, if the pass ``moves``, the kicked velocity and the offset in a ball."""
    use_widest_vectors()
    scaled_gradient, drift = row(job, scratch, _SCALED_GRADIENT), row(job, scratch, _DRIFT)
    diagonal = profile(job.diagonal, window.position, x)
    for i in range(window.length):
        drift[i] = diagonal[i] * scaled_gradient[i]
    if not moves:
        return
    combine(row(job, scratch, _KICKED), 1.0, velocity, -1 / job.half_time, drift, window.length)
    if job.kind == Kind.BALL:
        center = profile(job.center, window.position, x)
        combine(row(job, scratch, _OFFSET), 1.0, x, -1.0, center, window.length)


@compiled
def _move(
    job: Record, window: Window, scratch: Pointer, x: Pointer, noise: Pointer, pieces: np.ndarray
) -> None:
    """Find the new position and velocity. In a ball, their rows lack only the old position."""
    use_widest_vectors()
    position, velocity = row(job, scratch, _POSITION), row(job, scratch, _VELOCITY)
    kicked, length = row(job, scratch, _KICKED), window.length
    if job.kind == Kind.BALL:
        for i in range(length):
            position[i] += x[i]
        return
    halfway, turns = row(job, scratch, _OFFSET), row(job, scratch, _DRIFT)
    combine(halfway, 1.0, x, job.half_time, kicked, length)
    if job.kind == Kind.BOX:
        for i in range(length):
            turns[i] = 0
        _fold(job, window, halfway, kicked, turns)
    combine(velocity, job.momentum, kicked, job.fresh_sd, noise, length)
    combine(position, 1.0, halfway, job.half_time, velocity, length)
    if job.kind == Kind.BOX:
        _fold(job, window, position, velocity, turns)
        for k in range(window.count):
            own = advance(turns, k * window.extent)
            pieces[window.vector + k, window.chunk].touched = dot(own, own, window.extent) > 0


@compiled
def _fold(job: Record, window: Window, z: Pointer, velocity: Pointer, turns: Pointer) -> None:
    """Fold z into the box in place, as `Box.fold` does, and count each coordinate's turns."""
    use_widest_vectors()
    low, high = profile(job.low, window.position, z), profile(job.high, window.position, z)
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
def _conclude(job: Record, vectors: np.ndarray, pieces: np.ndarray) -> bool:
    """Add up a pass, choose the next, and say whether there is one."""
    if job.phase == Phase.WRITE:
        job.phase, job.contacts = Phase.IDLE, 0
        for index in range(job.vectors):
            box.gather_events(job, index, vectors[index], pieces)
            job.contacts += vectors[index].touched
        return False
    if ball.plan_taming(job, vectors, pieces):
        return True
    job.phase, job.unfinished = Phase.WRITE, False
    job.largest_drift = job.largest_energy = 0.0
    for index in range(job.vectors):
        open_vector(job, index, vectors[index], pieces)
        if job.kind == Kind.BALL and vectors[index].drift < math.inf:
            job.unfinished |= not billiards.plan(job, index, vectors[index])
    return True
