"""Pickled objects of each version, each stored beside what it computed there."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone

import torch_srnl as srnl
from tests.release.resuming import assert_next_step_of_version_3
from tests.support import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


made_with_pandas_3 = pytest.mark.skipif(
    int(pd.__version__.partition(".")[0]) < 3, reason="pandas 2 cannot read the frames of pandas 3"
)


def load(name):
    return pickle.loads((FIXTURES / name).read_bytes())


def assert_same_report(report, printed):
    """A report's headline no longer names the source of the curvature, but its field is kept."""
    products = report.hessian_products
    source = f"{products} Hessian products" if products else "their differences"
    assert str(report) == printed.replace(f" gradients and {source}.", " gradients.")


def test_sets_version_1():
    saved = load("sets-v1.pkl")
    points = saved["points"]
    for constraint, description, projected, skew_projected in saved["sets"].values():
        assert repr(constraint) == description
        torch.testing.assert_close(constraint.project(points), projected)
        torch.testing.assert_close(srnl.skew_project(points, constraint, 1.5), skew_projected)
        x = projected.float().requires_grad_()
        sampler = srnl.SRNSGLD([x], 1e-4, constraint=constraint, chains=len(x))
        x.grad = torch.ones_like(x)
        sampler.step()
        sampler.load_state_dict(sampler.state_dict())
        assert constraint.contains(x).all()


def test_skews_and_preconditioners_version_1():
    saved = load("sets-v1.pkl")
    for skew, expected in saved["skews"].values():
        found = srnl.skew_project(saved["points"], srnl.Ball(1.0), skew, saved["preconditioner"])
        torch.testing.assert_close(found, expected)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["linear", "binary", "three classes"])
@pytest.mark.slow
def test_fitted_estimators_version_1(name):
    saved = load("estimators-v1.pkl")
    X, expected = saved["X"], saved["fitted"][name]
    estimator = expected["estimator"]
    assert estimator.predict(X[:5]).tolist() == pytest.approx(expected["predict"].tolist())
    np.testing.assert_allclose(estimator.predict_interval(X[:5]), expected["interval"])
    np.testing.assert_allclose(estimator.predict_draws(X[:2]), expected["draws"])
    assert_same_report(estimator.tuning_, expected["tuning"])
    assert estimator.summary_["r_hat"].max() == estimator.max_rhat_
    assert set(expected["parameters"]) <= set(estimator.get_params())
    assert clone(estimator).fit(X, expected["y"]).score(X, expected["y"]) > 0.7


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@made_with_pandas_3
@pytest.mark.parametrize("name", ["bounds in a dict", "bounds in a Series"])
def test_estimators_with_bounds_by_name_version_2(name):
    """Each keeps the coefficient of ``dose`` below -1, against the data."""
    saved = load("estimators-v2.pkl")
    X, expected = pd.DataFrame(saved["X"]), saved["fitted"][name]
    estimator = expected["estimator"]
    np.testing.assert_allclose(estimator.predict_interval(X[:5]), expected["interval"])
    assert estimator.sampler_ == "ReflectedHMC"
    assert_same_report(estimator.tuning_, expected["tuning"])
    assert clone(estimator).fit(X.iloc[:, ::-1], saved["y"]).summary_.loc["dose", "q95"] <= -1


@made_with_pandas_3
def test_an_estimator_knows_its_folder_from_version_3():
    saved = load("estimators-v3.pkl")
    estimator = saved["estimator"]
    np.testing.assert_allclose(estimator.predict_interval(saved["X"]), saved["interval"])
    assert estimator.run_dir_.parts == ("run", "fit-2")
    assert load("estimators-v1.pkl")["fitted"]["linear"]["estimator"].run_dir_ is None


def take_a_step(model, sampler):
    def closure():
        sampler.zero_grad()
        (loss := model(torch.ones(2)).square().sum()).backward()
        return loss

    sampler.step(closure)


@pytest.mark.parametrize(("version", "kind"), [(1, "PSGLD"), (1, "ReflectedHMC"), (2, "PSGLD")])
def test_followers_keep_their_draws_and_go_on(version, kind):
    saved = load(f"followers-v{version}.pkl")[kind]
    model, sampler, collector, moments, closed = pickle.loads(saved["pickle"])
    take_a_step(model, sampler)
    expected = torch.cat([saved["weight"], model.weight.detach()[None, None]], 1)
    assert torch.equal(collector.samples["weight"], expected)
    torch.testing.assert_close(moments.mean["weight"], expected.mean((0, 1)))
    assert len(closed) == 3


def test_a_collector_of_a_state_dict_stops_with_a_warning_in_version_1_and_goes_on_in_2():
    model, sampler, collector = pickle.loads(load("followers-v1.pkl")["state_dict"])
    with pytest.warns(srnl.SamplerWarning, match="takes no more draws"):
        take_a_step(model, sampler)
    assert len(collector) == 1
    model, sampler, collector = pickle.loads(load("followers-v2.pkl")["state_dict"])
    take_a_step(model, sampler)
    assert torch.equal(collector.samples["weight"][0, 1], model.weight)


@pytest.mark.parametrize("kind", ["SRNSGLD", "PSGLD", "ReflectedSGHMC"])
def test_a_model_and_its_sampler_version_1(kind):
    saved = load("samplers-v1.pkl")[kind]
    model, sampler = pickle.loads(saved["pickle"])
    sampler.zero_grad()
    model(torch.ones(1, 2)).square().sum().backward()
    sampler.step()
    torch.testing.assert_close([param.detach() for param in model.parameters()], saved["after"])
    assert saved["diagnostics"].items() <= sampler.diagnostics().items()


@pytest.mark.parametrize("kind", ["SRNSGLD", "PSGLD", "ReflectedSGHMC"])
def test_a_sampler_with_transforms_version_2(kind):
    saved = load("samplers-v2.pkl")[kind]
    named, sampler = pickle.loads(saved["pickle"])
    for param in (param for each in named for param in each.values()):
        param.grad = torch.ones_like(param)
    sampler.step()
    torch.testing.assert_close(named, saved["after"])


@pytest.mark.filterwarnings("ignore:.*could not be replayed")
@pytest.mark.parametrize("case", ["small", "network", "finished"])
@pytest.mark.parametrize("kind", ["SRNSGLD", "PSGLD", "ReflectedSGHMC"])
def test_a_sampler_with_priors_and_a_warm_up_version_3(kind, case):
    saved = load("samplers-v3.pkl")[kind, case]
    model, sampler = pickle.loads(saved["pickle"])
    assert sampler.warming_up == (case != "finished")
    assert_next_step_of_version_3(model, sampler, saved, case)


@pytest.mark.parametrize("kind", ["SRNSGLD", "PSGLD"])
def test_a_sampler_with_local_rows_and_extrapolation_version_4(kind):
    saved = load("samplers-v4.pkl")[kind]
    (rows, shared), sampler = pickle.loads(saved["pickle"])
    sampler.zero_grad()
    (rows[:, :2, 0].sum() + shared.square().sum()).backward()
    sampler.step()
    torch.testing.assert_close([rows.detach(), shared.detach()], saved["after"])
