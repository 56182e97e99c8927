"""The kernels that go over the parameters.

Each pass works the whole step out from the gradient and the noise, which costs less than storing
what the last one found. It leaves sums for `plans`, until that has found how each vector returns.
With a skew, windows overlap, so the passes write to a buffer and `copy_out` commits it. Without
one, the commit is a last pass that writes in place.
"""

from __future__ import annotations

import triton
import triton.language as tl

from torch_srnl.backends.gpu import rules
from torch_srnl.backends.gpu import tables as t
from torch_srnl.backends.gpu.windows import (
    Window,
    draws,
    find_window,
    profile,
    put_sum,
    read,
    write,
)
from torch_srnl.kernels.boundary import LEAST_DRAW

_LEAST_DRAW = tl.constexpr(LEAST_DRAW)


@triton.jit
def _planned(window: Window, fresh: tl.tensor, FIELD: tl.constexpr) -> tl.tensor:
    """A number of the plan, or 0 in the first pass, which ignores what the last step left."""
    return tl.where(fresh, 0.0, tl.load(window.state + FIELD))


@triton.jit
def _scale_gradient(
    job: tl.tensor,
    window: Window,
    fresh: tl.tensor,
    x: tl.tensor,
    offset: tl.tensor,
    diagonal: tl.tensor,
    KIND: tl.constexpr,
) -> tl.tensor:
    """The scaled gradient ``lr grad f``, tamed."""
    scaled_gradient = t.number(job, t.ON_GRADIENT).to(x.dtype) * read(
        job, window, t.GRADIENTS, x.dtype
    )
    scaled_gradient += t.number(job, t.ON_POSITION).to(x.dtype) * x
    if KIND == t.BOX:
        low, high = profile(job, window, t.LOW, x.dtype), profile(job, window, t.HIGH, x.dtype)
        noise_variance = 2 * t.number(job, t.HALF_NOISE_VARIANCE).to(x.dtype)
        gain, depth = (
            diagonal * tl.abs(scaled_gradient),
            tl.where(scaled_gradient < 0, x - low, high - x),
        )
        allowed = rules.allowed_gain(job, gain, depth, noise_variance * diagonal)
        scaled_gradient = tl.where(
            (gain > allowed) & (noise_variance > 0),
            scaled_gradient * (allowed / gain),
            scaled_gradient,
        )
    if KIND == t.BALL:
        scaled_gradient -= _planned(window, fresh, t.TAMING).to(x.dtype) * offset
    return scaled_gradient


@triton.jit
def _center(job: tl.tensor, window: Window, KIND: tl.constexpr, DTYPE: tl.constexpr) -> tl.tensor:
    center = tl.zeros(window.valid.shape, DTYPE)
    if KIND == t.BALL:
        center = tl.where(window.valid, profile(job, window, t.CENTER, DTYPE), 0.0)
    return center


@triton.jit
def _put_drift(
    job: tl.tensor,
    window: Window,
    scaled_gradient: tl.tensor,
    drift: tl.tensor,
    offset: tl.tensor,
    diagonal: tl.tensor,
    KIND: tl.constexpr,
    SUMS: tl.constexpr,
) -> None:
    """Store the sums that give each vector's `Info` and, in a ball, its taming."""
    put_sum(job, window, t.DRIFT_SQUARED, drift * drift, SUMS)
    put_sum(job, window, t.WORK, scaled_gradient * diagonal * scaled_gradient, SUMS)
    if KIND == t.BALL:
        put_sum(job, window, t.XX, offset * offset, SUMS)
        put_sum(job, window, t.XDX, offset * diagonal * offset, SUMS)
        put_sum(job, window, t.XDF, offset * diagonal * scaled_gradient, SUMS)


