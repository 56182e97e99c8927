"""The thermostats of ReflectedSGHMC."""

import copy
import math

import pytest
import torch
from torch.distributions import Gamma

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import standard_errors

CHAINS = 256
SIZE = 12
THERMOSTATS = ["speed", "minibatch"]


def chains_at(start, lr, thermostat=None, **options):
    """The thermostat is a setting of the group, which only a network's warm-up normally writes."""
    x = start.expand(CHAINS, SIZE).clone().requires_grad_()
    groups = [{"params": [x], "thermostat": thermostat}]
    return x, srnl.ReflectedSGHMC(groups, lr, chains=CHAINS, seed=0, **{"momentum": 0.99} | options)


def draws_of(x, sampler, gradient, steps=900):
    collector = srnl.SampleCollector({"x": x}, sampler, burn_in=steps // 3, thin=5)
    for _ in range(steps):
        x.grad = gradient(x.detach())
        sampler.step()
    return collector.samples["x"]


@pytest.mark.parametrize("temperature", [1.0, 0.25])
@with_controls
def test_redrawing_the_speed_keeps_a_gaussian_at_a_wall(temperature):
    sd = torch.logspace(-1, 1, SIZE)
    options = {"constraint": srnl.Box(0, math.inf), "preconditioner": sd**2}
    x, sampler = chains_at(2 * sd, 0.01, thermostat="speed", temperature=temperature, **options)
    draws = draws_of(x, sampler, lambda x: x / sd**2) / sd / math.sqrt(temperature)
    assert standard_errors(draws.mean(-1), math.sqrt(2 / math.pi)) < 4
    assert standard_errors(draws.square().mean(-1), 1.0) < 4


def noisy_variances(thermostat):
    """Over the true ones: of three directions that noisy data determine, and of the prior's."""
    torch.manual_seed(0)
    has_data = torch.arange(SIZE) < 3
    x, sampler = chains_at(torch.ones(()), 0.001, thermostat=thermostat, weight_decay=1)
    draws = draws_of(x, sampler, lambda x: has_data * (3 * x + 2.5 * torch.randn_like(x)), 1500)
    return 4 * draws[..., has_data].square().mean(-1), draws[..., ~has_data].square().mean(-1)


@with_controls
def test_the_minibatch_thermostat_cools_the_directions_that_the_noise_heats():
    for variances in noisy_variances("minibatch"):
        assert standard_errors(variances, 1.0) < 4


@pytest.mark.parametrize("thermostat", [None, "speed"])
def test_those_directions_are_too_wide_without_it(thermostat):
    variances = noisy_variances(thermostat)[0]
    assert variances.mean() > 1.2
    assert standard_errors(variances, 1.0) > 4


@pytest.mark.parametrize("thermostat", THERMOSTATS)
def test_a_surge_is_counted_and_does_not_throw_the_chain(thermostat):
    x, sampler = chains_at(torch.zeros(()), 0.01, thermostat=thermostat)
    draws_of(x, sampler, torch.clone, 30)
    before = x.detach().clone()
    x.grad = before.index_fill(0, torch.tensor(0), 1e4)
    with pytest.warns(srnl.SamplerWarning, match="diverged"):
        sampler.step()
    moved = (x.detach() - before).norm(dim=1)
    assert moved[0] < 4 * moved.median()
    assert sampler.diagnostics()["divergences"] == 1


@pytest.mark.parametrize("thermostat", THERMOSTATS)
def test_a_force_that_is_tamed_at_the_wall_does_not_throw_the_chain(thermostat):
    x, sampler = chains_at(torch.ones(()), 0.001, thermostat=thermostat, prior=Gamma(3.0, 3.0))
    draws_of(x, sampler, torch.zeros_like, 30)
    x.data[:, 0] = 1e-9
    sampler.step()
    assert x[:, 0].max() < 0.5  # untamed, it would be thrown a million times as far


@pytest.mark.parametrize("thermostat", THERMOSTATS)
def test_a_refused_step_changes_nothing_and_a_checkpoint_resumes(thermostat):
    x, sampler = chains_at(torch.ones(()), 0.01, thermostat=thermostat)
    draws_of(x, sampler, torch.clone, 10)
    y, resumed = chains_at(x.detach(), 1.0)
    resumed.load_state_dict(copy.deepcopy(sampler.state_dict()))
    x.grad = x.detach().index_fill(0, torch.tensor(3), math.nan)
    with pytest.raises(FloatingPointError):
        sampler.step()
    for pair in (x, sampler), (y, resumed):
        draws_of(*pair, torch.clone, 10)
    assert torch.equal(x, y)


def test_an_unknown_thermostat_is_refused():
    with pytest.raises(ValueError, match="thermostat"):
        chains_at(torch.ones(()), 0.01, thermostat="Nose")
