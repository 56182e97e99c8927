import weakref

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_srnl as srnl
from tests.support import Cylinder, assert_within_bias
from torch_srnl import ConstrainedLinearRegression, ConstrainedLogisticRegression
from torch_srnl.estimators.draws import joined

QUICK = {"chains": 16, "draws": 8, "max_draws": 8}

MANY_CHAINS = {"chains": 256, "draws": 64, "random_state": 0}
"""A step of many chains costs little more than one of a few."""

slow, exhaustive = pytest.mark.slow, [pytest.mark.slow, pytest.mark.exhaustive]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [ConstrainedLinearRegression(**QUICK), ConstrainedLogisticRegression(**QUICK)]
)
@pytest.mark.parametrize(
    "tuned", [pytest.param(False, marks=slow), pytest.param(True, marks=exhaustive)]
)
def test_scikit_learns_checks(estimator, check, tuned, request):
    if not tuned:
        request.getfixturevalue("untuned")
    check(estimator)


def linear_data(rows=60):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, 3)) @ [[1, 0.8, 0], [0, 0.6, 0], [0, 0, 1]] + [5, 0, -3]
    return X, X @ [1.0, -0.1, 0.4] + 100 + random.normal(size=rows)


@pytest.mark.parametrize(
    "constraint",
    [
        pytest.param(None, marks=slow),
        srnl.Ball(0.9),
        pytest.param(srnl.Box(0), marks=slow),
        pytest.param(srnl.Intersection(srnl.Ball(1.0), srnl.Box(0)), marks=exhaustive),
    ],
)
def test_linear_regression_against_exact_draws(constraint):
    """With a flat prior on the coefficients, draw from the conjugate posterior and reject."""
    X, y = linear_data()
    design, random = np.c_[X, np.ones(len(X))], np.random.default_rng(1)
    fit, (squares,), *_ = np.linalg.lstsq(design, y, rcond=None)
    noise = np.sqrt(squares / random.chisquare(len(y) + 1 - 4, 400_000))[:, None]
    exact = torch.tensor(
        np.c_[
            fit
            + noise
            * random.multivariate_normal(0 * fit, np.linalg.inv(design.T @ design), len(noise)),
            noise,
        ]
    )
    exact = exact if constraint is None else exact[constraint.contains(exact[:, :3])]
    model = ConstrainedLinearRegression(constraint, prior_scale=None, **MANY_CHAINS).fit(X, y)
    draws = np.dstack([model.coef_draws_, model.intercept_draws_, model.noise_sd_draws_])
    assert model.converged_  # which chains that stood still after the warm-up would not have
    assert model.sampler_ == "ReflectedHMC"
    assert_within_bias(torch.tensor(draws), exact.mean(0), exact.std(0), bias=0.01)


@pytest.fixture(scope="module")
def quadrature():
    """A logistic regression's rows, and its posterior's means and sds in the unit ball."""
    random = np.random.default_rng(0)
    x = random.normal(2, 1, 80)
    y = random.random(80) < 1 / (1 + np.exp(2 - 1.5 * x))
    slope, intercept = np.meshgrid(np.linspace(-1, 1, 801), np.linspace(-4, 4, 401))
    logits = slope[..., None] * x + intercept[..., None]
    density = (
        -np.logaddexp(0, np.where(y, -logits, logits)).sum(-1) - (slope * x.std() / 2.5) ** 2 / 2
    )
    weights, points = (
        torch.tensor(density).flatten().softmax(0),
        torch.tensor(np.c_[slope.ravel(), intercept.ravel()]),
    )
    mean = weights @ points
    return x[:, None], y, mean, (weights @ (points - mean) ** 2).sqrt()


@slow
@pytest.mark.parametrize("sampler", ["auto", "SRNSGLD", pytest.param("PSGLD", marks=exhaustive)])
def test_logistic_regression_against_quadrature(sampler, quadrature):
    X, y, mean, sd = quadrature
    model = ConstrainedLogisticRegression(srnl.Ball(1.0), sampler=sampler, **MANY_CHAINS).fit(X, y)
    draws = torch.tensor(np.dstack([model.coef_draws_[:, :, 0], model.intercept_draws_]))
    assert model.converged_
    assert_within_bias(draws, mean, sd, bias=0.01 if sampler == "auto" else 0.05)


