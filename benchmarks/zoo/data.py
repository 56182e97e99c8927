"""The models' data, as numpy arrays. All is simulated, but for Rubin's (1981) eight schools."""

from __future__ import annotations

import numpy as np

_random = np.random.RandomState(0)  # whose stream numpy keeps fixed

SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

GROUPED = 1.5 * _random.randn(12, 1) + 2 + _random.randn(12, 8)
"""Twelve groups of eight."""

MIXED = np.concatenate([_random.randn(45) * 0.7 - 2, _random.randn(105) * 1.2 + 2.5])

SWITCHING = np.repeat([0.0, 3.0, 0.0, 3.0], [90, 30, 100, 36]) + _random.randn(256)
"""Two states, and three changes between them."""


def _garch(length: int) -> np.ndarray:
    values, variance = [0.0], 1.0
    for _ in range(length):
        variance = 0.2 + 0.35 * values[-1] ** 2 + 0.45 * variance
        values.append(np.sqrt(variance) * _random.randn())
    return np.array(values[1:])


RETURNS = _garch(256)

INPUTS = np.linspace(-5, 5, 16)
SQUARED_DISTANCES = (INPUTS[:, None] - INPUTS) ** 2
OUTPUTS = 1.5 * np.sin(INPUTS) + 0.4 * _random.randn(16)
COUNTS = _random.poisson(np.exp(1 + np.sin(INPUTS / 1.5))).astype(float)

_standard = _random.randn(200, 4)
UNEVEN_FEATURES = (_standard + 1) * [1e-2, 1.0, 30.0, 1e3]
LABELS = ((_standard + 1) @ [1.0, -1.0, 0.5, -0.5] + _random.logistic(size=200) > 0).astype(float)

FEATURES = _random.randn(40, 8)
RESPONSES = FEATURES[:, :2] @ [2.0, -1.0] + _random.randn(40)

GRADED_FEATURES = _random.randn(120, 2)
GRADES = np.digitize(GRADED_FEATURES @ [1.0, -0.5] + _random.logistic(size=120), [-1.5, 0, 0.1, 2])
