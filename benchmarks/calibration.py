"""Simulation-based calibration of the estimators (Talts and others, 2018).

Parameters are drawn from the prior, and data from them. The truth's quantile among the posterior
draws must then be uniform. A regression's priors are stated in sds of y, which no simulation can
know beforehand, so that unit is held at one, and it has no intercept.
"""

from __future__ import annotations

import argparse
import warnings
from itertools import product
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import torch
from records import record
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import scale

import torch_srnl as srnl

PRIOR_SCALE, INTERCEPT_SD = 1.0, 10.0


class Case(NamedTuple):
    rows: int
    features: int
    classes: int
    constraint: srnl.Constraint | None


CASES = {
    "linear, non-negative": Case(40, 3, 0, srnl.Box(0)),
    "linear, wide": Case(8, 12, 0, None),
    "linear, wide, in a ball": Case(8, 12, 0, srnl.Ball(3.0)),
    "logistic, in a ball": Case(40, 4, 2, srnl.Ball(2.0)),
    "logistic, wide, three classes": Case(12, 14, 3, None),
}


def from_prior(case: Case, random: np.random.Generator) -> np.ndarray:
    """One output's coefficients, by rejection."""
    while True:
        coef = random.normal(0, PRIOR_SCALE, case.features)
        if case.constraint is None or case.constraint.contains(torch.tensor(coef)):
            return coef


def quantiles(case: Case, seed: int, **options: Any) -> np.ndarray:
    """Of the true coefficients, and last of the noise's sd or of an intercept."""
    random = np.random.default_rng(seed)
    X = scale(random.normal(size=(case.rows, case.features)))
    options = {"prior_scale": PRIOR_SCALE, "random_state": seed} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # short runs count as they are
        fit = _logistic if case.classes else _linear
        truth, draws = fit(case, X, random, options)
    return (draws < truth).mean((0, 1))


def _linear(case: Case, X: np.ndarray, random: np.random.Generator, options: dict) -> tuple:
    coef, few_rows = from_prior(case, random), case.rows < case.features + 10
    noise = random.exponential(0.5) if few_rows else 1e-4 / abs(random.normal())
    model = srnl.ConstrainedLinearRegression(case.constraint, fit_intercept=False, **options)
    with mock.patch("torch_srnl.estimators.gaussian.spread", return_value=1.0):
        model.fit(X, X @ coef + noise * random.normal(size=case.rows))
    return np.r_[coef, noise], np.dstack([model.coef_draws_, model.noise_sd_draws_])


def _logistic(case: Case, X: np.ndarray, random: np.random.Generator, options: dict) -> tuple:
    y = np.zeros(1)
    while len(set(y)) < case.classes:  # a condition on the data leaves the posterior as it is
        coef = np.array([from_prior(case, random) for _ in range(case.classes - 1)])
        intercept = random.normal(0, INTERCEPT_SD, len(coef))
        chances = softmax(np.pad(X @ coef.T + intercept, [(0, 0), (1, 0)]), 1)
        y = random.multinomial(1, chances).argmax(1)
    model = srnl.ConstrainedLogisticRegression(case.constraint, **options).fit(X, y)
    draws = model.coef_draws_[:, :, -1], model.intercept_draws_[:, :, -1]
    return np.r_[coef[-1], intercept[-1]], np.dstack(draws)


def coverage(found: np.ndarray, mass: float) -> np.ndarray:
    """For each simulation, the share of its parameters within their central intervals."""
    return (np.abs(found - 0.5) < mass / 2).mean(-1)


def main(simulations: int) -> None:
    for name, case in CASES.items():
        options = {"draws": 100, "max_draws": 100}
        found = np.array([quantiles(case, seed, **options) for seed in range(simulations)])
        parts = {"coefficients": found[:, :-1], "noise or intercept": found[:, -1:]}
        for (part, values), mass in product(parts.items(), (0.5, 0.9)):
            shares = pd.Series(coverage(values, mass))
            found_share = {"coverage": shares.mean(), "standard error": shares.sem()}
            record("coverage", {"case": name, "part": part, "mass": mass} | found_share)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--simulations", type=int, default=100)
    main(**vars(arguments.parse_args()))