@pytest.fixture(scope="module")
def in_odd_units():
    """A fit to half of a table whose columns are of very different scales."""
    X, y = linear_data(4000)
    X, y = X * [1e6, 1, 1e-5], 1e4 * y
    model = ConstrainedLinearRegression(chains=32, draws=64, random_state=0)
    return model.fit(X[:2000], y[:2000]), X, y


def test_predictive_intervals_cover(in_odd_units):
    model, X, y = in_odd_units
    low, high = model.predict_interval(X[2000:], 0.8)
    assert np.mean((low < y[2000:]) & (y[2000:] < high)) == pytest.approx(
        0.8, abs=4 * np.sqrt(2 * 0.16 / 2000)
    )
    np.testing.assert_allclose(model.predict_draws(X[:3]).mean((0, 1)), model.predict(X[:3]))


@slow
def test_three_classes_in_a_pipeline_and_a_grid_search():
    X, y = load_iris(return_X_y=True)
    model = ConstrainedLogisticRegression(chains=16, draws=64, random_state=0)
    pipeline, halves = make_pipeline(StandardScaler(), model), np.arange(150).reshape(-1, 2).T
    grid = {"constrainedlogisticregression__constraint": [srnl.Ball(1.0), srnl.Ball(6.0)]}
    search = GridSearchCV(pipeline, grid, cv=[halves], scoring="neg_log_loss").fit(X, y)
    model, scaled = search.best_estimator_[-1], search.best_estimator_[0].transform(X)
    assert model.constraint.radius == 6
    assert model.converged_
    assert np.linalg.norm(model.coef_draws_, axis=-1).max() <= 6
    assert model.score(scaled, y) > 0.93
    low, high = model.predict_interval(scaled, 0.99)
    assert (
        (low - 1e-3 <= model.predict_proba(scaled)) & (model.predict_proba(scaled) <= high + 1e-3)
    ).all()


def test_columns_of_very_different_scales_converge(in_odd_units):
    model, *_ = in_odd_units
    assert model.converged_
    assert model.coef_[2] == pytest.approx(0.4e9, rel=0.4)


@slow
def test_a_box_gives_the_same_law_in_any_units():
    X, y = linear_data()
    units = np.array([1e8, 1e-8, 1])
    plain, scaled = (
        ConstrainedLogisticRegression(srnl.Box(0), chains=32, draws=48, random_state=0).fit(
            each, y > 104
        )
        for each in (X, X * units)
    )
    draws, reference = scaled.coef_draws_[:, :, 0] * units, plain.summary_.iloc[:3]
    errors = np.hypot(scaled.summary_["mcse_mean"].iloc[:3] * units, reference["mcse_mean"])
    assert (abs(draws.mean((0, 1)) - reference["mean"]) < 4 * errors).all()
    assert scaled.converged_


def test_a_langevin_sampler_is_refused_for_more_columns_than_rows():
    with pytest.raises(ValueError, match=r"3 rows for 4 coefficients.*sampler to auto"):
        ConstrainedLinearRegression(sampler="SRNSGLD").fit(*linear_data(3))


def test_a_run_that_has_not_converged_warns(untuned):
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        assert not ConstrainedLinearRegression(**QUICK).fit(*linear_data()).converged_


@slow
@pytest.mark.parametrize(
    "options", [{"bias": 0.2, "draws": 100}, pytest.param({}, marks=exhaustive)]
)
def test_a_set_with_only_a_projection_gets_a_langevin_sampler_and_that_is_said(options):
    model = ConstrainedLinearRegression(Cylinder(0.9), random_state=0, **options)
    model.fit(*linear_data())
    assert (model.sampler_, model.converged_) == ("SRNSGLD", True)
    assert "only a projection" in model.notes_[0]


@pytest.mark.parametrize("axis", [0, 2])
def test_results_for_a_few_rows_are_joined_and_not_kept(axis):
    whole, alive = torch.randn(10, 3, 10), []

    def blocks():
        for block in whole.split(3, axis):
            assert sum(each() is not None for each in alive) <= 1
            alive.append(weakref.ref(block := block.clone()))
            yield block

    np.testing.assert_array_equal(joined(blocks(), 10, axis), whole.numpy())
