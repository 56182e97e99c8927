"""Whether a network's warm-up reaches the posterior, and says so if it does not."""

import math

import predictive_sd
import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.controls import Tape, explode, frozen_samplers
from tests.optim.automatic import KINDS, Run
from tests.support import exhaustive, flat, standard_errors

ROWS, CHAINS = 400, 16


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["weight_decay", exhaustive("prior")])
@pytest.mark.parametrize("kind", [srnl.ReflectedSGHMC, exhaustive(srnl.SRNSGLD)])
def test_minibatch_predictions_have_the_exact_posteriors_width(kind, prior):
    """A linear model whose inputs have ten factors, so the batches' noise lies in few directions."""
    torch.manual_seed(0)
    inputs = torch.randn(ROWS, 10) @ torch.randn(10, 300) / 10
    targets = inputs[:, :30].sum(1) / 5 + torch.randn(ROWS)
    covariance = (inputs.T @ inputs + 9 * torch.eye(300)).double().inverse()
    mean = covariance @ (inputs.T @ targets).double()
    sd = (inputs.double() @ covariance * inputs).sum(1).sqrt()

    model = srnl.Chains(nn.Linear(300, 1, bias=False), CHAINS)
    options = {"weight_decay": 9.0, "prior": torch.distributions.Normal(0.0, 1 / 3)}
    sampler = kind(
        model.parameters(), 1e-5, num_data=ROWS, chains=CHAINS, **{prior: options[prior]}
    )

    def closure():
        rows = torch.randint(ROWS, (32,))
        sampler.zero_grad()
        ((model(inputs[rows])[..., 0] - targets[rows]).square().mean(-1).sum() / 2).backward()

    def assert_right():
        collector = srnl.SampleCollector(model, sampler, thin=20)
        for _ in range(2000):
            sampler.step(closure)
        collector.close()
        errors = collector.samples["weight"][:, :, 0] - mean
        variances = (errors @ inputs.double().T / sd).square().mean(-1)
        assert math.isfinite(standard_errors(variances, 1.0))
        error = variances.mean(1).std() / math.sqrt(CHAINS)
        assert 0.9**2 - 4 * error < variances.mean() < 1.1**2 + 4 * error
        assert variances.std(1).min() > 0
        assert standard_errors(errors.square().sum(-1) / covariance.trace(), 1.0) < 4

    assert srnl.tune(sampler, closure, aim="average").aim == "average"
    tape = Tape()
    with tape.recording():
        assert_right()
    for control in (frozen_samplers(), tape.replaying(explode)):
        with control, pytest.raises(AssertionError):
            assert_right()


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", predictive_sd.PROBLEMS)
def test_a_networks_predictive_sds_are_within_a_tenth_of_the_exact_samplers(name):
    exact = predictive_sd.predictive_sds(name, srnl.ReflectedHMC, seed=3, batch=None)
    ratios = predictive_sd.predictive_sds(name, srnl.ReflectedSGHMC, seed=3) / exact
    assert 0.9 < ratios.median() < 1.1


@pytest.mark.slow
def test_a_learnt_noise_sd_comes_down_to_the_truth():
    torch.manual_seed(0)
    inputs = torch.randn(300, 6)
    targets = inputs[:, 0].relu() - inputs[:, 1].relu() / 2 + 0.05 * torch.randn(300)
    model = nn.Sequential(nn.Linear(6, 50), nn.ReLU(), nn.Linear(50, 1))
    log_sd = nn.Parameter(torch.tensor(-1.0))
    groups = [{"params": model.parameters(), "weight_decay": 9.0}, {"params": [log_sd]}]
    sampler = srnl.ReflectedSGHMC(groups, "auto", num_data=300)
    collector = srnl.SampleCollector({"log_sd": log_sd}, sampler, thin=10)
    while len(collector) < 100:
        rows = torch.randint(300, (32,))
        sampler.zero_grad()
        errors = (model(inputs[rows])[:, 0] - targets[rows]) / log_sd.exp()
        (errors.square().mean() / 2 + log_sd).backward()
        sampler.step()
    assert collector.samples["log_sd"].exp().mean() == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.ReflectedSGHMC])
def test_a_prior_that_outweighs_the_data_keeps_its_width(kind):
    """Its gradient is part of the change that the minibatch thermostat would take for noise."""
    sd, prior = 0.02, srnl.CenteredNormal(0.02)
    run = Run("network", kind, warmup=None, prior=prior, weight_decay=0.0, constraint=None)
    start = run.weights
    run.finish()
    squares = torch.stack([((run.advance(10).weights - start) / sd).square() for _ in range(40)])
    assert squares.mean() == pytest.approx(1.0, abs=0.1)


def test_weights_that_nothing_holds_get_a_warning_long_before_the_bound():
    torch.manual_seed(0)
    inputs = torch.randn(100, 10)
    model = nn.Sequential(nn.Linear(10, 50), nn.ReLU(), nn.Linear(50, 2))
    sampler = srnl.ReflectedSGHMC(model.parameters(), "auto", num_data=100)

    def warm_up():
        while sampler.warming_up:
            sampler.zero_grad()
            rows = inputs[torch.randint(100, (20,))]
            nn.functional.cross_entropy(model(rows), (rows[:, 0] > 0).long()).backward()
            sampler.step()

    with pytest.warns(srnl.SamplerWarning, match="grown far beyond their start.*a prior or a set"):
        warm_up()
    assert sampler.warmup_report.gradients < 5000
    assert flat(model).isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_bound_too_low_to_tell_whether_it_has_settled_gives_a_warning(kind):
    run = Run("network", kind)

    def warm_up():
        while run.sampler.warming_up:
            run.step()

    with pytest.warns(srnl.SamplerWarning, match="stopped at warmup="):
        warm_up()


def test_the_report_has_the_share_of_moves_at_the_wall():
    sampler = Run("network", constraint=srnl.Ball(6.0)).finish().sampler
    counts = sampler.diagnostics()
    assert 0 < sampler.warmup_report.wall_contact == counts["wall_contacts"] / counts["moves"]
