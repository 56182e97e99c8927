"""Counter-based normal and exponential draws, compiled for the CPU.

Draw number ``i`` of a step is word ``i % 4`` of Philox4x32-10 (Salmon, Moraes, Dror and Shaw,
2011) at the counter ``(i // 4, step)``. It depends on nothing else, so any thread can make any
draw. Logarithm, sine and cosine are polynomials, because calls to libm do not vectorise.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_srnl.core.compiler import EntryPoint
from torch_srnl.core.native import (
    Pointer,
    advance,
    bits_of,
    compiled,
    from_bits,
    inlined,
    pointer,
    use_widest_vectors,
)
from torch_srnl.noise.lanes import KEY_STEPS, LANES, MULTIPLIERS, ROUNDS, philox_lanes

f32: Any = np.float32
i32: Any = np.int32
u32: Any = np.uint32
u64: Any = np.uint64

LEAST_EXPONENTIAL = 2.0**-26
"""The least exponential draw. A uniform draw may round to one, which must not give zero."""

LARGEST_EXPONENTIAL = 33 * math.log(2)
"""The largest exponential draw: minus the logarithm of the least uniform one, ``2^-33``."""

_LOW = u64(0xFFFFFFFF)
"""The mask of the low 32 bits of a 64-bit word."""

_HALF = u64(32)
"""The shift that brings its high 32 bits down."""

_MULTIPLIERS = tuple(map(u64, MULTIPLIERS))
_KEY_STEPS = tuple(map(u64, KEY_STEPS))

_SQRT_HALF_BITS = 0x3F3504F3
"""The float32 bits of ``sqrt(1 / 2)``, the lower end of the range that mantissas are put in."""

_ATANH = tuple(f32(2 / (2 * k + 1)) for k in reversed(range(5)))
"""The Taylor coefficients of ``2 atanh(x) / x`` in ``x^2``, from the highest power down."""

_SINE = tuple(f32((-1) ** k / math.factorial(2 * k + 1)) for k in reversed(range(6)))
"""The Taylor coefficients of ``sin(x) / x``, in the same form."""

_COSINE = tuple(f32((-1) ** k / math.factorial(2 * k)) for k in reversed(range(7)))
"""The Taylor coefficients of ``cos(x)``, in the same form."""


@inlined
def philox(index: int, step: int, key: int) -> tuple[int, int, int, int]:
    """Four 32-bit words for the 128-bit counter ``(index, step)`` and a 64-bit key."""
    a, b, c, d = u64(index), u64(index) >> _HALF, u64(step), u64(step) >> _HALF
    key_low, key_high = u64(key), u64(key) >> _HALF
    for _ in range(ROUNDS):  # only the low half of each variable counts
        first, second = _MULTIPLIERS[0] * (a & _LOW), _MULTIPLIERS[1] * (c & _LOW)
        a, b, c, d = (second >> _HALF) ^ b ^ key_low, second, (first >> _HALF) ^ d ^ key_high, first
        key_low, key_high = key_low + _KEY_STEPS[0], key_high + _KEY_STEPS[1]
    return u32(a), u32(b), u32(c), u32(d)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inlined
def exponential(word: int) -> float:
    """``-log u`` for the uniform ``u = (word + 1/2) / 2^32``; never zero."""
    bits = i32(bits_of(f32(word) + f32(0.5)) - _SQRT_HALF_BITS)
    mantissa = from_bits(i32((bits & 0x7FFFFF) + _SQRT_HALF_BITS))
    ratio = (mantissa - f32(1)) / (mantissa + f32(1))
    whole = f32(i32(32 - (bits >> 23))) * f32(math.log(2))
    return max(whole - ratio * _polynomial(_ATANH, ratio * ratio), f32(LEAST_EXPONENTIAL))


@inlined
def exponential_bound(word: int) -> float:
    """At least `exponential`, and within 0.07 of it: a float's bits are nearly its logarithm."""
    below_one = f32(i32(0x4F800000 - bits_of(f32(word) + f32(0.5))))
    return below_one * f32(math.log(2) / 2**23) + f32(1e-4)


@inlined
def normal_pair(radial_word: int, angular_word: int) -> tuple[float, float]:
    """Box-Muller: the angle covers the right half circle, and its lowest bit mirrors it."""
    radius = np.sqrt(f32(2) * exponential(radial_word))
    angle = f32(i32(angular_word)) * f32(math.pi * 2.0**-32)
    cosine = from_bits(i32(bits_of(_polynomial(_COSINE, angle * angle)) ^ i32(angular_word << 31)))
    return radius * cosine, radius * angle * _polynomial(_SINE, angle * angle)


@compiled
def exponential_at(number: int, step: int, key: int) -> float:
    """The exponential draw that `fill` puts at this index."""
    return exponential(philox(number // 4, step, key)[number % 4])


@compiled
def draw_words(words: Pointer, counter: int, count: int, step: int, key: int) -> None:
    """The four words of each of ``count`` counters, and of up to ``LANES - 1`` more."""
    use_widest_vectors()
    for j in range(0, count, LANES):
        philox_lanes(advance(words, 4 * j), counter + j, step, key)


@compiled
def draw_normal(
    out: Pointer, words: Pointer, counter: int, count: int, step: int, key: int
) -> None:
    """The four normals of each counter. Two loops through ``words`` are faster than one."""
    use_widest_vectors()
    draw_words(words, counter, count, step, key)
    for j in range(2 * count):
        out[2 * j], out[2 * j + 1] = normal_pair(words[2 * j], words[2 * j + 1])


@EntryPoint
def fill(out: np.ndarray, normal: bool, step: int, key: int) -> None:
    """Fill an array, whose length is a multiple of four, with normal or exponential draws."""
    use_widest_vectors()
    space = np.empty(1024, np.uint32)
    for first in range(0, out.size, space.size):
        part = advance(pointer(out.ctypes.data, out), first)
        count = min(out.size - first, space.size) // 4
        if normal:
            draw_normal(part, pointer(space.ctypes.data, space), first // 4, count, step, key)
        else:
            draw_words(pointer(space.ctypes.data, space), first // 4, count, step, key)
            for i in range(4 * count):
                part[i] = exponential(space[i])
