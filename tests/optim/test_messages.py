"""Errors name the parameter, and advice is advice that its reader can follow."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.support import Cylinder


class Misshapen(Cylinder):
    def project(self, x):
        return x[..., :1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"constraint": srnl.Simplex(), "scope": "row"},
            "row of parameter 'bias': Simplex is flat",
        ),
        ({"constraint": srnl.Box([0] * 6, 1), "scope": "tensor"}, "parameter 'bias': Box's low"),
        ({"constraint": srnl.Ellipsoid(torch.eye(3))}, "'weight' and 1 more.*size 8: Ellipsoid"),
        ({"constraint": srnl.Intersection(srnl.Box(0, 1), srnl.Box(2))}, "'weight'.*empty or flat"),
        ({"constraint": Misshapen(), "scope": "tensor"}, r"'weight': Misshapen.\w+ must return"),
    ],
)
def test_an_error_about_a_set_names_the_parameter(options, message):
    layer = nn.Linear(3, 2)
    with pytest.raises(ValueError, match=message):
        srnl.SRNSGLD(layer.named_parameters(), 1e-3, **options)
    with pytest.raises(ValueError, match=message):
        srnl.Chains(layer, 2, **options)


def test_an_unnamed_parameter_is_named_by_its_place_and_shape():
    with pytest.raises(ValueError, match=r"parameter 1 of group 0 \(shape \(2,\)\): Simplex"):
        srnl.PSGLD(nn.Linear(3, 2).parameters(), 1e-3, constraint=srnl.Simplex(), scope="row")


@pytest.mark.parametrize("history", ["untuned", "tuned", "resumed"])
def test_tune_is_advised_only_if_it_has_not_run(history):
    x = torch.ones(3, requires_grad=True)
    sampler = srnl.PSGLD([x], 0.1, seed=0)
    if history != "untuned":
        srnl.tune(sampler, lambda: x.square().sum() / 2)
    if history == "resumed":
        state, sampler = sampler.state_dict(), srnl.PSGLD([x], 0.1)
        sampler.load_state_dict(state)

    def run():
        for _ in range(6):
            x.grad = 100 * x.detach()
            sampler.step()

    with pytest.warns(srnl.SamplerWarning, match="Lower lr") as caught:
        run()
    assert ("tune" in str(caught[0].message)) == (history == "untuned")


def test_a_scheduler_made_before_tune_is_warned_of():
    x = torch.ones(3, requires_grad=True)
    sampler = srnl.PSGLD([x], 0.1)
    torch.optim.lr_scheduler.LambdaLR(sampler, lambda _: 1.0)
    with pytest.warns(srnl.SamplerWarning, match="make the scheduler after tune"):
        srnl.tune(sampler, lambda: x.square().sum() / 2)


def pressed_fit(**options):
    X = np.random.default_rng(1).normal(size=(60, 3))
    y = 2 * X[:, 0] + X[:, 1] + np.random.default_rng(2).normal(size=60)
    return srnl.ConstrainedLinearRegression(srnl.Ball(0.5), random_state=0, **options).fit(X, y)


@pytest.mark.slow
def test_a_converged_fit_at_a_wall_is_quiet():
    assert pressed_fit().converged_


@pytest.mark.slow
def test_an_estimators_user_is_advised_of_its_own_parameters(monkeypatch):
    def overtune(sampler, *_):
        sampler.param_groups[0]["lr"] = 10.0

    monkeypatch.setattr("torch_srnl.estimators.run.tune_briefly", overtune)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pressed_fit(draws=8, max_draws=8, sampler="SRNSGLD")
    [message] = [str(w.message) for w in caught if w.category is srnl.SamplerWarning]
    assert message.endswith("Lower bias or prior_scale, or set sampler to ReflectedHMC.")
    assert "tune" not in message
