"""The kernel that follows each pass: it adds up the sums, and decides what becomes of a vector."""

from __future__ import annotations

import triton
import triton.language as tl

from torch_srnl.backends.gpu import rules
from torch_srnl.backends.gpu import tables as t
from torch_srnl.backends.gpu.billiards import plan_flights
from torch_srnl.backends.gpu.sums import Vectors, find_vectors, put, total
from torch_srnl.backends.gpu.windows import exponential, words_at
from torch_srnl.constraints.base import LARGEST_MARGIN
from torch_srnl.kernels.boundary import LEAST_DRAW
from torch_srnl.kernels.taming import DRIFT_SAG
from torch_srnl.solvers.sphere import CLOSE

# Triton's kernels can read a global only as a constexpr.
_LARGEST_MARGIN = tl.constexpr(LARGEST_MARGIN)
_LEAST_DRAW = tl.constexpr(LEAST_DRAW)
_DRIFT_SAG = tl.constexpr(DRIFT_SAG)
_CLOSE = tl.constexpr(CLOSE)


@triton.jit(do_not_specialize=["number"])
def plan(
    job: tl.tensor,
    number: tl.tensor,
    KIND: tl.constexpr,
    LINKED: tl.constexpr,
    TERMS: tl.constexpr,
    DTYPE: tl.constexpr,
    SUMS: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Add up the sums of pass ``number``, and set each vector's `Info` and its next phase.

    ``TERMS`` is the number of Chebyshev nodes of a kinetic step, and zero for an overdamped one.
    """
    fresh = tl.zeros([1, 1], tl.int32) + number == 0
    vectors = find_vectors(job, fresh, DTYPE, SUMS, ROWS, LANES)
    if tl.max(vectors.pieces) == 0:
        return
    measured = vectors.phase == t.MEASURING
    noise_variance = 2 * t.number(job, t.HALF_NOISE_VARIANCE)
    drift, work = total(vectors, t.DRIFT_SQUARED), total(vectors, t.WORK)
    finite = drift.to(DTYPE) < float("inf")
    put(vectors, t.DRIFT, tl.where(finite, drift, float("inf")), measured)
    put(vectors, t.ENERGY, tl.where(noise_variance > 0, work / noise_variance, 0.0), measured)
    touched, capped = tl.zeros_like(drift), tl.zeros_like(drift)
    phase = tl.zeros_like(vectors.phase) + t.DONE
    if KIND == t.BOX:
        touched = total(vectors, t.CONTACTS)
        if LINKED:
            capped = total(vectors, t.UNSOLVED)
    if KIND == t.BALL:
        taming = _taming(job, vectors, work)
        tamed = fresh & (taming > 0)
        put(vectors, t.TAMING, taming, measured & fresh)
        ready = measured & finite & (tamed == 0)
        if TERMS:
            bounced, resolved = plan_flights(job, vectors, ready, TERMS, DTYPE)
            touched, phase = bounced.to(tl.float64), tl.where(resolved, t.DONE, t.UNRESOLVED)
        else:
            searched = _next_trial(job, vectors, number)
            pushed, known = _first_trial(job, vectors, measured, ready, LINKED)
            touched = pushed.to(tl.float64)
            phase = tl.where(tl.where(measured, known, searched), t.DONE, t.SEARCHING)
        phase = tl.where(tamed, t.MEASURING, phase)
        capped = (phase != t.DONE).to(tl.float64)  # unless a later pass finishes it
    put(vectors, t.TOUCHED, touched, measured)
    put(vectors, t.CAPPED, capped, vectors.phase < t.DONE)
    tl.debug_barrier()  # other threads have loaded the phase
    put(vectors, t.PHASE, phase, vectors.phase < t.DONE)


@triton.jit
def _taming(job: tl.tensor, vectors: Vectors, work: tl.tensor) -> tl.tensor:
    """The multiple of x that the gradient is to lose, as in `torch_srnl.kernels.taming.tame`."""
    radius, xx, weighted = t.number(job, t.RADIUS), total(vectors, t.XX), total(vectors, t.XDX)
    gain, variance = total(vectors, t.XDF) / radius, weighted / xx
    noise_variance = 2 * t.number(job, t.HALF_NOISE_VARIANCE)
    sag = t.number(job, t.HALF_NOISE_VARIANCE) * t.number(job, t.MEAN_DIAGONAL) / radius
    along_wall = tl.maximum(work - gain * gain / variance, 0.0)
    gain -= sag * tl.load(vectors.state + t.DIMENSION)
    gain -= tl.minimum(along_wall * sag / noise_variance, radius * _DRIFT_SAG)
    excess = gain - rules.allowed_gain(job, gain, radius - tl.sqrt(xx), noise_variance * variance)
    wanted = (noise_variance > 0) & (xx > 0) & (excess > 0) & (excess < float("inf"))
    return tl.where(wanted, excess * radius / weighted, 0.0)


@triton.jit
def _first_trial(
    job: tl.tensor, vectors: Vectors, measured: tl.tensor, ready: tl.tensor, LINKED: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The bridge rule, as in `torch_srnl.backends.cpu.ball`. Flags a contact, and a known result.

    With ``mean = w' D w / w' w`` and ``s = scale / (1 + scale mean)``, the result's squared length
    is ``w' w (1 + curvature s^2) / (1 + scale mean)^2``, but for terms in the cube of s.
    """
    radius, zz, zdz = t.number(job, t.RADIUS), total(vectors, t.ZZ), total(vectors, t.ZDZ)
    before, variance = tl.maximum(radius - tl.sqrt(total(vectors, t.XX)), 0.0), zdz / zz
    a, b, c, d = words_at(job, vectors.index >> 2, t.WALL_KEY)
    odd = (vectors.index & 1) == 1
    word = tl.where((vectors.index & 2) == 0, tl.where(odd, b, a), tl.where(odd, d, c))
    half_variance = t.number(job, t.HALF_NOISE_VARIANCE) * variance
    threshold = half_variance * tl.maximum(exponential(word), _LEAST_DRAW).to(tl.float64)
    push = rules.bridge_push(before, radius - tl.sqrt(zz), threshold)
    touched = ready & (zz > 0) & (push > 0)
    margin = rules.bridge_margin(before, push, threshold, radius / 2)
    margin = tl.minimum(margin, radius * _LARGEST_MARGIN)
    target = radius - tl.maximum(margin, tl.load(vectors.state + t.SLACK))
    half = tl.minimum(push, radius) / (2 * variance * radius)
    half = tl.where(touched & (half_variance > 0), half, 0.0)

    ww = zz + half * (half * total(vectors, t.MM) - 2 * total(vectors, t.ZM))
    mean = (zdz + half * (half * total(vectors, t.MDM) - 2 * total(vectors, t.ZDM))) / ww
    spread = t.number(job, t.CEILING) - t.number(job, t.FLOOR) + t.number(job, t.SKEW_BOUND)
    curvature = total(vectors, t.CURVATURE) / zz - 3 * variance * variance
    curvature = tl.where(spread > 0, curvature, 0.0)
    ratio = tl.sqrt(ww) / target
    plain = (ratio - 1) / mean
    s = plain / ratio
    scale = (ratio * tl.sqrt(tl.maximum(1 + curvature * s * s, 0.25)) - 1) / mean
    scale = tl.where(touched & (ratio > 1), tl.maximum(scale, plain / 4), 0.0)

    put(vectors, t.HALF_PUSH, half, measured)
    put(vectors, t.SCALE, scale, measured)
    put(vectors, t.FACTOR, 1.0, measured)
    put(vectors, t.TARGET, target, measured)
    put(vectors, t.PREVIOUS, 0.0, measured)
    put(vectors, t.MISFIT, 1 / ratio - 1, measured)
    put(vectors, t.BELOW, 0.0, measured)
    put(vectors, t.ABOVE, float("inf"), measured)
    known = touched == 0
    if not LINKED:  # the commit needs no buffer, and so no trial that it can do without
        doubt = 4 * (s * spread) * (s * spread) * (s + half) * spread
        known = known | (scale == 0) | (doubt <= t.number(job, t.PRECISION))
    return touched, known


@triton.jit
def _next_trial(job: tl.tensor, vectors: Vectors, number: tl.tensor) -> tl.tensor:
    """Accept the last pass's result, or move the scale by a secant step kept within a bracket."""
    state, searching = vectors.state, vectors.phase == t.SEARCHING
    scale, previous = tl.load(state + t.SCALE), tl.load(state + t.PREVIOUS)
    misfit = tl.load(state + t.TARGET) / tl.sqrt(total(vectors, t.YY)) - 1
    below = tl.where(misfit < 0, scale, tl.load(state + t.BELOW))
    above = tl.where(misfit < 0, tl.load(state + t.ABOVE), scale)
    doubt = tl.minimum(tl.abs(misfit), above / below - 1)
    done = (scale == 0) | ((doubt > t.number(job, t.PRECISION) * _CLOSE) == 0)
    guess = scale - misfit * (scale - previous) / (misfit - tl.load(state + t.MISFIT))
    bisection = tl.minimum((below + above) / 2, 4 * scale)
    guess = tl.where((below < guess) & (guess < above), guess, bisection)
    passes_remain = tl.zeros_like(vectors.index) + number < tl.load(job + t.LAST_PASS)
    goes_on = searching & (done == 0) & passes_remain
    tl.debug_barrier()  # other threads have loaded the same numbers
    put(vectors, t.FACTOR, tl.where(scale == 0, 1.0, 1 + misfit), searching)
    put(vectors, t.SCALE, guess, goes_on)
    put(vectors, t.PREVIOUS, scale, goes_on)
    put(vectors, t.MISFIT, misfit, goes_on)
    put(vectors, t.BELOW, below, goes_on)
    put(vectors, t.ABOVE, above, goes_on)
    return done
