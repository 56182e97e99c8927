"""Fits that share a ``run_dir``."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import joblib
import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

import torch_srnl as srnl
from tests.support import exhaustive, slow
from torch_srnl.estimators.folders import unused_folder
from torch_srnl.estimators.run import Fit

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

QUICK = {"chains": 4, "draws": 8, "max_draws": 8, "random_state": 0}
X = np.random.default_rng(0).normal(size=(60, 3))
X, Y = X[:, :2], X.sum(1)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "kind", [srnl.ConstrainedLinearRegression, srnl.ConstrainedLogisticRegression]
)
def test_a_second_fit_starts_afresh_and_leaves_the_first_as_it_was(kind, tmp_path, untuned):
    (tmp_path / "fit-2").write_text("a file of the user's")
    model = kind(run_dir=tmp_path, **QUICK).fit(X, Y > 0)
    assert (model.run_dir_, model.notes_) == (tmp_path, [])
    before, fresh = contents(tmp_path), kind(**QUICK).fit(X[:, :1], Y > 1)
    model.fit(X[:, :1], Y > 1)
    assert (model.run_dir_, fresh.run_dir_) == (tmp_path / "fit-3", None)
    assert "fit-3" in model.notes_[0]
    assert before.items() < contents(tmp_path).items()
    np.testing.assert_array_equal(model.coef_draws_, fresh.coef_draws_)
    stored = srnl.load_samples(model.run_dir_ / "samples")["coef.0"]
    np.testing.assert_array_equal(stored.ravel(), model.coef_draws_.ravel())


@pytest.mark.parametrize(
    "backend",
    [
        "sequential",
        slow("multiprocessing"),
        exhaustive("loky"),
    ],
)
def test_a_grid_search_keeps_the_draws_of_every_fit(backend, tmp_path, untuned, threads):
    threads(1)  # a forked worker cannot use its parent's pool of threads
    model = srnl.ConstrainedLinearRegression(run_dir=tmp_path, **QUICK)
    search = GridSearchCV(model, {"prior_scale": [1e-3, 2.5]}, cv=2, error_score="raise")
    with joblib.parallel_config(backend, n_jobs=2):
        search.fit(X, Y)
    assert search.best_params_ == {"prior_scale": 2.5}
    assert search.best_estimator_.run_dir_ == tmp_path / "fit-5"
    stored = [srnl.load_samples(folder)["coef.0"] for folder in tmp_path.rglob("samples")]
    assert [draws.shape for draws in stored] == [(4, 8, 2)] * 5
    assert len({float(draws.sum()) for draws in stored}) == 5


def test_fits_that_start_at_once_get_different_folders(tmp_path):
    together = Barrier(8)

    def claim(_):
        together.wait()
        with unused_folder(tmp_path / "new") as folder:
            together.wait()
            return folder

    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(claim, range(8)))) == 8


def test_a_fit_that_fails_before_it_stores_anything_frees_its_folder(
    tmp_path, untuned, monkeypatch
):
    model = srnl.ConstrainedLinearRegression(run_dir=tmp_path, **QUICK)
    with monkeypatch.context() as patch:
        patch.setattr(Fit, "tune", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            model.fit(X, Y)
    assert model.fit(X, Y).run_dir_ == tmp_path


def test_a_run_dir_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match="is a file"):
        srnl.ConstrainedLinearRegression(run_dir=tmp_path / "file").fit(X, Y)