@triton.jit(do_not_specialize=["number"])
def overdamped(
    job: tl.tensor,
    number: tl.tensor,
    KIND: tl.constexpr,
    LINKED: tl.constexpr,
    COMMIT: tl.constexpr,
    DTYPE: tl.constexpr,
    SUMS: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Work out `Overdamped.step` in pass ``number``. Store its sums or, to commit, its result."""
    fresh = tl.zeros([1, 1], tl.int32) + number == 0
    window = find_window(job, fresh, COMMIT, ROWS, LANES)
    if tl.max(window.active.to(tl.int32)) == 0:
        return
    x, diagonal = read(job, window, t.VALUES, DTYPE), profile(job, window, t.DIAGONAL, DTYPE)
    center = _center(job, window, KIND, DTYPE)
    start = x - center
    scaled_gradient = _scale_gradient(job, window, fresh, x, start, diagonal, KIND)
    drift = diagonal * scaled_gradient
    if LINKED:
        link = tl.where(window.has_next, profile(job, window, t.LINK, DTYPE), 0.0)
        drift += rules.skew(window, link, scaled_gradient)
    half_variance = t.number(job, t.HALF_NOISE_VARIANCE).to(DTYPE) * diagonal
    z = start + (tl.sqrt(2 * half_variance) * draws(job, window, True, LANES).to(DTYPE) - drift)
    y = z
    if not COMMIT:
        _put_drift(job, window, scaled_gradient, drift, start, diagonal, KIND, SUMS)

    if KIND == t.BOX:
        low, high = profile(job, window, t.LOW, DTYPE), profile(job, window, t.HIGH, DTYPE)
        threshold = half_variance * tl.maximum(draws(job, window, False, LANES), _LEAST_DRAW)
        farthest = tl.load(window.state + t.FARTHEST).to(DTYPE)
        floor, ceiling = rules.shrunk_box(x, z, low, high, threshold, farthest)
        if LINKED:
            moves, doubt = rules.sideways_moves(job, window, link, diagonal, floor - z, ceiling - z)
            put_sum(job, window, t.UNSOLVED, doubt.to(DTYPE), SUMS)
            y += moves
        y = tl.minimum(tl.maximum(y, floor), ceiling)
        if not COMMIT:
            put_sum(job, window, t.CONTACTS, ((z < floor) | (z > ceiling)).to(DTYPE), SUMS)

    if KIND == t.BALL:
        moved, turned, scale = diagonal * start, tl.zeros_like(z), _planned(window, fresh, t.SCALE)
        if LINKED:
            moved, turned = moved + rules.skew(window, link, start), rules.skew(window, link, z)
        y = z - _planned(window, fresh, t.HALF_PUSH).to(DTYPE) * moved
        y = y / (1 + scale.to(DTYPE) * diagonal)
        if LINKED:
            y = rules.solve_shifted(job, window, link, diagonal, scale, y)
        if COMMIT:
            y = center + tl.load(window.state + t.FACTOR).to(DTYPE) * y
        else:
            dz = diagonal * z
            put_sum(job, window, t.ZZ, z * z, SUMS)
            put_sum(job, window, t.ZDZ, z * dz, SUMS)
            put_sum(job, window, t.ZM, z * moved, SUMS)
            put_sum(job, window, t.MM, moved * moved, SUMS)
            put_sum(job, window, t.ZDM, dz * moved, SUMS)
            put_sum(job, window, t.MDM, moved * diagonal * moved, SUMS)
            put_sum(job, window, t.CURVATURE, (3 * dz + 2 * turned) * dz - turned * turned, SUMS)
            put_sum(job, window, t.YY, y * y, SUMS)

    if COMMIT:
        write(job, window, t.VALUES, y)
    if LINKED:
        tl.store(t.address(job, t.BUFFER, DTYPE) + window.first_draw + window.lane, y, window.core)


@triton.jit
def copy_out(
    job: tl.tensor, KIND: tl.constexpr, DTYPE: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr
) -> None:
    """Commit a step with a skew, by copying the buffer into the parameters."""
    window = find_window(job, False, True, ROWS, LANES)
    y = tl.load(t.address(job, t.BUFFER, DTYPE) + window.first_draw + window.lane, window.core)
    if KIND == t.BALL:
        y = _center(job, window, KIND, DTYPE) + tl.load(window.state + t.FACTOR).to(DTYPE) * y
    write(job, window, t.VALUES, y)


@triton.jit(do_not_specialize=["number"])
def kinetic(
    job: tl.tensor,
    number: tl.tensor,
    KIND: tl.constexpr,
    TERMS: tl.constexpr,
    COMMIT: tl.constexpr,
    DTYPE: tl.constexpr,
    SUMS: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Work out `Kinetic.step` in pass ``number``. Store its sums or, to commit, its result."""
    fresh = tl.zeros([1, 1], tl.int32) + number == 0
    window = find_window(job, fresh, COMMIT, ROWS, LANES)
    if tl.max(window.active.to(tl.int32)) == 0:
        return
    x, diagonal = read(job, window, t.VALUES, DTYPE), profile(job, window, t.DIAGONAL, DTYPE)
    start = x - _center(job, window, KIND, DTYPE)
    scaled_gradient = _scale_gradient(job, window, fresh, x, start, diagonal, KIND)
    if not COMMIT:
        _put_drift(
            job, window, scaled_gradient, diagonal * scaled_gradient, start, diagonal, KIND, SUMS
        )
    half_time = t.number(job, t.HALF_TIME).to(DTYPE)
    v = read(job, window, t.VELOCITIES, DTYPE) - diagonal * scaled_gradient / half_time
    n = tl.sqrt(diagonal) * draws(job, window, True, LANES).to(DTYPE)

    if KIND == t.BALL:
        u = diagonal / t.number(job, t.CEILING).to(DTYPE)
        if COMMIT:
            x += _polynomial(job, window, 0, u, start, v, n, TERMS)
            v = _polynomial(job, window, 3, u, start, v, n, TERMS)
        else:
            _put_moments(job, window, u, start, v, n, TERMS, SUMS)
    else:
        x += half_time * v
        if KIND == t.BOX:
            low, high = profile(job, window, t.LOW, DTYPE), profile(job, window, t.HIGH, DTYPE)
            x, v, turned = rules.fold(x, v, low, high)
        v = t.number(job, t.MOMENTUM).to(DTYPE) * v + t.number(job, t.FRESH_SD).to(DTYPE) * n
        x += half_time * v
        if KIND == t.BOX:
            x, v, again = rules.fold(x, v, low, high)
            if not COMMIT:
                put_sum(job, window, t.CONTACTS, (turned | again).to(DTYPE), SUMS)
    if COMMIT:
        write(job, window, t.VALUES, x)
        write(job, window, t.VELOCITIES, v)


@triton.jit
def _put_moments(
    job: tl.tensor,
    window: Window,
    u: tl.tensor,
    x: tl.tensor,
    v: tl.tensor,
    n: tl.tensor,
    TERMS: tl.constexpr,
    SUMS: tl.constexpr,
) -> None:
    """Store the moments that `torch_srnl.backends.nodes` describes."""
    power = tl.zeros_like(u) + 1
    for term in range(TERMS):
        first = 6 * term + t.MOMENTS
        put_sum(job, window, first, power * x * x, SUMS)
        put_sum(job, window, first + 1, power * x * v, SUMS)
        put_sum(job, window, first + 2, power * x * n, SUMS)
        put_sum(job, window, first + 3, power * v * v, SUMS)
        put_sum(job, window, first + 4, power * v * n, SUMS)
        put_sum(job, window, first + 5, power * n * n, SUMS)
        power *= u


@triton.jit
def _polynomial(
    job: tl.tensor,
    window: Window,
    FIRST: tl.constexpr,
    u: tl.tensor,
    x: tl.tensor,
    v: tl.tensor,
    n: tl.tensor,
    TERMS: tl.constexpr,
) -> tl.tensor:
    """Evaluate a polynomial, from a table like that of `torch_srnl.backends.cpu.billiards`."""
    own = t.address(job, t.POLYNOMIALS, x.dtype) + window.vector * TERMS * 6
    total = tl.zeros_like(x)
    for done in tl.static_range(TERMS):
        place = own + (TERMS - 1 - done) * 6 + FIRST
        total = total * u + tl.load(place) * x + tl.load(place + 1) * v + tl.load(place + 2) * n
    return total
