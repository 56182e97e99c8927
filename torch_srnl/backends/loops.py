"""Loops over vectors, for all the compiled CPU code."""

from __future__ import annotations

from torch_srnl.core.native import (
    Pointer,
    advance,
    compiled,
    pointer,
    real,
    summing,
    use_widest_vectors,
)


@summing
def dot(left: Pointer, right: Pointer, length: int) -> float:
    use_widest_vectors()
    total = real(0, left)
    for i in range(length):
        total += left[i] * right[i]
    return total


@summing
def products(left: Pointer, right: Pointer, length: int) -> tuple[float, float, float]:
    """The inner products of left with left, left with right, and right with right."""
    use_widest_vectors()
    ll = lr = rr = real(0, left)
    for i in range(length):
        ll, lr, rr = ll + left[i] * left[i], lr + left[i] * right[i], rr + right[i] * right[i]
    return ll, lr, rr


@compiled
def combine(out: Pointer, a: float, x: Pointer, b: float, y: Pointer, length: int) -> None:
    """``out = a x + b y``, where out is neither x nor y."""
    use_widest_vectors()
    a, b = real(a, out), real(b, out)
    for i in range(length):
        out[i] = a * x[i] + b * y[i]


@compiled
def copy(target: Pointer, source: Pointer, length: int) -> None:
    use_widest_vectors()
    for i in range(length):
        target[i] = source[i]


@compiled
def add(out: Pointer, factor: float, vector: Pointer, length: int) -> None:
    """``out += factor * vector``."""
    for i in range(length):
        out[i] += factor * vector[i]


@compiled
def combine_rows(out: Pointer, matrix: int, weights: Pointer, count: int, length: int) -> None:
    """Find the weighted sum of the ``count`` rows of the matrix at an address."""
    for i in range(length):
        out[i] = 0.0
    for j in range(count):
        if weights[j]:
            add(out, weights[j], advance(pointer(matrix, out), j * length), length)
