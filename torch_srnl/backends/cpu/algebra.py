"""Products and solves with M on a window, shared by all sets."""

from __future__ import annotations

import math

from torch_srnl.backends.cpu.job import PREFETCH_SPAN, Window, profile, row
from torch_srnl.backends.loops import combine_rows, copy
from torch_srnl.core.native import (
    Pointer,
    Record,
    advance,
    compiled,
    inlined,
    pointer,
    prefetch,
    real,
    use_widest_vectors,
)

_JACOBI_CONTRACTION = 0.25
"""Jacobi sweeps beat elimination if each shrinks the error at least this much."""

_JACOBI_LENGTH = 64
"""The length of the shortest window on which the sweeps vectorise."""


@compiled
def multiply(out: Pointer, transposed: int, vectors: Pointer, size: int, count: int) -> None:
    """Multiply ``count`` vectors by the matrix whose transpose is at an address."""
    for k in range(count):
        combine_rows(advance(out, k * size), transposed, advance(vectors, k * size), size, size)


@inlined
def _skew(link: Pointer, vector: Pointer, i: int) -> float:
    """``(J v)[i]``. A missing link is skipped, as the next vector may hold NaN."""
    zero = real(0, link)
    after, before = link[i + 1] * vector[i + 1], link[i] * vector[i - 1]
    return (after if link[i + 1] != 0 else zero) - (before if link[i] != 0 else zero)


@compiled
def apply_mobility(job: Record, window: Window, out: Pointer, vector: Pointer) -> None:
    """``out = M vector``. The vector is a scratch row, and is given a zero at each end."""
    use_widest_vectors()
    if job.matrix:
        multiply(out, job.matrix, vector, job.size, window.count)
        return
    diagonal = profile(job.diagonal, window.position, out)
    if not job.largest_link:
        for i in range(window.length):
            out[i] = diagonal[i] * vector[i]
        return
    link = profile(job.link, window.position, out)
    vector[-1] = vector[window.length] = 0
    for i in range(window.length):
        out[i] = diagonal[i] * vector[i] + _skew(link, vector, i)


@inlined
def eliminate(
    out: Pointer,
    shift: float,
    scale: float,
    diagonal: Pointer,
    link: Pointer,
    length: int,
    ratios: Pointer,
) -> None:
    """Solve ``(shift + scale M) y = out`` in place for a band M; it needs no pivoting."""
    ratio = carried = 0.0
    for i in range(length):
        below = scale * link[i]
        inverse = 1 / (shift + scale * diagonal[i] + below * ratio)
        ratio, carried = scale * link[i + 1] * inverse, (out[i] + below * carried) * inverse
        ratios[i], out[i] = ratio, carried
    for i in range(length - 2, -1, -1):
        carried = out[i] - ratios[i] * carried
        out[i] = carried


@compiled
def solve_shifted(
    job: Record, window: Window, scale: float, rhs: Pointer, scratch: Pointer, wanted: Pointer
) -> Pointer:
    """Find ``(I + scale M)^-1 rhs`` for one piece, in scratch row 0 or 1. Prefetch ``wanted``."""
    use_widest_vectors()
    out, other, length = row(job, scratch, 0), row(job, scratch, 1), window.length
    diagonal = profile(job.diagonal, window.position, out)
    link = profile(job.link, window.position, out)
    contraction = 2 * scale * job.largest_link / (1 + scale * job.floor)
    if job.matrix:
        copy(out, rhs, length)
        _eliminate_dense(out, scale, pointer(job.matrix, out), length, row(job, scratch, 4))
    elif contraction > _JACOBI_CONTRACTION or length < _JACOBI_LENGTH:
        copy(out, rhs, length)
        eliminate(out, 1.0, scale, diagonal, link, length, other)
    else:  # Jacobi sweeps vectorise, and few are needed
        factor, one = real(scale, out), real(1, out)
        weight = row(job, scratch, 2)
        for first in range(0, length, PREFETCH_SPAN):
            for i in range(first, first + PREFETCH_SPAN, job.line):
                prefetch(advance(wanted, i))
                prefetch(advance(rhs, length + i))
            for i in range(first, min(first + PREFETCH_SPAN, length)):
                weight[i] = factor * diagonal[i] / (one + factor * diagonal[i])
                out[i] = rhs[i] - weight[i] * rhs[i]
        sweeps = math.log(job.precision / 2) / math.log(max(contraction, 1e-300))
        for _ in range(int(sweeps)):
            out[-1] = out[length] = 0
            for i in range(length):
                pushed = rhs[i] - factor * (link[i + 1] * out[i + 1] - link[i] * out[i - 1])
                other[i] = pushed - weight[i] * pushed
            out, other = other, out
    return out


@compiled
def _eliminate_dense(
    out: Pointer, scale: float, transposed: Pointer, size: int, work: Pointer
) -> None:
    """Solve ``(I + scale M) y = out`` in place, by columns. It needs no pivoting."""
    for i in range(size * size):
        work[i] = scale * transposed[i]
    for i in range(size):
        work[i * size + i] += 1
    for k in range(size):
        column = advance(work, k * size)
        for j in range(k + 1, size + 1):
            later = advance(work, j * size) if j < size else out
            multiple = later[k] = later[k] / column[k]
            for i in range(k + 1, size):
                later[i] -= multiple * column[i]
    for k in range(size - 1, 0, -1):
        for i in range(k):
            out[i] -= out[k] * work[k * size + i]
