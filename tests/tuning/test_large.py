"""Tuning networks and other large models."""

import io
from types import SimpleNamespace
from unittest import mock

import networks
import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.support import assert_within_bias, exhaustive, flat, slow, standard_errors
from tests.tuning.test_tune import closure_of, draw
from torch_srnl.optim import budget


@pytest.mark.slow
@pytest.mark.parametrize("kind", [srnl.SRNSGLD, exhaustive(srnl.ReflectedSGHMC)])
def test_a_tuned_network_predicts_better_than_one_held_to_its_worst_direction(kind):
    tuned = networks.log_loss("64-100-10", kind, None, seed=0)
    with mock.patch.object(networks, "WARM_UP", 0):
        cautious = networks.log_loss("64-100-10", kind, networks.GRIDS[kind][1], seed=0)
    assert tuned <= 0.145 < cautious


def small_network(kind=srnl.SRNSGLD, **options):
    torch.manual_seed(0)
    layers = nn.Linear(6, 40), nn.BatchNorm1d(40), nn.ReLU(), nn.Linear(40, 2)
    model, inputs = nn.Sequential(*layers), torch.randn(200, 6) * torch.logspace(-1, 1, 6)
    sampler = kind(model.named_parameters(), 1e-5, num_data=200, weight_decay=1, seed=0, **options)

    def loss():
        batch = inputs[torch.randint(200, (32,))]
        return nn.functional.cross_entropy(model(batch), (batch[:, 4] > 0).long())

    return model, sampler, closure_of(sampler, loss)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (srnl.SRNSGLD, {"constraint": srnl.Box(-2, 2)}),
        (srnl.PSGLD, {"constraint": srnl.Ball(3.0), "scope": "row"}),
        (srnl.ReflectedSGHMC, {"constraint": srnl.Ball(9.0), "scope": "tensor"}),
        (srnl.SRNSGLD, {"constraint": {"[03].weight": srnl.SpectralBall(3.0)}}),
    ],
)
def test_a_network_gets_a_diagonal_in_every_scope_and_resumes_with_it(kind, options):
    model, sampler, closure = small_network(kind, **options)
    collector = srnl.SampleCollector(model, sampler)
    report = srnl.tune(sampler, closure, steps=8)
    assert (report.aim, report.preconditioner, report.skew) == ("average", ("diagonal",), ("none",))
    assert (len(collector), sampler.diagnostics()["moves"], sampler.param_groups[0]["seed"]) == (
        0,
        0,
        0,
    )
    assert sum(closure().item() for _ in range(10)) / 10 < 0.4
    torch.save([model.state_dict(), sampler.state_dict()], file := io.BytesIO())
    other, resumed, other_closure = small_network(kind)
    for target, state in zip(
        (other, resumed), torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True
    ):
        target.load_state_dict(state)
    for each, its_closure in ((sampler, closure), (resumed, other_closure)):
        torch.manual_seed(1)
        for _ in range(5):
            each.step(its_closure)
    assert torch.equal(flat(model), flat(other))
    assert sampler.diagnostics()["capped_solves"] == 0


def test_a_bias_that_batch_norm_cancels_gets_the_shortest_steps():
    _, sampler, closure = small_network()
    srnl.tune(sampler, closure, steps=8)
    weight, bias = sampler.param_groups[0]["preconditioner"][:280].split(240)
    assert bias.max() < weight.median()


@pytest.mark.parametrize("switch", ["lr", "preconditioner", "skew"])
def test_a_networks_choices_can_be_switched_off(switch):
    _, sampler, closure = small_network(skew=0.1)
    srnl.tune(sampler, closure, steps=8, **{switch: False})
    group = sampler.param_groups[0]
    kept = {
        "lr": group["lr"] == 1e-5,
        "preconditioner": group["preconditioner"] is None,
        "skew": group["skew"] == 0.1,
    }
    assert [name for name in kept if kept[name]] == [switch]
    for _ in range(50):
        sampler.step(closure)
    assert sum(closure().item() for _ in range(10)) / 10 < 0.4


@pytest.mark.parametrize(
    ("limit", "unsettled"),
    [
        ({"max_gradients": 20}, "max_gradients=20 while the"),
        ({"max_seconds": 15}, "max_seconds=15 while the chains were still descending"),
        ({"max_seconds": 45}, "max_seconds=45 while the"),
    ],
)
def test_a_network_keeps_its_best_settings_at_a_limit(limit, unsettled, monkeypatch):
    """The clock reads one second for each gradient."""
    _, sampler, closure = small_network()
    counted = mock.Mock(side_effect=closure)
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: counted.call_count))
    with pytest.warns(srnl.SamplerWarning, match=unsettled):
        report = srnl.tune(sampler, counted, steps=8, **limit)
    assert report.gradients == counted.call_count == sum(limit.values()) + ("max_seconds" in limit)
    assert (report.aim, report.preconditioner) == ("average", ("diagonal",))
    for _ in range(100):
        sampler.step(closure)
    assert sum(closure().item() for _ in range(10)) / 10 < 0.4


def test_a_failure_puts_a_network_back():
    model, sampler, closure = small_network()
    start, before, calls = flat(model), sampler.state_dict(), iter(range(30))
    with pytest.raises(StopIteration):
        srnl.tune(sampler, lambda: closure() + 0 * next(calls))
    assert torch.equal(flat(model), start)
    assert sampler.state_dict() == before


def test_two_linear_layers_side_by_side_are_no_network():
    layers, inputs = nn.ModuleList(nn.Linear(150, 1) for _ in "ab"), torch.randn(2, 900, 150)
    sampler = srnl.PSGLD(layers.parameters(), 1e-4, num_data=900, weight_decay=1, seed=0)

    def loss():
        return (layers[0](inputs[0]) + layers[1](inputs[1]) - inputs[0, :, :1]).square().mean() / 2

    assert srnl.tune(sampler, loss, steps=8).aim == "worst"


def test_the_average_aim_widens_a_gaussians_mean_variance_by_half_the_bias():
    sd = torch.logspace(-0.3, 0.3, 20)
    x = (sd * torch.randn(64, 20)).requires_grad_()
    sampler = srnl.PSGLD([x], 1e-3, chains=64, seed=0)
    closure = closure_of(sampler, lambda: (x / sd).square().sum() / 2)
    srnl.tune(sampler, closure, aim="average", bias=0.2)
    variances = (draw(sampler, closure, x) / sd).square().mean(-1)
    assert standard_errors(variances, 1.1) < 4 < standard_errors(variances, 1.0)


@pytest.mark.parametrize("dense_limit", [0, 256])
@pytest.mark.parametrize("scope", ["tensor", "row"])
@pytest.mark.parametrize("kind", [srnl.SRNSGLD, slow(srnl.ReflectedHMC)])
def test_every_scope_gets_a_diagonal(kind, scope, dense_limit):
    """Without one, the widest coordinate would need a million steps."""
    sds = torch.tensor([0.01, 0.1, 1.0]).expand(2, 3), torch.tensor([10.0, 10.0])
    x, y = params = [(sd * torch.randn(64, *sd.shape)).requires_grad_() for sd in sds]
    sampler = kind(params, 1e-3, constraint=srnl.Ball(100.0), scope=scope, chains=64, seed=0)

    def closure():
        sampler.zero_grad()
        losses = ((x / sds[0]).square().sum((1, 2)) + (y / sds[1]).square().sum(1)) / 2
        losses.sum().backward()
        return losses

    assert srnl.tune(sampler, closure, dense_limit=dense_limit).preconditioner == ("diagonal",)
    assert_within_bias(draw(sampler, closure, y, 200), 0.0, sds[1])
