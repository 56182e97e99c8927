"""Draws that cannot be trusted get one warning. The suite makes any other warning an error."""

import math

import pytest
import torch
from zoo import POSTERIORS

import torch_srnl as srnl
from torch_srnl.tuning import Findings


def gamma_sampler(shape, lr, kind=srnl.PSGLD, chains=64, **options):
    x = torch.ones(chains, 1, requires_grad=True)
    sampler = kind([("x", x)], lr, constraint=srnl.Box(0), chains=chains, seed=0, **options)

    def closure():
        x.grad = 1 - (shape - 1) / x.detach()

    return sampler, closure


@pytest.mark.parametrize(
    ("kind", "options"),
    [(srnl.PSGLD, {}), (srnl.PSGLD, {"backend": "tensor"}), (srnl.ReflectedSGHMC, {})],
)
def test_a_density_that_blows_up_unaided_diverges_and_is_counted(kind, options):
    sampler, closure = gamma_sampler(0.5, 0.02, kind, nonfinite="skip", **options)
    with pytest.warns(srnl.SamplerWarning, match="diverged.*transform=True") as caught:
        [sampler.step(closure) for _ in range(200)]
    assert len(caught) == 1
    assert sampler.diagnostics()["divergences"] > 10


@pytest.mark.parametrize("cause", ["distant start", "noisy batches", "scheduler"])
def test_a_long_drift_that_does_not_come_suddenly_is_no_divergence(cause):
    x = torch.full((8, 20), 30.0 if cause == "distant start" else 0.0, requires_grad=True)
    sampler = srnl.PSGLD([x], 0.1, chains=8, seed=0)
    for step in range(300):
        if cause == "scheduler":
            sampler.param_groups[0]["lr"] = 0.1 if step % 100 > 50 else 1e-4
        x.grad = x.detach() + (0 if cause == "distant start" else 10) * torch.randn_like(x)
        sampler.step()
    assert sampler.diagnostics()["divergences"] == 0


@pytest.mark.slow
def test_a_funnel_is_not_sampled_in_silence():
    sampler, _, closure = POSTERIORS["eight schools, centred"].sampler(srnl.SRNSGLD, 64, 0)
    with pytest.warns(srnl.SamplerWarning):
        srnl.tune(sampler, closure), [sampler.step(closure) for _ in range(600)]


@pytest.mark.parametrize("dense_limit", [256, 0])
def test_one_chain_in_another_mode(dense_limit):
    x = torch.full((16, 1), 10.0)
    x[0] = -10
    sampler = srnl.PSGLD([x.requires_grad_()], 1e-3, chains=16, seed=0)
    with pytest.warns(srnl.SamplerWarning, match="the chains disagree") as caught:
        srnl.tune(sampler, lambda: (x.abs() - 10).square().sum(), dense_limit=dense_limit, steps=10)
    assert len(caught) == 1


@pytest.mark.parametrize(("lr", "steps", "fault"), [(1e-4, 400, "R-hat"), (0.5, 16, "ESS of")])
def test_a_summary_of_too_few_effective_draws(lr, steps, fault):
    x = torch.randn(4, 2).requires_grad_()
    sampler = srnl.PSGLD([x], lr, chains=4, seed=0)
    collector = srnl.SampleCollector({"x": x}, sampler)
    for _ in range(steps):
        x.grad = x.detach().clone()
        sampler.step()
    with pytest.warns(srnl.SamplerWarning, match=f"cannot be trusted.*x\\[.*{fault}") as caught:
        collector.summary()
    assert len(caught) == 1


def test_a_fixed_element_does_not_disturb_a_summary():
    x = torch.zeros(8, 2, requires_grad=True)
    sampler = srnl.PSGLD([x], 0.3, constraint=srnl.Box([-9, 0], [9, 0]), chains=8, seed=0)
    collector = srnl.SampleCollector({"x": x}, sampler)
    for _ in range(400):
        x.grad = x.detach().clone()
        sampler.step()
    assert math.isnan(collector.summary()["r_hat"].iloc[1])


@pytest.mark.slow
def test_check_bias_finds_the_rare_far_throws_of_an_untamed_force():
    sampler, closure = gamma_sampler(5.0, 0.7, boundary="mirror")
    with pytest.warns(srnl.SamplerWarning, match="diverged"):
        table = srnl.check_bias(sampler, closure)
    assert table.loc[("sd", "x[0]"), "at_lr"] > 2 * math.sqrt(5)
    assert table.loc[("sd", "x[0]"), "moved"]


@pytest.mark.parametrize(("rate", "faults"), [(0.0, 1), (0.8, 0), (math.nan, 0), (None, 0)])
def test_an_exact_sampler_that_accepts_nothing_is_reported(rate, faults):
    found = list(Findings(unsettled="", acceptance_rate=rate).faults())
    assert sum("trajectories are accepted" in each for each in found) == len(found) == faults


@pytest.mark.parametrize("is_network", [False, True])
def test_a_network_gets_no_advice_on_hierarchical_models(is_network):
    trouble = {"divergences": 0.1, "too_slow_to_measure": True, "is_coupled": True}
    found = Findings(unsettled="", is_network=is_network, **trouble).faults()
    assert ["centred" in each for each in found] == [not is_network] * 2


@pytest.mark.parametrize("hidden_layer", [False, True])
def test_divergences_after_the_warm_up_blame_a_funnel_only_without_hidden_layers(hidden_layer):
    layers = [torch.nn.Linear(2, 3), torch.nn.Linear(3, 1)]
    model = torch.nn.Sequential(*layers[: 1 + hidden_layer])
    sampler = srnl.PSGLD(model.parameters(), 1e-3, weight_decay=1.0, seed=0)

    def closure(stiffness=1.0):
        sampler.zero_grad()
        (stiffness * sum(param.square().sum() for param in model.parameters())).backward()

    srnl.tune(sampler, closure)
    for _ in range(50):
        sampler.step(closure)
    with pytest.warns(srnl.SamplerWarning) as caught:
        sampler.step(lambda: closure(1e4))
    [message] = [str(each.message) for each in caught if "diverge" in str(each.message)]
    assert ("funnel" in message) != hidden_layer
