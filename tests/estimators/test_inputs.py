"""Weights, sparse matrices, and bounds by the names of columns."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import torch_srnl as srnl
from torch_srnl import ConstrainedLinearRegression, ConstrainedLogisticRegression
from torch_srnl.estimators.bounds import for_columns
from torch_srnl.estimators.categorical import CategoricalModel
from torch_srnl.estimators.data import Data

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SHORT = {"chains": 32, "draws": 16, "max_draws": 16, "random_state": 0}
NAMES, INF = ["age", "dose", "bmi"], np.inf
RANDOM = np.random.default_rng(1)
TABLE = pd.DataFrame(RANDOM.normal(size=(120, 3)), columns=NAMES)
Y = 2 * TABLE["age"] + TABLE["dose"] + RANDOM.normal(size=120)


@pytest.mark.parametrize("kind", [ConstrainedLinearRegression, ConstrainedLogisticRegression])
def test_a_weight_counts_its_row_so_many_times(kind, untuned):
    weights, y = np.arange(120) % 4, (Y > 0).astype(int)
    weighted = kind(**SHORT).fit(TABLE, y, weights)
    rows = np.repeat(np.arange(120), weights)[::-1]
    repeated = kind(**SHORT).fit(TABLE.iloc[rows], y.iloc[rows])
    np.testing.assert_allclose(weighted.coef_draws_, repeated.coef_draws_)
    for bad in (-weights, 0 * weights, weights[1:], weights * np.nan):
        with pytest.raises(ValueError, match="sample_weight"):
            kind(**SHORT).fit(TABLE, y, bad)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("class_weight", "odds"), [(None, 1 / 9), ("balanced", 1), ({1: 3}, 1 / 3)]
)
def test_class_weights_move_the_odds(class_weight, odds):
    model = ConstrainedLogisticRegression(class_weight=class_weight, **SHORT)
    row = model.fit(np.zeros((1000, 1)), np.arange(1000) % 10 == 0).summary_.loc["intercept"]
    assert row["mean"] == pytest.approx(np.log(odds), abs=4 * row["mcse_mean"] + 0.005)


@pytest.mark.slow
def test_a_one_hot_pipeline():
    towns = RANDOM.integers(6, size=(600, 1))
    y = towns[:, 0] + 0.1 * RANDOM.normal(size=600)
    pipeline = make_pipeline(OneHotEncoder(), ConstrainedLinearRegression(srnl.Box(0), **SHORT))
    assert pipeline.fit(towns, y).predict([[0], [5]]) == pytest.approx([0, 5], abs=0.05)


@pytest.mark.parametrize(
    "form",
    [np.asarray, sparse.csr_matrix, lambda X: 3 * X - 7, lambda X: 1e3 * X, lambda X: X.cumsum(0)],
)
def test_the_loss_and_gradient_are_autograds_for_dense_and_sparse_features(form):
    X = form(np.eye(50)[RANDOM.integers(50, size=4000)] * RANDOM.normal(size=(4000, 1)))
    y, weights = RANDOM.integers(3, size=4000), RANDOM.random(4000)
    model = CategoricalModel(Data(X, y, weights, centred=True), 3, 2, True, 2.5)
    model.assign(torch.randn(2, 2, 51, dtype=torch.float64))
    dense = X.toarray() if sparse.issparse(X) else X
    centred = torch.tensor(dense - np.average(dense, 0, weights))
    logits = model.stacked() @ centred.mT + model.intercept[..., None]
    chances = torch.nn.functional.pad(logits, (0, 0, 1, 0)).log_softmax(1)[:, y, np.arange(4000)]
    expected = model.prior(model.stacked()) - chances @ torch.tensor(weights)
    gradients = torch.autograd.grad(expected.sum(), list(model.parameters()))
    torch.testing.assert_close(model.evaluate(), expected)
    torch.testing.assert_close([param.grad for param in model.parameters()], list(gradients))


def test_a_series_is_matched_by_its_labels_and_the_summary_has_the_names(untuned):
    box = srnl.Box(low=pd.Series({"bmi": 1.0, "age": -9.0, "dose": -9.0}))
    model = ConstrainedLinearRegression(box, **SHORT).fit(TABLE, Y)
    assert model.coef_draws_[..., 2].min() >= 1
    assert list(model.summary_.index) == [*NAMES, "intercept", "noise_sd"]
    model = ConstrainedLogisticRegression(**SHORT).fit(
        TABLE[["age"]], pd.qcut(Y, 3, labels=[*"abc"])
    )
    assert list(model.summary_.index) == ["age[b]", "age[c]", "intercept[b]", "intercept[c]"]


def series(**values):
    return pd.Series(values, dtype=float)


@pytest.mark.parametrize(
    ("labelled", "plain"),
    [
        ({"bmi": (1, None), "d*": srnl.Box(high=0)}, srnl.Box([-INF, -INF, 1], [INF, 0, INF])),
        (srnl.Box(series(bmi=1), series(dose=0)), srnl.Box([-INF, -INF, 1], [INF, 0, INF])),
        (
            srnl.Box(series(bmi=1, age=-2), series(age=-1, bmi=2)),
            srnl.Box([-2, -INF, 1], [-1, INF, 2]),
        ),
        (srnl.Box(pd.Series([1.0, 2.0, 3.0])), srnl.Box([1, 2, 3])),
        (srnl.Ball(1.0, series(bmi=3, age=1, dose=2)), srnl.Ball(1.0, [1, 2, 3])),
        (
            srnl.Ellipsoid(pd.DataFrame(np.diag([1.0, 2, 3]), NAMES[::-1], NAMES[::-1])),
            srnl.Ellipsoid(np.diag([3.0, 2, 1])),
        ),
        (
            srnl.Polytope(pd.DataFrame([{"bmi": 1, "age": -2}]), [0]),
            srnl.Polytope([[-2, 0, 1]], [0]),
        ),
        (
            srnl.Intersection(srnl.Ball(2.0), srnl.Box(series(dose=1))),
            srnl.Intersection(srnl.Ball(2.0), srnl.Box([-INF, 1, -INF])),
        ),
    ],
)
def test_sets_by_the_names_of_columns(labelled, plain):
    points = 3 * torch.randn(20, 3, dtype=torch.float64)
    torch.testing.assert_close(for_columns(labelled, NAMES).project(points), plain.project(points))


@pytest.mark.parametrize(
    ("constraint", "X", "message"),
    [
        ({"bim": (0, 1)}, TABLE, "did you mean 'bmi'"),
        ({"bmi": (0, 1)}, TABLE.to_numpy(), "no column names"),
        ({"bmi": (1, 0)}, TABLE, "no room"),
        ({"bmi": srnl.Ball(1.0)}, TABLE, "must be a pair"),
        (srnl.Box(series(weight=0)), TABLE, "'weight', which is no column"),
        (srnl.Ball(1.0, series(age=0)), TABLE, "no entry for the column 'dose'"),
    ],
)
def test_a_name_that_does_not_fit_is_refused(constraint, X, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ConstrainedLinearRegression(constraint).fit(X, Y)
