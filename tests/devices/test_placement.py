"""A default device is never assumed, and nor is float64 on the parameters' device."""

import ast
import re

import numpy as np
import pytest
import torch

import torch_srnl as srnl
from tests.constraints.catalogue import MATRIX, SETS, SIZE
from tests.devices.mock import mock_device, needs_mock
from tests.support import ROOT, apart, unwarned

FACTORY = re.compile(
    r"torch\.(arange|as_tensor|empty|eye|full|linspace|logspace|ones|rand(int|n|perm)?|tensor|zeros)"
)


def test_every_new_tensor_names_its_device():
    for path in (ROOT / "torch_srnl").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and FACTORY.fullmatch(ast.unparse(node.func)):
                assert "device" in [word.arg for word in node.keywords], (path, node.lineno)


def whole_run(device, folder, constraint, **options):
    """Tune, sample, store, log and score. Returns the draws and their running mean."""
    x = torch.zeros(4, SIZE, device=device, requires_grad=True)
    sampler = srnl.SRNSGLD([("x", x)], 1e-3, constraint=constraint, chains=4, max_iterations=10)

    def closure():
        sampler.zero_grad()
        (loss := 8 * (x - 0.5).square().sum()).backward()
        return loss

    srnl.tune(sampler, closure, steps=8, **options)
    moments = srnl.RunningMoments({"x": x}, sampler)
    with (
        srnl.SampleCollector({"x": x}, sampler, directory=folder / "samples") as collector,
        srnl.TensorBoardLogger(folder, sampler, every=5, histogram_every=5) as logger,
    ):
        for _ in range(10):
            sampler.step(closure)
        logger.log(mse=x.square().mean(-1), accuracy=0.5)
    sampler.load_state_dict(sampler.state_dict())
    moments.load_state_dict(moments.state_dict())
    chances = collector.predict(lambda draw: draw["x"].sigmoid())
    assert srnl.classification_scores(chances, [1] * SIZE)["accuracy"] > 0.5
    assert srnl.regression_scores(chances, [0.6] * SIZE, noise_sd=1.0)["coverage"] == 1
    assert srnl.interval(chances)[0].device == moments.mean["x"].device == x.device
    draws = srnl.load_samples(folder / "samples")["x"]
    assert constraint.contains(draws).all()
    torch.testing.assert_close(moments.mean["x"].cpu(), draws.mean((0, 1)))


@pytest.mark.parametrize("dense_limit", [0, 256])
def test_cpu_parameters_under_another_default_device(dense_limit, tmp_path):
    with torch.device("meta"):
        whole_run("cpu", tmp_path, srnl.Ball(0.8), dense_limit=dense_limit)


@pytest.mark.slow
def test_sets_and_estimators_under_another_default_device():
    z, X = torch.randn(3, SIZE), np.random.default_rng(0).normal(size=(30, 2))
    with torch.device("meta"):
        polytope = srnl.Polytope(None, None, [[1] * SIZE], [1])
        joint = srnl.Intersection(srnl.Simplex(), srnl.Ordered())
        for constraint in [polytope, joint, *(entry[0] for entry in SETS.values())]:
            assert constraint.contains(srnl.skew_project(z, constraint)).all()
        model = srnl.ConstrainedLinearRegression(draws=200, random_state=0).fit(
            X, X.sum(1) + X[::-1, 0]
        )
        low, high = model.predict_interval(X)
    assert (low < high).all()


def run_on_the_mock(folder, has_float64):
    lacks = {"has_float64": has_float64, "has_decompositions": has_float64}
    with mock_device(**lacks) as device, device, unwarned():
        whole_run(device, folder / "dense", srnl.Ball(0.8))
        whole_run(device, folder / "low rank", srnl.Box(-1, [1.0] * SIZE), dense_limit=0)


@needs_mock
@pytest.mark.slow
@pytest.mark.parametrize("has_float64", [pytest.param(True, marks=pytest.mark.exhaustive), False])
def test_a_whole_run_on_a_default_device_and_on_one_without_float64(has_float64, tmp_path):
    apart(run_on_the_mock, tmp_path, has_float64)


def project_without_float64():
    z = torch.randn(3, SIZE, generator=torch.Generator().manual_seed(0))
    for name in ("ball", "half-open box", "simplex", "ellipsoid", "polytope in a plane", "ordered"):
        constraint = SETS[name][0]
        expected = srnl.skew_project(z, constraint, 0.5, MATRIX + 2 * torch.eye(SIZE))
        with mock_device(has_float64=False) as device:
            found = srnl.skew_project(z.to(device), constraint, 0.5, MATRIX + 2 * torch.eye(SIZE))
            assert found.device == device
            assert constraint.contains(found).all()
            torch.testing.assert_close(found.cpu(), expected, atol=1e-4, rtol=0)


@needs_mock
def test_sets_that_solve_in_float64_do_so_on_the_host_if_they_must():
    apart(project_without_float64)


def tune_with_a_change_of_variables(device, kind):
    x = torch.full((4, 3), 1 / 3, device=device, requires_grad=True)
    sampler = kind([x], 1e-3, constraint=srnl.Simplex(), chains=4, seed=0)

    def loss():
        return (x * 30 - x.log() * torch.tensor([20, 20, -0.2], device=device)).sum(-1)

    with unwarned():
        assert "change of variables" in str(srnl.tune(sampler, loss, steps=8))
    sampler.step(lambda: sampler.zero_grad() or loss().sum().backward() or loss())
    assert srnl.Simplex().contains(x.detach().cpu()).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.ReflectedHMC])
def test_a_change_of_variables_under_another_default_device(kind):
    with torch.device("meta"):
        tune_with_a_change_of_variables("cpu", kind)
