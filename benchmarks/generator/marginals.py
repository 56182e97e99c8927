"""Laws of independent coordinates, which the factors shift, stretch and rotate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from generator.choices import CLEARANCE, Array, Choices

FARTHEST = 1000.0
"""The greatest distance of a far start from the mean, in sds."""

MARGIN = 0.02
"""The share of a bounded set's width that a far start keeps from the wall."""

DISTINCT_TRUNCATIONS = 6
"""Coordinates share this many truncated normals, as SciPy finds their moments one at a time."""


@dataclass
class Marginals:
    """Independent coordinates, each with the density ``exp(-energy)`` from ``low`` to ``high``."""

    words: str
    energy: Callable[[Tensor], Tensor]
    low: Array
    high: Array
    mean: Array
    variance: Array

    @property
    def start(self) -> Array:
        """The middle of an interval, one unit inside a single wall, or zero."""
        one_sided = np.where(np.isfinite(self.low), self.low + 1, 0.0)
        bounded = np.isfinite(self.high)
        return np.where(bounded, (np.where(bounded, self.low, 0) + self.high) / 2, one_sided)

    @property
    def remote(self) -> Array:
        """A point inside that is far above the mean."""
        bounded = np.isfinite(self.high)
        near_wall = (1 - MARGIN) * self.high + MARGIN * np.where(bounded, self.low, 0)
        return np.where(bounded, near_wall, self.mean + FARTHEST * np.sqrt(self.variance))


def _marginals(words: str, energy: Callable[[Tensor], Tensor], size: int, law: Any) -> Marginals:
    values = (*law.support(), *law.stats("mv"))
    return Marginals(words, energy, *(np.broadcast_to(each, size).copy() for each in values))


def normal(choose: Choices, size: int) -> Marginals:
    return _marginals("normal", lambda y: y.square() / 2, size, stats.norm())


def student(choose: Choices, size: int) -> Marginals:
    freedom = choose.among([5, 7, 10])

    def energy(y: Tensor) -> Tensor:
        return (freedom + 1) / 2 * torch.log1p(y.square() / freedom)

    return _marginals(f"Student t({freedom})", energy, size, stats.t(freedom))


def laplace(choose: Choices, size: int) -> Marginals:
    return _marginals("Laplace", torch.abs, size, stats.laplace())


def logistic(choose: Choices, size: int) -> Marginals:
    def energy(y: Tensor) -> Tensor:
        return y + 2 * torch.nn.functional.softplus(-y)

    return _marginals("logistic", energy, size, stats.logistic())


def uniform(choose: Choices, size: int) -> Marginals:
    return _marginals("uniform", lambda y: 0 * y, size, stats.uniform())


def gamma(choose: Choices, size: int, may_blow_up: bool = True) -> Marginals:
    shapes, words = choose.shapes(size, may_blow_up)
    (powers,) = choose.tensors(shapes - 1)
    return _marginals(f"Gamma({words})", lambda y: y - powers * y.log(), size, stats.gamma(shapes))


def beta(choose: Choices, size: int) -> Marginals:
    (a, b), words = choose.shapes((2, size))
    left, right = choose.tensors(a - 1, b - 1)

    def energy(y: Tensor) -> Tensor:
        return -left * y.log() - right * torch.log1p(-y)

    return _marginals(f"Beta({words})", energy, size, stats.beta(a, b))


def truncated_normal(choose: Choices, size: int, may_be_two_sided: bool = True) -> Marginals:
    """Normals above zero, with or without an upper wall. All are pressed alike, or some less."""
    pressure, words = choose.pressure()
    pressures = np.full(DISTINCT_TRUNCATIONS, pressure)
    widths = np.full(DISTINCT_TRUNCATIONS, math.inf)
    if pressure >= 0 and choose.chance(0.5):
        pressures[1:] = choose.rng.uniform(-3, pressure, DISTINCT_TRUNCATIONS - 1)
        words += " or less"
    if two_sided := may_be_two_sided and choose.chance(0.4):
        widths = choose.log_uniform(0.5, 20, len(widths)) if pressure >= 0 else 2 * CLEARANCE
    widths = np.broadcast_to(widths, pressures.shape)
    mean, variance = stats.truncnorm(pressures, pressures + widths, loc=-pressures).stats("mv")
    which = np.arange(size) % DISTINCT_TRUNCATIONS
    which[1:] = choose.rng.permutation(which[1:])
    (centres,) = choose.tensors(-pressures[which])
    return Marginals(
        f"{'two' if two_sided else 'one'}-sided normal, {words}",
        lambda y: (y - centres).square() / 2,
        np.zeros(size),
        widths[which],
        mean[which],
        variance[which],
    )
