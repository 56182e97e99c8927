"""Generated tables of discrete, repeated and weighted rows, against classical fits."""

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse, special
from sklearn.linear_model import LinearRegression, LogisticRegression

from tests.controls import explode
from tests.support import assert_within_bias
from torch_srnl import Box, ConstrainedLinearRegression, ConstrainedLogisticRegression
from torch_srnl.estimators.categorical import CategoricalModel
from torch_srnl.estimators.data import Data
from torch_srnl.estimators.gaussian import GaussianModel
from torch_srnl.estimators.identification import unbounded_columns

OPTIONS = {"chains": 128, "draws": 48, "random_state": 0}
FEATURES = ["binary", "two binary", "one-hot", "counts", "twelve rows"]
WEIGHTS = ["none", "counts", "fractions", "heavy"]

slow, exhaustive = pytest.mark.slow, [pytest.mark.slow, pytest.mark.exhaustive]


def table(features, weights, classify, seed=0):
    """Ratings or labels, which count as thousands of rows, though few of those differ."""
    random = np.random.default_rng(seed)
    rows = 4000 if weights in ("none", "fractions") else 400
    X = {
        "binary": random.integers(2, size=(rows, 1)),
        "two binary": random.random((rows, 2)) < [0.5, 0.2],
        "one-hot": np.eye(4)[random.integers(4, size=rows), 1:],
        "counts": random.poisson(1, (rows, 1)),
        "twelve rows": random.normal(size=(12, 3))[random.integers(12, size=rows)],
    }[features].astype(float)
    mean = X @ random.uniform(-0.5, 0.5, X.shape[1])
    labels = (mean + random.logistic(size=rows) > 0.3).astype(int)
    ratings = np.round(3 + mean + random.normal(size=rows)).clip(1, 5)
    weight = {
        "none": np.ones(rows),
        "counts": random.integers(0, 30, rows).astype(float),
        "fractions": random.random(rows),
        "heavy": 1e5 * random.lognormal(size=rows),
    }[weights]
    return X, labels if classify else ratings, weight


def least_squares(X, y, weights):
    """The coefficients, the intercept and the noise's sd, and their standard errors."""
    fit, design = LinearRegression().fit(X, y, weights), np.c_[X, np.ones(len(X))]
    spare = weights.sum() - design.shape[1]
    noise = np.sqrt(weights @ (y - fit.predict(X)) ** 2 / spare)
    errors = np.sqrt(np.linalg.inv(design.T * weights @ design).diagonal())
    return np.r_[fit.coef_, fit.intercept_, noise], noise * np.r_[errors, (2 * spare) ** -0.5]


def maximum_likelihood(X, y, weights):
    """The coefficients and the intercept, and their standard errors by Fisher's information."""
    fit = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12).fit(X, y, weights)
    design, variances = np.c_[X, np.ones(len(X))], fit.predict_proba(X).prod(1)
    errors = np.sqrt(np.linalg.inv(design.T * (weights * variances) @ design).diagonal())
    return np.r_[fit.coef_[0], fit.intercept_], errors


def assert_agrees(draws, estimates, errors):
    """Within 0.05 classical standard errors, which covers the prior and the posterior's skew.

    Draws that are frozen, exploded, too wide or shifted must not pass.
    """
    draws, estimates, errors = map(torch.tensor, (draws, estimates, errors))
    assert_within_bias(draws, estimates, errors)
    frozen, wide = draws[:1, :1].expand_as(draws), estimates + 1.25 * (draws - estimates)
    for wrong in (frozen, explode(draws.clone()), wide, draws + 0.25 * errors):
        with pytest.raises(AssertionError):
            assert_within_bias(wrong, estimates, errors)


def tables(quick, others):
    """Every kind of feature with every kind of weight. Those that are not named are exhaustive."""
    marks = {quick: []} | dict.fromkeys(others, slow)
    cases = [(features, weights) for features in FEATURES for weights in WEIGHTS]
    return pytest.mark.parametrize(
        ("features", "weights"),
        [pytest.param(*case, marks=marks.get(case, exhaustive)) for case in cases],
    )


@tables(("binary", "none"), [("two binary", "fractions"), ("twelve rows", "heavy")])
def test_a_linear_regression_agrees_with_least_squares(features, weights):
    X, y, weights = table(features, weights, classify=False)
    model = ConstrainedLinearRegression(**OPTIONS).fit(X, y, weights)
    draws = np.dstack([model.coef_draws_, model.intercept_draws_, model.noise_sd_draws_])
    assert (model.converged_, model.notes_) == (True, [])
    assert_agrees(draws, *least_squares(X, y, weights))


@tables(("one-hot", "counts"), [("binary", "heavy")])
def test_a_logistic_regression_agrees_with_scikit_learn(features, weights):
    X, y, weights = table(features, weights, classify=True)
    model = ConstrainedLogisticRegression(**OPTIONS).fit(X, y, weights)
    draws = np.dstack([model.coef_draws_[:, :, 0], model.intercept_draws_])
    assert (model.converged_, model.notes_) == (True, [])
    assert_agrees(draws, *maximum_likelihood(X, y, weights))


