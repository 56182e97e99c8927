"""Do standardised draws have means of 0 and sds of 1, within a bias and Monte Carlo error?"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from generator.choices import Array

BIAS = 0.05
"""What `tune` promises for the Langevin samplers: in sds for a mean, and relative for an sd."""

ALLOWANCE = 0.02
"""What is granted beyond that, as `tune` can only estimate the bias."""

FALSE_ALARMS = 1e-3
"""The share of exact runs that may be called wrong, over all of a run's comparisons."""

BATCHES = 48
"""The chains are cut into about this many pieces in all, whose scatter gives standard errors."""

DECISIVE_ERROR = 0.05
"""The largest standard error with which draws can be called right."""

MOST_ERROR = 0.1
"""The largest standard error that may excuse a discrepancy."""


class Judgement(NamedTuple):
    """The errors of means are in sds, and those of sds are relative.

    Attributes:
        mean_error, sd_error: of the worst coordinate.
        pooled_mean_error, pooled_sd_error: averaged over the coordinates of the worst factor.
        standard_error: the largest of any mean, or of a factor's median sd.
        excess: the largest discrepancy beyond the bias, over what chance allows. Above 1 is wrong.
    """

    mean_error: float
    sd_error: float
    pooled_mean_error: float
    pooled_sd_error: float
    standard_error: float
    excess: float

    @property
    def verdict(self) -> str:
        if self.excess > 1:
            return "wrong"
        return "right" if self.standard_error <= DECISIVE_ERROR else "undecided"


def _batch_means(values: Array) -> Array:
    """From ``(chain, draw, coordinate)`` to ``(batch, coordinate)``."""
    pieces = np.array_split(values, math.ceil(BATCHES / len(values)), axis=1)
    return np.concatenate([piece.mean(1) for piece in pieces])


def _estimates(values: Array) -> tuple[Array, Array]:
    """The mean of each coordinate and then that of them all, with their standard errors."""
    batches = _batch_means(values)
    batches = np.c_[batches, batches.mean(1)]
    return batches.mean(0), batches.std(0, ddof=1) / math.sqrt(len(batches))


def _errors(draws: Array) -> tuple[Array, Array]:
    """Errors and standard errors. The rows are for means and sds, and the last column is pooled."""
    mean, mean_error = _estimates(draws)
    square, square_error = _estimates(draws**2)
    variance = np.maximum(square[:-1] - mean[:-1] ** 2, 0)
    # The pooled sd is taken about the exact means. About their own, each would be a little short.
    sd = np.sqrt(np.r_[variance, square[-1]])
    # A run that has seen too little of a tail underrates both the variance and its standard error.
    sd_error = square_error / (2 * np.clip(square, 0.5, 1))
    sd_error[:-1] = np.maximum(sd_error[:-1], np.median(sd_error[:-1]))
    return np.stack([mean, sd - 1]), np.stack([mean_error, sd_error])


def judge(factors: list[Array], exact: bool) -> Judgement:
    """Judges each factor's draws ``(chain, draw, coordinate)``. Exact ones may have no bias."""
    if not all(np.isfinite(draws).all() for draws in factors):
        return Judgement(*[math.inf] * len(Judgement._fields))
    errors, standard_errors = zip(*map(_errors, factors), strict=True)
    every_error, every_standard_error = np.hstack(errors), np.hstack(standard_errors)
    threshold = stats.t.isf(FALSE_ALARMS / (2 * every_error.size), BATCHES - 1)
    beyond_bias = abs(every_error) - (0 if exact else BIAS + ALLOWANCE)
    excess = beyond_bias / (threshold * np.clip(every_standard_error, 1e-9, MOST_ERROR))
    frozen = any((np.ptp(draws, axis=1) == 0).any() for draws in factors)
    worst = np.hstack([each[:, :-1] for each in errors])
    pooled = np.hstack([each[:, -1:] for each in errors])
    return Judgement(
        *(float(max(row, key=abs)) for row in (*worst, *pooled)),
        float(max(max(means.max(), np.median(sds)) for means, sds in standard_errors)),
        math.inf if frozen else float(excess.max()),
    )
