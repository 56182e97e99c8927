"""Whether a network's warm-up reaches the posterior, and says so if it does not."""

import math
from functools import partial
from unittest import mock

import predictive_sd
import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.controls import Tape, explode, frozen_samplers
from tests.optim.automatic import KINDS, Run, is_same, make_sampler, model_and_data
from tests.support import exhaustive, flat, standard_errors, unwarned

ROWS, CHAINS = 400, 16


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["weight_decay", exhaustive("prior")])
@pytest.mark.parametrize("kind", [srnl.ReflectedSGHMC, exhaustive(srnl.SRNSGLD)])
def test_minibatch_predictions_have_the_exact_posteriors_width(kind, prior):
    """The inputs of this linear model have ten factors, so the noise lies in few directions."""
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
        for _ in range(4000):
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


@pytest.mark.parametrize(
    "options", [{"constraint": srnl.Simplex()}, {"constraint": srnl.Box(0), "transform": True}]
)
def test_the_momentum_stays_low_if_a_part_can_take_no_thermostat(options):
    shares = nn.Parameter(torch.full((3,), 1 / 3))

    def groups(model):
        return [{"params": model.named_parameters()}, {"params": [("shares", shares)], **options}]

    run = Run("network", srnl.ReflectedSGHMC, groups=groups)
    loss = run.loss
    run.loss = lambda: loss() + shares.sum() / 100
    for group in run.finish().sampler.param_groups:
        assert (group["momentum"], group["thermostat"]) == (0.9, None)


def test_the_other_warm_up_turns_the_thermostat_off():
    run = Run("network", srnl.ReflectedSGHMC).finish()
    assert run.sampler.param_groups[0]["thermostat"] == "minibatch"
    with unwarned():
        srnl.tune(run.sampler, run.error, aim="worst", max_gradients=300)
    assert run.sampler.param_groups[0]["thermostat"] is None


@pytest.mark.parametrize("spoilt", [33, 34, 35])
def test_a_skipped_gradient_hardly_changes_the_step(spoilt):
    """The chains stand still at step 34, to measure the noise."""
    plain, run = (Run("network", srnl.ReflectedSGHMC, nonfinite="skip", warmup=200) for _ in "ab")
    loss = run.loss
    run.loss = lambda: loss() * (math.nan if run.steps + 1 == spoilt else 1)
    with unwarned():
        groups = [each.finish().sampler.param_groups[0] for each in (plain, run)]
    assert groups[0]["thermostat"] == groups[1]["thermostat"] == "minibatch"
    assert 1 / 3 < groups[0]["lr"] / groups[1]["lr"] < 3


def test_a_chain_that_is_always_skipped_does_not_hold_the_others_back():
    network, inputs, targets = model_and_data("network")
    model = srnl.Chains(network, 3)
    sampler = make_sampler(model.parameters(), chains=3, nonfinite="skip")
    start = next(model.parameters()).detach().clone()
    with unwarned():
        while sampler.warming_up:
            sampler.zero_grad()
            losses = (model(inputs) - targets).square().mean((1, 2))
            (losses * torch.tensor([math.nan, 1, 1])).sum().backward()
            sampler.step()
    moved = (next(model.parameters()) - start).abs().amax((1, 2))
    assert moved[0] == 0
    assert moved[1:].min() > 0.1


@pytest.mark.slow
def test_a_slow_way_into_a_prior_of_unknown_width_is_not_taken_for_settled():
    def log_prior(named):
        return -sum(param.square().sum() for param in named.values()) / (2 * 0.05**2)

    options = {"prior": log_prior, "weight_decay": 0.0, "constraint": None, "warmup": None}
    run = Run("network", srnl.PSGLD, **options).finish()
    assert run.weights.square().mean().sqrt() == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize("aim", ["average", "worst"])
def test_tune_gives_groups_that_share_a_tensor_their_own_lr_and_leaves_a_frozen_one(aim):
    found = []
    for lr in (1e-5, torch.tensor(1e-5, dtype=torch.float64)):
        model, inputs, targets = model_and_data("network")
        frozen = {"params": [torch.zeros(2)], "lr": 0.0}
        groups = [{"params": model[0].parameters()}, {"params": model[2].parameters()}, frozen]
        sampler = srnl.PSGLD(groups, lr, num_data=len(inputs), weight_decay=1, seed=0)
        with unwarned():
            loss = partial(lambda m, x, y: (m(x) - y).square().mean(), model, inputs, targets)
            srnl.tune(sampler, loss, aim=aim, max_gradients=300)
        found.append([float(group["lr"]) for group in sampler.param_groups])
    assert found[0] == found[1]
    assert found[0][0] != found[0][1]
    assert found[0][2] == 0


def test_a_failure_in_tunes_last_check_takes_the_settings_back():
    run = Run("network", srnl.ReflectedSGHMC).finish()
    before, weights = run.settings, run.weights
    failing = mock.patch("torch_srnl.tuning.Findings.check_gradient", side_effect=KeyboardInterrupt)
    with failing, pytest.raises(KeyboardInterrupt):
        srnl.tune(run.sampler, run.error, steps=8)
    assert is_same(run.settings, before)
    assert torch.equal(run.weights, weights)


@pytest.mark.parametrize("seed", [0, exhaustive(1), exhaustive(2), exhaustive(3)])
@pytest.mark.filterwarnings("ignore:.*(stopped at warmup=|moves have diverged)")
def test_a_tiny_network_gets_the_networks_warm_up_and_does_not_blow_up(seed):
    torch.manual_seed(seed)
    inputs = torch.randn(100, 3)
    targets = inputs[:, :1].sin() + 0.3 * torch.randn(100, 1)
    model = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 1))
    sampler = srnl.ReflectedSGHMC(
        model.parameters(), "auto", warmup=1500, num_data=100, weight_decay=1
    )
    errors = []
    while len(errors) < 300:
        sampler.zero_grad()
        (error := (model(inputs) - targets).square().mean()).div(2 * 0.3**2).backward()
        sampler.step()
        errors += [] if sampler.warming_up else [error.item()]
    assert sampler.warmup_report.aim == "average"
    assert max(errors) < targets.var()
    assert max(errors) < 2 * 0.3**2 or sampler.diagnostics()["divergences"]