@settings(max_examples=60)
@given(
    st.sampled_from(FEATURES),
    st.sampled_from(WEIGHTS),
    st.booleans(),
    st.sampled_from([np.asarray, sparse.csr_array]),
    st.integers(0, 1000),
)
@example("binary", "none", False, np.asarray, 0)
def test_the_loss_is_the_likelihood_of_every_row(features, weights, classify, form, seed):
    """The rows are merged and reduced. Here they are not, and the priors are written out."""
    X, y, weights = table(features, weights, classify, seed)
    data = Data(form(X), y, weights, centred=True)
    model = (
        CategoricalModel(data, 2, 3, True, np.inf)
        if classify
        else GaussianModel(data, 3, True, np.inf)
    )
    for param in model.parameters():
        torch.nn.init.normal_(param)
    intercept = model.intercept.detach().numpy()
    means = model.coef[0].detach().numpy() @ (X - np.average(X, 0, weights)).T + intercept
    if classify:
        expected = -special.log_expit((2 * y - 1) * means) @ weights + intercept[:, 0] ** 2 / 200
    else:
        log_sd, level = model.log_noise_sd.detach().numpy(), np.average(y, 0, weights)
        prior = (
            log_sd + (intercept[:, 0] - level) ** 2 / np.average((y - level) ** 2, 0, weights) / 200
        )
        expected = (
            (y - means) ** 2 @ weights / 2 / np.exp(2 * log_sd) + weights.sum() * log_sd + prior
        )
    np.testing.assert_allclose(model.evaluate(), expected, rtol=1e-9)


def groups(noise):
    random = np.random.default_rng(0)
    group = random.integers(3, size=3000)
    return np.eye(3)[group], 2.0 * group + noise * random.normal(size=3000)


@slow
def test_groups_with_no_noise_are_fitted_exactly_and_that_is_said():
    with pytest.warns(UserWarning, match="their repeats all agree"):
        model = ConstrainedLinearRegression(**OPTIONS).fit(*groups(0))
    assert model.converged_
    assert model.predict(np.eye(3)) == pytest.approx([0, 2, 4], abs=1e-4)
    assert model.noise_sd_ < 0.01
    assert "holds the noise's sd above" in model.notes_[0]


@slow
def test_a_flat_prior_on_collinear_columns_is_made_proper_and_that_is_said():
    X, y = groups(1)
    with pytest.warns(UserWarning, match=r"columns \[0, 1, 2, 3\] are constant or collinear"):
        model = ConstrainedLinearRegression(prior_scale=None, **OPTIONS).fit(np.c_[X, X.sum(1)], y)
    contrasts = model.coef_draws_[..., 1:3] - model.coef_draws_[..., :1]
    first = model.predict_draws([[1, 0, 0, 1]])
    assert model.converged_
    draws = np.dstack([contrasts, first, model.noise_sd_draws_])
    assert_agrees(draws, *least_squares(X[:, 1:], y, np.ones(len(y))))


def test_copies_in_a_wide_table_are_no_evidence_that_there_is_no_noise():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(6, 10)), random.normal(size=6)
    once, twice = (GaussianModel(Data(X, y, np.full(6, w), True), 2, True, 2.5) for w in (1.0, 2.0))
    torch.testing.assert_close(twice.evaluate(), once.evaluate())
    assert (once.notes, len(twice.notes)) == ([], 1)
    assert "taken for copies" in twice.notes[0]


@pytest.mark.parametrize(("width", "is_doubtful"), [(63, True), (55, True), (20, False)])
def test_copies_in_a_nearly_wide_table_get_a_warning(width, is_doubtful, recwarn):
    random = np.random.default_rng(0)
    weights = 1.0 + np.arange(66) % 2
    data = Data(random.normal(size=(66, width)), random.normal(size=66), weights, True)
    GaussianModel(data, 2, True, 2.5)
    assert ["times too small" in str(each.message) for each in recwarn] == [True] * is_doubtful


def test_true_replicates_in_a_saturated_table_get_none(recwarn):
    X, y = np.eye(4)[[0, 0, 1, 2, 3]], np.array([0.0, 1.0, 1.0, 0.0, 1.0])
    GaussianModel(Data(X, y, np.full(5, 100.0), True), 2, True, 2.5)
    assert not recwarn


@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [
        ([0, -np.inf], [np.inf, np.inf], True),
        ([0, -np.inf], [np.inf, 0], True),
        ([0, 0], [np.inf, np.inf], False),
        ([0, -np.inf], [1, np.inf], False),
    ],
)
def test_bounds_hold_equal_columns_only_if_they_stop_every_trade(lower, upper, expected):
    X = np.random.default_rng(0).normal(size=(30, 2))[:, [0, 0, 1]]
    box = Box([*lower, 0], [*upper, np.inf])
    found = unbounded_columns(Data(X, X[:, 0], np.ones(30), True), box)
    assert found.tolist() == [expected, expected, False]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", [ConstrainedLinearRegression, ConstrainedLogisticRegression])
def test_weights_that_add_up_to_one_get_a_warning(kind, untuned):
    X, y, weights = table("binary", "none", classify=True)
    with pytest.warns(UserWarning, match="weights add up to 1, .* scale them to a mean of 1"):
        kind(draws=8, max_draws=8).fit(X, y, weights / weights.sum())
