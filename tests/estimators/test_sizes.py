"""Tables with more columns than rows, and with very many rows."""

from unittest import mock

import calibration
import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.preprocessing import scale

import torch_srnl as srnl
from tests.support import assert_within_bias
from torch_srnl.estimators import run
from torch_srnl.estimators.rescaling import Conditional

pytestmark, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


def exact_wide_draws(X, y, count, random):
    """Coefficients and the log of the noise's sd, which is drawn from its marginal on a grid."""
    unit = np.sqrt(np.mean(y**2))
    prior, grid = (2.5 * unit) ** 2, unit * np.linspace(1e-4, 8, 20_000)
    values, axes = np.linalg.eigh(prior * X @ X.T)
    variances = values + grid[:, None] ** 2
    log_density = -(np.log(variances) + (y @ axes) ** 2 / variances).sum(1) / 2 - grid / (
        0.5 * unit
    )
    sd = random.choice(grid, (count, 1), p=torch.tensor(log_density).softmax(0).numpy())
    coef = np.sqrt(prior) * random.normal(size=(count, X.shape[1]))
    misses = y - coef @ X.T - sd * random.normal(size=(count, len(y)))
    return torch.tensor(
        np.c_[coef + prior * (misses @ axes / (values + sd**2)) @ axes.T @ X, np.log(sd)]
    )


def check_wide(constraint, most_draws=200):
    random = np.random.default_rng(0)
    X = random.normal(size=(6, 10))
    X, y = X / X.std(0), X[:, 0] + 0.5 * random.normal(size=6)
    exact = exact_wide_draws(X, y, 400_000, random)
    exact = exact if constraint is None else exact[constraint.contains(exact[:, :-1])]
    options = {
        "fit_intercept": False,
        "chains": 64,
        "draws": 100,
        "max_draws": most_draws,
        "random_state": 0,
    }
    model = srnl.ConstrainedLinearRegression(constraint, **options).fit(X, y)
    draws = torch.tensor(np.dstack([model.coef_draws_, np.log(model.noise_sd_draws_)]))
    assert_within_bias(draws, exact.mean(0), exact.std(0), bias=0.01)
    return model


@pytest.mark.parametrize("constraint", [None, pytest.param(srnl.Ball(4.0), marks=exhaustive)])
def test_more_columns_than_rows_against_exact_draws(constraint):
    model = check_wide(constraint)
    assert model.converged_
    assert "prior_scale" in model.notes_[0]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_that_comparison_fails_with_a_wrong_jacobian():
    carry = Conditional.carry

    def shortened(coef, jacobian):
        return coef, 0.9 * jacobian

    wrong = mock.patch.object(Conditional, "carry", lambda *given: shortened(*carry(*given)))
    with wrong, pytest.raises(AssertionError):
        check_wide(None, most_draws=100)


def test_a_wide_table_keeps_its_noise_and_covers_new_rows():
    random = np.random.default_rng(1)
    X = random.normal(size=(1030, 60))
    y = X[:, :3] @ [2, -1, 1] + 0.5 * random.normal(size=1030)
    model = srnl.ConstrainedLinearRegression(srnl.Ball(5.0), chains=16, draws=100, random_state=0)
    model.fit(X[:30], y[:30])
    low, high = model.predict_interval(X[30:])
    assert model.converged_
    assert model.summary_.loc["noise_sd", "q5"] < 0.5 < model.summary_.loc["noise_sd", "q95"]
    assert np.mean((low < y[30:]) & (y[30:] < high)) > 0.88


@pytest.mark.parametrize(
    "name", [pytest.param("linear, wide, in a ball", marks=exhaustive), "logistic, in a ball"]
)
def test_calibration_by_simulation_from_the_prior(name):
    """The truth's normal score has variance one. Narrow draws raise it, and wide ones lower it."""
    options = {"chains": 48, "draws": 8, "max_draws": 8}
    found = np.array(
        [calibration.quantiles(calibration.CASES[name], k, **options) for k in range(16)]
    )
    squares = (stats.norm.ppf(found.clip(0.002, 0.998)) ** 2).mean(-1)

    def errors(values):
        return abs(values.mean() - 1) / stats.sem(values)

    assert errors(squares) < 4 < min(errors(squares * 9), errors(squares / 9))


@pytest.mark.parametrize("minibatches", [True, False])
def test_a_large_table_with_a_rare_category_against_quadrature(minibatches, monkeypatch):
    """Six rows decide one coefficient. The exact run is tuned on the Laplace approximation."""
    monkeypatch.setattr(run, "MOST_EXACT_ROWS" if minibatches else "_WORTH_THREADS", 1000)
    random = np.random.default_rng(0)
    rows = 20_000 if minibatches else 2000
    X = np.c_[scale(random.normal(size=rows)), np.arange(rows) < 6]
    y = (X[:, 0] + random.logistic(size=rows) > 0) | (X[:, 1] > 0)
    model = srnl.ConstrainedLogisticRegression(srnl.Box(high=[1.0, 9]), fit_intercept=False)
    model.set_params(chains=32, draws=150, random_state=0).fit(X, y)
    assert model.sampler_ == ("ReflectedSGHMC" if minibatches else "ReflectedHMC")
    assert any("minibatches" in note for note in model.notes_) == minibatches

    slopes, effects = np.linspace(0.7, 1, 1201)[:, None], np.linspace(-4, 9, 401)
    margins = np.where(y, 1, -1) * X[:, 0]
    loss = np.array([[np.logaddexp(0, -slope * margins[6:]).sum()] for slope in slopes])
    loss = loss + np.logaddexp(0, -slopes[..., None] * margins[:6] - effects[:, None]).sum(-1)
    weights = torch.tensor(-loss - (slopes**2 + effects**2) / (2 * 2.5**2)).flatten().softmax(0)
    points = torch.tensor(np.dstack(np.broadcast_arrays(slopes, effects))).flatten(0, 1)
    mean = weights @ points
    sd = (weights @ (points - mean) ** 2).sqrt()
    assert model.converged_
    assert_within_bias(
        torch.tensor(model.coef_draws_[:, :, 0]), mean, sd, 0.05 if minibatches else 0.01
    )
