"""A kinetic step's two flights in a ball, by the method of `torch_srnl.backends.nodes`.

The job has ``terms`` nodes. Its ``moments`` are ``(vectors, chunks, terms, PRODUCTS)``. Its
``polynomials`` are ``(vectors, terms, 6)``: the factors on x, v and the noise in the change of the
position, and then in the new velocity.
"""

from __future__ import annotations

import math

import numpy as np

from torch_srnl.backends.cpu.job import in_a_ball
from torch_srnl.backends.nodes import MOST_BOUNCES, PRODUCTS, TOLERANCE
from torch_srnl.backends.scalars import time_to_sphere
from torch_srnl.core.native import (
    DOUBLE,
    Pointer,
    Record,
    advance,
    array_at,
    compiled,
    inlined,
    pointer,
    real,
    summing,
    use_widest_vectors,
)

Vectors = tuple[Pointer, Pointer, Pointer]
"""The position from the centre, the velocity after the kick, and the noise."""


@inlined
def moments_of(job: Record, index: int, chunk: int) -> Pointer:
    """The address of the moments of one chunk of a vector."""
    place = (index * job.chunks + chunk) * job.terms * PRODUCTS
    return advance(pointer(job.moments, DOUBLE), place)


@summing
def measure(
    job: Record, out: Pointer, vectors: Vectors, diagonal: Pointer, power: Pointer, length: int
) -> None:
    """One piece's moments. ``power`` is scratch space."""
    use_widest_vectors()
    (x, v, n), inverse = vectors, real(1 / job.ceiling, power)
    for i in range(length):
        power[i] = 1
    for term in range(job.terms):
        xx = xv = xn = vv = vn = nn = real(0, x)
        for i in range(length):
            px, pv = power[i] * x[i], power[i] * v[i]
            xx, xv, xn = xx + px * x[i], xv + px * v[i], xn + px * n[i]
            vv, vn, nn = vv + pv * v[i], vn + pv * n[i], nn + power[i] * n[i] * n[i]
        for i in range(length if term + 1 < job.terms else 0):
            power[i] *= inverse * diagonal[i]
        sums = advance(out, term * PRODUCTS)
        sums[0], sums[1], sums[2], sums[3], sums[4], sums[5] = xx, xv, xn, vv, vn, nn


@in_a_ball
def plan(job: Record, index: int, vector: Record) -> bool:
    """Follow both flights, and store the polynomials. Says whether they are accurate enough."""
    terms = job.terms
    interpolation = array_at(pointer(job.interpolation, DOUBLE), (terms, terms))
    work = np.zeros((3, terms, PRODUCTS))
    moments, grams, state = work[0], work[1], work[2]  # a node's state is as its polynomials
    for chunk in range(job.chunks):
        for i in range(terms * PRODUCTS):
            moments[i // PRODUCTS, i % PRODUCTS] += moments_of(job, index, chunk)[i]
    for node in range(terms):
        state[node, 0] = state[node, 4] = 1
        for i in range(terms * PRODUCTS):
            term, product = i // PRODUCTS, i % PRODUCTS
            grams[node, product] += interpolation[term, node] * moments[term, product]

    touched = _fly(job, grams, state)
    for node in range(terms):
        for i in range(3, 6):
            state[node, i] *= job.momentum
        state[node, 5] = job.fresh_sd
    vector.touched = touched | _fly(job, grams, state)

    error = _relative_error(job, moments, state, interpolation) if vector.touched else 0.0
    length, farthest = math.sqrt(_inner(job, grams, state, 0, 0, False)), job.radius * (1 - error)
    factor = (farthest - job.slack) / length if length > farthest else 1.0
    polynomials = advance(pointer(job.polynomials, DOUBLE), index * terms * 6)
    for i in range(terms * 6):
        term, which, total = i // 6, i % 6, 0.0
        for node in range(terms):
            value = state[node, which] * (factor if which < 3 else 1.0) - (which == 0)
            total += interpolation[term, node] * value
        polynomials[i] = total
    return error <= TOLERANCE


@compiled
def _inner(
    job: Record, grams: np.ndarray, state: np.ndarray, left: int, right: int, weighted: bool
) -> float:
    """The inner product of the position (0) or the velocity (3) with either, perhaps times u."""
    total = 0.0
    for node in range(job.terms):
        a, b, c = state[node, left], state[node, left + 1], state[node, left + 2]
        p, q, r = state[node, right], state[node, right + 1], state[node, right + 2]
        value = grams[node, 0] * a * p + grams[node, 3] * b * q + grams[node, 5] * c * r
        value += grams[node, 1] * (a * q + b * p) + grams[node, 2] * (a * r + c * p)
        value += grams[node, 4] * (b * r + c * q)
        total += value * pointer(job.nodes, DOUBLE)[node] if weighted else value
    return total


@compiled
def _fly(job: Record, grams: np.ndarray, state: np.ndarray) -> bool:
    """Follow one flight on the nodes, and say whether it bounced."""
    time, shortest, touched = job.half_time, job.half_time / MOST_BOUNCES, False
    while True:
        speed = _inner(job, grams, state, 3, 3, False)
        outward = _inner(job, grams, state, 0, 3, False)
        flown = time_to_sphere(_inner(job, grams, state, 0, 0, False), outward, speed, job.radius)
        flown = shortest if touched and flown < shortest else flown
        bounces = flown < time
        flown = flown if bounces else time
        for i in range(3 * job.terms):
            state[i // 3, i % 3] += flown * state[i // 3, 3 + i % 3]
        if not bounces:
            return touched
        approach = (outward + flown * speed) / _inner(job, grams, state, 0, 0, True)
        for i in range(3 * job.terms):
            conormal = pointer(job.nodes, DOUBLE)[i // 3] * state[i // 3, i % 3]
            state[i // 3, 3 + i % 3] -= 2 * approach * conormal
        time, touched = time - flown, True


@inlined
def _relative_error(
    job: Record, moments: np.ndarray, state: np.ndarray, interpolation: np.ndarray
) -> float:
    """The relative error of the end's length, from interpolation and the moments' rounding."""
    last = largest = 0.0
    for node in range(job.terms):
        size = state[node, 0] ** 2 * moments[0, 0] + state[node, 1] ** 2 * moments[0, 3]
        size = (size + state[node, 2] ** 2 * moments[0, 5]) / job.radius**2
        last, largest = last + interpolation[job.terms - 1, node] * size, max(largest, size)
    truncation = abs(last) / (1 << 2 * job.terms - 3) if job.terms > 1 else 0.0
    return truncation + job.precision * max(largest - 1, 0.0)


@compiled
def apply(
    job: Record,
    index: int,
    terms: int,
    vectors: Vectors,
    diagonal: Pointer,
    out: tuple[Pointer, Pointer],
    length: int,
) -> None:
    """One piece's change of position and new velocity, by Horner's rule."""
    use_widest_vectors()
    (x, v, n), inverse = vectors, real(1 / job.ceiling, diagonal)
    for which in range(2):
        result = out[which]
        for i in range(length):
            result[i] = 0
        for term in range(terms - 1, -1, -1):
            place = (index * job.terms + term) * 6 + 3 * which
            factors = advance(pointer(job.polynomials, DOUBLE), place)
            a, b, c = real(factors[0], x), real(factors[1], x), real(factors[2], x)
            for i in range(length):
                result[i] = result[i] * (inverse * diagonal[i]) + (a * x[i] + b * v[i] + c * n[i])
