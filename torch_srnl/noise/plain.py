"""The draws of `philox.fill` by numpy's own operations, for where numba cannot compile."""

from __future__ import annotations

import math

import numpy as np

from torch_srnl.noise.lanes import KEY_STEPS, MULTIPLIERS, ROUNDS
from torch_srnl.noise.philox import LEAST_EXPONENTIAL

_LOW = 0xFFFFFFFF

_COUNTERS = 1 << 13
"""The number of counters that are worked on at once, which keeps the temporaries in the cache."""


def fill(out: np.ndarray, normal: bool, step: int, key: int) -> None:
    """Give the same draws as `philox.fill`, to within float32's rounding."""
    by_counter = out.reshape(-1, 4)
    for first in range(0, len(by_counter), _COUNTERS):
        part = by_counter[first : first + _COUNTERS]
        words = _words(np.arange(first, first + len(part), dtype=np.uint64), step, key)
        if not normal:
            part[:] = _exponential(words)
            continue
        radius, angular = np.sqrt(2 * _exponential(words[:, ::2])), words[:, 1::2]
        angle = angular.view(np.int32).astype(np.float32) * (math.pi * 2.0**-32)
        part[:, ::2] = np.where(angular & 1, -radius, radius) * np.cos(angle)
        part[:, 1::2] = radius * np.sin(angle)


def _words(index: np.ndarray, step: int, key: int) -> np.ndarray:
    a, b = index & _LOW, index >> 32
    c, d = (np.full_like(index, half & _LOW) for half in (step, step >> 32))
    for number in range(ROUNDS):
        key_low = (key + number * KEY_STEPS[0]) & _LOW
        key_high = ((key >> 32) + number * KEY_STEPS[1]) & _LOW
        first, second = np.uint64(MULTIPLIERS[0]) * a, np.uint64(MULTIPLIERS[1]) * c
        a, c = (second >> 32) ^ b ^ key_low, (first >> 32) ^ d ^ key_high
        b, d = second & _LOW, first & _LOW
    return np.stack([a, b, c, d], -1).astype(np.uint32)


def _exponential(words: np.ndarray) -> np.ndarray:
    uniform = (words.astype(np.float32) + np.float32(0.5)) * np.float32(2.0**-32)
    return np.maximum(-np.log(uniform), np.float32(LEAST_EXPONENTIAL))
