"""A kinetic step's two flights in a ball, as in `torch_srnl.backends.cpu.billiards`.

Each tensor has a row for each vector and a lane for each node.
"""

from __future__ import annotations

from typing import NamedTuple

import triton
import triton.language as tl

from torch_srnl.backends.gpu import tables as t
from torch_srnl.backends.gpu.sums import Vectors, total
from torch_srnl.backends.nodes import MOST_BOUNCES, TOLERANCE

_MOST_BOUNCES = tl.constexpr(MOST_BOUNCES)
_TOLERANCE = tl.constexpr(TOLERANCE)


class Gram(NamedTuple):
    """For each node, the inner products of the position x, the velocity v and the noise n."""

    xx: tl.tensor
    xv: tl.tensor
    xn: tl.tensor
    vv: tl.tensor
    vn: tl.tensor
    nn: tl.tensor


class Factors(NamedTuple):
    """The factors on the position, the velocity and the noise with which the step began."""

    x: tl.tensor
    v: tl.tensor
    n: tl.tensor


@triton.jit
def _interpolation(job: tl.tensor, term: tl.tensor) -> tl.tensor:
    lane = tl.arange(0, t.NODE_LANES)[None, :]
    return tl.load(t.address(job, t.NODE_TABLE, tl.float64) + term * t.NODE_LANES + lane)


@triton.jit
def _at_nodes(
    job: tl.tensor, vectors: Vectors, PRODUCT: tl.constexpr, TERMS: tl.constexpr
) -> tl.tensor:
    weights = tl.zeros([vectors.index.shape[0], t.NODE_LANES], tl.float64)
    for term in range(TERMS):
        weights += total(vectors, 6 * term + t.MOMENTS + PRODUCT) * _interpolation(job, term)
    return weights


@triton.jit
def _add(a: Factors, factor: tl.tensor, b: Factors) -> Factors:
    return Factors(a.x + factor * b.x, a.v + factor * b.v, a.n + factor * b.n)


@triton.jit
def _inner(gram: Gram, a: Factors, b: Factors, weight: tl.tensor) -> tl.tensor:
    value = gram.xx * a.x * b.x + gram.vv * a.v * b.v + gram.nn * a.n * b.n
    value += gram.xv * (a.x * b.v + a.v * b.x) + gram.xn * (a.x * b.n + a.n * b.x)
    value += gram.vn * (a.v * b.n + a.n * b.v)
    return tl.sum(weight * value, 1, keep_dims=True)


@triton.jit
def _fly(
    job: tl.tensor, gram: Gram, position: Factors, velocity: Factors, flying: tl.tensor
) -> tuple[Factors, Factors, tl.tensor]:
    radius, nodes = t.number(job, t.RADIUS), _interpolation(job, t.NODE_LANES)
    time = tl.where(flying, t.number(job, t.HALF_TIME), 0.0)
    shortest, touched = time / _MOST_BOUNCES, time < 0
    while tl.max(time) > 0:
        speed = _inner(gram, velocity, velocity, 1.0)
        outward = _inner(gram, position, velocity, 1.0)
        room = tl.maximum(radius * radius - _inner(gram, position, position, 1.0), 0.0)
        flown = (tl.sqrt(outward * outward + speed * room) - outward) / speed
        flown = tl.where(touched & (flown < shortest), shortest, flown)
        bounces = (flown < time) & (time > 0)
        flown = tl.where(bounces, flown, time)
        position = _add(position, flown, velocity)
        approach = (outward + flown * speed) / _inner(gram, position, position, nodes)
        velocity = _add(velocity, tl.where(bounces, -2 * approach, 0.0) * nodes, position)
        time, touched = time - flown, touched | bounces
    return position, velocity, touched


@triton.jit
def plan_flights(
    job: tl.tensor, vectors: Vectors, ready: tl.tensor, TERMS: tl.constexpr, DTYPE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Follow both flights, and store the polynomials.

    Returns flags for a bounce, and for a result that is accurate enough.
    """
    gram = Gram(
        _at_nodes(job, vectors, 0, TERMS),
        _at_nodes(job, vectors, 1, TERMS),
        _at_nodes(job, vectors, 2, TERMS),
        _at_nodes(job, vectors, 3, TERMS),
        _at_nodes(job, vectors, 4, TERMS),
        _at_nodes(job, vectors, 5, TERMS),
    )
    momentum, spread = t.number(job, t.MOMENTUM), t.number(job, t.FRESH_SD)
    zero = tl.zeros_like(gram.xx)
    x, v = Factors(zero + 1, zero, zero), Factors(zero, zero + 1, zero)
    x, v, touched = _fly(job, gram, x, v, ready)
    x, v, again = _fly(job, gram, x, _add(Factors(zero, zero, zero + spread), momentum, v), ready)
    touched = touched | again

    radius = t.number(job, t.RADIUS)
    error = tl.where(touched, _relative_error(job, gram, x, TERMS), 0.0)
    resolved = (error <= _TOLERANCE) | (ready == 0)
    length, farthest = tl.sqrt(_inner(gram, x, x, 1.0)), radius * (1 - error)
    slack = tl.load(vectors.state + t.SLACK)
    factor = tl.where(length > farthest, (farthest - slack) / length, 1.0)
    # A flight that is not resolved turns back, as one that hits the cap does.
    x = Factors(
        tl.where(resolved, factor * x.x - 1, 0.0),
        tl.where(resolved, factor * x.v, 0.0),
        tl.where(resolved, factor * x.n, 0.0),
    )
    v = Factors(
        tl.where(resolved, v.x, 0.0),
        tl.where(resolved, v.v, -momentum),
        tl.where(resolved, v.n, spread),
    )
    for term in range(TERMS):
        places = t.address(job, t.POLYNOMIALS, DTYPE) + (vectors.index * TERMS + term) * 6
        _put_coefficients(places, _interpolation(job, term), x, ready)
        _put_coefficients(places + 3, _interpolation(job, term), v, ready)
    return touched, resolved


@triton.jit
def _relative_error(job: tl.tensor, gram: Gram, x: Factors, TERMS: tl.constexpr) -> tl.tensor:
    size = x.x * x.x * tl.sum(gram.xx, 1, keep_dims=True)
    size += x.v * x.v * tl.sum(gram.vv, 1, keep_dims=True)
    size += x.n * x.n * tl.sum(gram.nn, 1, keep_dims=True)
    size /= t.number(job, t.RADIUS) * t.number(job, t.RADIUS)
    largest = tl.max(tl.where(_interpolation(job, 0) != 0, size, 0.0), 1, keep_dims=True)
    error = t.number(job, t.PRECISION) * tl.maximum(largest - 1, 0.0)
    if TERMS > 1:
        last = tl.sum(_interpolation(job, TERMS - 1) * size, 1, keep_dims=True)
        error += tl.abs(last) / 2 ** (2 * TERMS - 3)
    return error


@triton.jit
def _put_coefficients(
    places: tl.tensor, weights: tl.tensor, values: Factors, chosen: tl.tensor
) -> None:
    tl.store(places, tl.sum(weights * values.x, 1, keep_dims=True), chosen)
    tl.store(places + 1, tl.sum(weights * values.v, 1, keep_dims=True), chosen)
    tl.store(places + 2, tl.sum(weights * values.n, 1, keep_dims=True), chosen)
