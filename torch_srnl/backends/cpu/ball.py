"""The bridge rule for a ball, whose norm ties all the chunks of a vector together.

With x and z measured from the centre, the result is ``(I + scale M)^-1 (z - half_push M x)``. One
pass takes the half push off the buffer. Each later one writes the result for a trial scale and
measures it, until its length is the target; the first trial is nearly always good enough.
"""

from __future__ import annotations

import math

import numpy as np

from torch_srnl.backends.cpu.algebra import apply_mobility, multiply, solve_shifted
from torch_srnl.backends.cpu.job import (
    PADDING,
    PREFETCH_SPAN,
    Action,
    Window,
    buffered,
    in_a_ball,
    profile,
    read,
    row,
    summing_in_a_ball,
    window_of,
    write,
)
from torch_srnl.backends.loops import combine, dot, products
from torch_srnl.backends.scalars import (
    allowed_gain,
    bridge_margin,
    bridge_push,
    limit_of,
    total_sag,
)
from torch_srnl.constraints.base import LARGEST_MARGIN
from torch_srnl.core.native import (
    DOUBLE,
    Pointer,
    Record,
    address_of,
    advance,
    inlined,
    prefetch,
    real,
    use_widest_vectors,
)
from torch_srnl.kernels.boundary import LEAST_DRAW
from torch_srnl.noise.philox import LARGEST_EXPONENTIAL, exponential_at
from torch_srnl.solvers.sphere import CLOSE


@summing_in_a_ball
def measure(
    job: Record,
    window: Window,
    x: Pointer,
    z: Pointer,
    scaled_gradient: Pointer,
    spare: Pointer,
    pieces: np.ndarray,
) -> None:
    """Take the sums that decide each vector's taming and return; ``spare`` is two scratch rows."""
    use_widest_vectors()
    center = profile(job.center, window.position + window.lead, z)
    diagonal = profile(job.diagonal, window.position + window.lead, z)
    for k in range(window.count):
        offset = window.lead + k * window.extent
        start, end = advance(x, offset), advance(z, offset)
        gradient = advance(scaled_gradient, offset)
        xx = xz = zz = weighted = start_weighted = gain = real(0, z)
        for i in range(window.extent):
            before, after = start[i] - center[i], end[i] - center[i]
            xx, xz, zz = xx + before * before, xz + before * after, zz + after * after
            weighted += diagonal[i] * after * after
            conormal = diagonal[i] * before
            start_weighted, gain = start_weighted + conormal * before, gain + conormal * gradient[i]
        if job.matrix:
            moved = advance(spare, job.width)
            combine(spare, 1.0, end, -1.0, center, job.size)
            multiply(moved, job.preconditioner, spare, job.size, 1)
            weighted = dot(spare, moved, job.size)
            combine(spare, 1.0, start, -1.0, center, job.size)
            multiply(moved, job.preconditioner, spare, job.size, 1)
            start_weighted, gain = dot(spare, moved, job.size), dot(gradient, moved, job.size)
        piece = pieces[window.vector + k, window.chunk]
        piece.xx, piece.xz, piece.zz, piece.weighted = xx, xz, zz, weighted
        piece.start_weighted, piece.gain = start_weighted, gain


@in_a_ball
def plan_taming(job: Record, vectors: np.ndarray, pieces: np.ndarray) -> bool:
    """Say whether the first pass has found a drift to tame, and so is to be made again."""
    if job.tamed:
        return False
    for index in range(job.vectors):
        vectors[index].taming = multiple = _taming(job, index, pieces)
        job.tamed |= multiple > 0
    return job.tamed != 0


@inlined
def _taming(job: Record, index: int, pieces: np.ndarray) -> float:
    """The multiple of x that the gradient is to lose, as in `torch_srnl.kernels.taming.tame`."""
    xx = weighted = gain = work = 0.0
    for chunk in range(job.chunks):
        piece = pieces[index, chunk]
        xx, weighted = xx + piece.xx, weighted + piece.start_weighted
        gain, work = gain + piece.gain, work + piece.work
    radius, noise_variance = job.radius, 2 * job.half_noise_variance
    if not (noise_variance and gain > 0 and work > noise_variance * job.noise_lengths**2):
        return 0.0
    gain, variance, depth = gain / radius, weighted / xx, max(radius - math.sqrt(xx), 0.0)
    noise_sag = job.half_noise_variance * job.probe_length**2 / radius
    gain -= total_sag(noise_sag, work - gain * gain / variance, noise_variance * job.size, radius)
    excess = gain - allowed_gain(limit_of(job, DOUBLE), gain, depth, noise_variance * variance)
    return excess * radius / weighted if 0 < excess < math.inf else 0.0


@in_a_ball
def tame(
    job: Record, window: Window, scaled_gradient: Pointer, x: Pointer, vectors: np.ndarray
) -> None:
    """Take off the scaled gradient the multiple of x that `plan_taming` has found."""
    center, length = profile(job.center, window.position, x), window.length // window.count
    for k in range(window.count):
        multiple = real(vectors[window.vector + k].taming, x)
        for i in range(length if multiple else 0):
            scaled_gradient[k * length + i] -= multiple * (x[k * length + i] - center[i])


