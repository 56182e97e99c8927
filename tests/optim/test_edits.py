"""A run whose parameters, sets or groups are changed between its steps."""

import copy

import pytest
import torch

import torch_srnl as srnl
from tests.constraints.catalogue import SETS, SIZE
from tests.controls import KINDS, with_controls
from tests.support import assert_within_bias, standard_errors, unwarned

ONLY_PROJECTED = ("product with a user's set", "projection only", "cut cylinder")
every_sampler = pytest.mark.parametrize("kind", KINDS)


def closure_of(sampler, loss):
    def closure():
        sampler.zero_grad()
        (losses := loss()).sum().backward()
        return losses

    return closure


def pulled_outward(kind, constraint, **options):
    """The loss is lowest outside the set, so a Metropolis test would never let a chain back in."""
    x, far = torch.randn(3, SIZE, requires_grad=True), torch.tensor([6.0, -5.0, 4.0, -7.0])
    options |= {"leapfrog_steps": 2} if kind is srnl.ReflectedHMC else {}
    with unwarned():
        sampler = kind([x], 1e-4, constraint=constraint, chains=3, seed=0, **options)
    closure = closure_of(sampler, lambda: (x - far).square().sum(-1))
    sampler.step(closure)
    return x, far, sampler, closure


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (kind, name)
        for kind in (srnl.SRNSGLD, srnl.ReflectedSGHMC, srnl.ReflectedHMC)
        for name in SETS
        if kind is not srnl.ReflectedSGHMC or name not in ONLY_PROJECTED
    ],
)
def test_a_chain_that_is_put_outside_is_inside_after_one_step(kind, name):
    x, far, sampler, closure = pulled_outward(kind, SETS[name][0])
    x.data[0] = far if not SETS[name][0].contains(far) else -far
    assert not SETS[name][0].contains(x).all()
    with unwarned():
        sampler.step(closure)
    assert SETS[name][0].contains(x).all()
    assert not sampler.diagnostics()["capped_solves"]


@every_sampler
@pytest.mark.parametrize("name", ["box", "half-open box", "simplex", "ordered"])
def test_in_changed_variables_it_comes_back_to_where_it_can_move(kind, name):
    constraint, depths, _ = SETS[name]
    x, far, sampler, closure = pulled_outward(kind, constraint, transform=True)
    x.data[0] = far
    with unwarned():
        sampler.step(closure)
    assert constraint.contains(x).all()
    assert depths(x.detach()[0].double()).min() > 1e-3


@pytest.mark.parametrize("how", ["weights", "weights and checkpoint", "copy", "set", "radius"])
def test_the_exact_sampler_says_that_it_moves_a_chain_inside(how):
    x, far, sampler, closure = pulled_outward(srnl.ReflectedHMC, srnl.Ball(1.0))
    group = sampler.param_groups[0]
    if how == "set":
        group["constraint"] = srnl.Ball(0.5)
    elif how == "radius":
        group["constraint"].radius = 0.5
    else:
        x.data[0] = far
    if how == "weights and checkpoint":
        sampler.load_state_dict(sampler.state_dict())
    if how == "copy":
        x, sampler = copy.deepcopy((x, sampler))
        closure = closure_of(sampler, lambda: (x - far).square().sum(-1))
    with pytest.warns(srnl.SamplerWarning, match="outside their set and are moved inside"):
        losses = sampler.step(closure)
    assert sampler.param_groups[0]["constraint"].contains(x).all()
    torch.testing.assert_close(losses.float(), closure().detach())


def test_the_exact_sampler_does_not_evaluate_the_loss_outside():
    x = torch.ones(2, 1, requires_grad=True)
    sampler = srnl.ReflectedHMC([x], 1e-3, constraint=srnl.Box(0), chains=2, seed=0)
    x.data[0] = -1.0
    with pytest.warns(srnl.SamplerWarning, match="moved inside"):
        sampler.step(lambda: -torch.distributions.Gamma(3.0, 1.0).log_prob(x[:, 0]))
    assert x.min() > 0


def test_the_exact_sampler_follows_an_edit_of_a_frozen_parameter():
    x, centre = torch.zeros(1, requires_grad=True), torch.zeros(1)
    sampler = srnl.ReflectedHMC([x, centre], 0.1, leapfrog_steps=2, seed=0)
    for step in range(5):
        centre.fill_(50.0 if step == 4 else 0.0)
        loss = sampler.step(lambda: (x - centre).square().sum() / 2)
    assert not sampler.diagnostics()["divergences"]
    assert loss.item() == pytest.approx((x.item() - 50) ** 2 / 2)


def two_normals(kind, chains):
    """The loss takes in the second tensor, which the sampler does not have yet."""
    early, late = (torch.full((chains, 1), 3.0, requires_grad=True) for _ in range(2))
    sampler = kind([early], 0.02, chains=chains, seed=0)
    closure = closure_of(sampler, lambda: (early**2 + (late - 1) ** 2)[:, 0] / 2)
    return early, late, sampler, closure


def test_a_group_that_is_added_after_tune_takes_the_tuned_length():
    _, late, sampler, closure = two_normals(srnl.ReflectedHMC, 128)
    report = srnl.tune(sampler, closure)
    sampler.add_param_group({"params": [late], "lr": 0.5})
    assert sampler.param_groups[1]["leapfrog_steps"] == report.leapfrog_steps != 8

    @with_controls
    def check():
        late.data.fill_(3.0)
        collector = srnl.SampleCollector({"late": late}, sampler, burn_in=20)
        with collector:
            for _ in range(60):
                sampler.step(closure)
        assert_within_bias(collector.samples["late"], 1.0, 1.0, bias=0)

    check()


@pytest.mark.parametrize("key", ["num_data", "temperature", "leapfrog_steps"])
def test_a_late_group_shares_the_exact_samplers_options_or_is_refused(key):
    _, late, sampler, closure = two_normals(srnl.ReflectedHMC, 2)
    sampler.param_groups[0][key] = 2
    with pytest.raises(ValueError, match=f"same {key} in all groups"):
        sampler.add_param_group({"params": [late], key: 3})
    assert len(sampler.param_groups) == len(sampler.state) == 1
    sampler.add_param_group({"params": [late]})
    sampler.step(closure)
    assert sampler.param_groups[1][key] == 2


@every_sampler
def test_a_late_group_keeps_the_runs_clock_going_by_itself(kind):
    early, late, sampler, closure = two_normals(kind, 2)
    collector = srnl.SampleCollector({"early": early, "late": late}, sampler)
    for step in range(6):
        if step == 3:
            sampler.add_param_group({"params": [late]})
            sampler.param_groups[0]["lr"] = 0.0
        sampler.step(closure)
    assert collector.samples.steps == [1, 2, 3, 4, 5, 6]
    assert (late != 3).all()


def test_a_late_group_starts_with_thermal_velocities():
    _, late, sampler, closure = two_normals(srnl.ReflectedSGHMC, 2000)
    sampler.step(closure)
    sampler.add_param_group({"params": [late], "temperature": 4.0})
    assert standard_errors(sampler.state[late]["velocity"] ** 2, 4.0) < 4


def test_the_exact_sampler_reports_a_nan_in_a_set_as_it_does_outside_one():
    x = torch.zeros(2, requires_grad=True)
    sampler = srnl.ReflectedHMC([x], 0.01, constraint=srnl.Ball(1.0), seed=0)
    x.data[0] = torch.nan
    with pytest.raises(FloatingPointError, match="NaN or infinite"):
        sampler.step(lambda: x.square().sum())