@in_a_ball
def plan(job: Record, index: int, vector: Record, pieces: np.ndarray) -> None:
    """Decide whether the path touched the wall, and if so the radius to return to."""
    xx = xz = zz = weighted = 0.0
    for chunk in range(job.chunks):
        piece = pieces[index, chunk]
        xx, xz, zz = xx + piece.xx, xz + piece.xz, zz + piece.zz
        weighted += piece.weighted
    radius, half_noise_variance = job.radius, job.half_noise_variance
    before, after = radius - math.sqrt(xx), radius - math.sqrt(zz)
    normal_variance = weighted / zz if zz else job.floor
    if after > 0 and before * after > LARGEST_EXPONENTIAL * half_noise_variance * normal_variance:
        return
    draw = max(exponential_at(index, job.step, job.wall_key), LEAST_DRAW)
    threshold = half_noise_variance * normal_variance * draw
    push = bridge_push(max(before, 0.0), after, threshold, DOUBLE)
    if not push > 0:
        return
    margin = bridge_margin(max(before, 0.0), push, threshold, job.farthest, DOUBLE)
    vector.target = radius - max(min(margin, LARGEST_MARGIN * radius), job.slack)
    half_push = min(push, radius) / (2 * normal_variance * radius) if half_noise_variance else 0.0
    vector.action, vector.half_push = Action.SEARCH, half_push
    vector.touched, vector.tries = True, 0
    if job.isotropic and not job.largest_link:  # the result is a blend of x and z
        half_push = vector.half_push = half_push * job.isotropic
        length = math.sqrt(max(zz - 2 * half_push * xz + half_push * half_push * xx, 0.0))
        vector.action, vector.factor = Action.BLEND, min(vector.target / length, 1.0)


@in_a_ball
def take_half_push(
    job: Record, index: int, chunk: int, half_push: float, piece: Record, scratch: Pointer
) -> None:
    """Replace z in the buffer by ``w = z - half_push M x``, measured from the centre."""
    use_widest_vectors()
    window = window_of(job, index, 1, chunk, min(job.halo, PADDING))
    core = window_of(job, index, 1, chunk, 0)
    offset, moved = row(job, scratch, 0), row(job, scratch, 1)
    x = read(job, job.values, window, row(job, scratch, 2))
    z, center = buffered(job, core, scratch), profile(job.center, core.position, scratch)
    for first in range(0, window.length, PREFETCH_SPAN):
        for i in range(first, first + PREFETCH_SPAN, job.line):
            prefetch(advance(z, i))
            prefetch(advance(x, core.length + i))
        count = min(PREFETCH_SPAN, window.length - first)
        origin = profile(job.center, window.position + first, scratch)
        combine(advance(offset, first), 1.0, advance(x, first), -1.0, origin, count)
    apply_mobility(job, window, moved, offset)
    half_push, pushed = real(half_push, z), advance(moved, window.lead)
    for i in range(core.length):
        offset[i] = z[i] = (z[i] - center[i]) - half_push * pushed[i]
    # This is wrong at the chunk's ends, but serves only for a first trial.
    apply_mobility(job, core, moved, offset)
    piece.zz, piece.weighted, piece.moved = products(offset, moved, core.length)


@in_a_ball
def first_trial(job: Record, index: int, vector: Record, pieces: np.ndarray) -> None:
    """Start from the scale at which ``|w + scale M w| / |w|`` is the ratio to shrink by."""
    ww = weighted = moved = 0.0
    for chunk in range(job.chunks):
        piece = pieces[index, chunk]
        ww, weighted, moved = ww + piece.zz, weighted + piece.weighted, moved + piece.moved
    excess = max(ww / vector.target**2 - 1, 0.0) * ww
    vector.scale = excess / (weighted + math.sqrt(weighted**2 + moved * excess)) if excess else 0.0
    vector.previous, vector.misfit = 0.0, vector.target / math.sqrt(ww) - 1
    vector.low, vector.high, vector.factor = 0.0, math.inf, 1.0


@in_a_ball
def next_trial(job: Record, index: int, vector: Record, pieces: np.ndarray) -> None:
    """Accept the written result, or move the scale by a secant step kept within a bracket."""
    squared = 0.0
    for chunk in range(job.chunks):
        squared += pieces[index, chunk].zz
    length, scale = math.sqrt(squared), vector.scale
    error, misfit = length - vector.target, vector.target / length - 1
    if vector.action == Action.RESCALE or abs(error) <= job.slack or not scale:
        vector.action = Action.STAY
        return
    vector.low, vector.high = (scale, vector.high) if error > 0 else (vector.low, scale)
    vector.tries += 1
    close = min(abs(misfit), vector.high / vector.low - 1) <= CLOSE * job.precision
    if close or vector.tries >= job.cap:
        vector.action, vector.factor, vector.capped = Action.RESCALE, 1 + misfit, not close
        return
    guess = scale - misfit * (scale - vector.previous) / (misfit - vector.misfit)
    if not vector.low < guess < vector.high:
        guess = min((vector.low + vector.high) / 2, 4 * scale)
    vector.previous, vector.misfit, vector.scale = scale, misfit, guess


@in_a_ball
def write_return(
    job: Record, index: int, chunk: int, vector: Record, piece: Record, scratch: Pointer
) -> None:
    """Write one piece of a vector that touched the wall."""
    use_widest_vectors()
    core = window_of(job, index, 1, chunk, 0)
    center, factor = profile(job.center, core.position, scratch), real(vector.factor, scratch)
    y = read(job, job.values, core, row(job, scratch, 3))  # the parameters themselves, if it can be
    if vector.action == Action.BLEND:
        z, half_push = buffered(job, core, scratch), real(vector.half_push, scratch)
        for i in range(core.length):
            y[i] = center[i] + factor * ((z[i] - center[i]) - half_push * (y[i] - center[i]))
    else:
        window = window_of(job, index, 1, chunk, job.halo)
        solved = solve_shifted(
            job, window, vector.scale, buffered(job, window, scratch), scratch, y
        )
        solved = advance(solved, window.lead)
        piece.zz = dot(solved, solved, core.length)
        for i in range(core.length):
            y[i] = center[i] + factor * solved[i]
    if address_of(y) == address_of(row(job, scratch, 3)):
        write(job, job.values, core, y)
