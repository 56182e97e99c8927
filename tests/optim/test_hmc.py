"""The exact sampler as an optimizer."""

import copy
import io
import itertools

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from zoo import POSTERIORS

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import assert_within_bias, slow, unwarned

FURTHER_CASE = [pytest.mark.slow, pytest.mark.exhaustive]


def problem(kind=srnl.ReflectedHMC, chains=4, **options):
    x = torch.ones(chains, 2, requires_grad=True)
    options = {"constraint": srnl.Box(0), "transform": True, "seed": 0} | options
    sampler = kind([("x", x)], 0.05, chains=chains, **options)
    return x, sampler, closure_of(sampler, x)


def closure_of(sampler, x):
    def closure():
        sampler.zero_grad()
        (losses := (x - 2 * x.log()).sum(-1)).sum().backward()
        return losses

    return closure


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [srnl.ReflectedHMC, srnl.SRNSGLD, pytest.param(srnl.ReflectedSGHMC, marks=FURTHER_CASE)]
)
def test_one_closure_serves_every_sampler_tune_and_the_logger(kind, tmp_path):
    _, sampler, closure = problem(kind, chains=32)
    srnl.tune(sampler, closure, steps=60)
    with srnl.TensorBoardLogger(tmp_path, sampler, every=5):
        losses = [sampler.step(closure) for _ in range(5)][-1]
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("loss")[-1].value == pytest.approx(losses.mean().item())
    if kind is srnl.ReflectedHMC:
        torch.testing.assert_close(losses.float(), closure().detach())
        rate = events.Scalars("sampler/acceptance_rate")[-1].value
        assert rate == pytest.approx(sampler.diagnostics()["acceptance_rate"])


def test_a_trajectory_costs_one_gradient_for_each_leapfrog_step(tmp_path):
    x, sampler, closure = problem(leapfrog_steps=5)
    for _ in range(3):
        sampler.step(closure)
    calls = []
    with srnl.SampleCollector({"x": x}, sampler, directory=tmp_path) as collector:
        for _ in range(20):
            sampler.step(lambda: calls.append(None) or closure())
    for samples in (collector.samples, srnl.load_samples(tmp_path)):
        statistics = samples.to_arviz().sample_stats
        assert list(samples) == ["x"]
        assert statistics["n_steps"][0].sum() == len(calls)
        assert not statistics["diverging"].any()
        assert 0.8 < statistics["acceptance_rate"].mean() <= 1
    assert collector.predict(lambda draw: draw["x"]).shape == (4, 20, 2)


@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda losses: losses.sum(), ValueError, r"each chain's loss, shaped \(4,\)"),
        (lambda losses: None, TypeError, "must return the loss"),
        (lambda losses: losses + torch.rand(4), ValueError, "minibatches, dropout"),
        (lambda losses: losses / 0, FloatingPointError, "where it starts"),
    ],
)
@pytest.mark.parametrize("call", [srnl.ReflectedHMC.step, srnl.tune])
def test_a_closure_that_cannot_serve_is_refused(spoil, error, message, call):
    x, sampler, closure = problem()
    with pytest.raises(error, match=message):
        call(sampler, lambda: spoil(closure()))
    assert (x == 1).all()
    assert sampler.diagnostics()["steps"] == 0


def test_batches_that_agree_on_the_loss_at_the_start_are_refused():
    sampler, _, closure = POSTERIORS["Poisson rates, minibatches"].sampler(srnl.ReflectedHMC, 4, 0)
    with pytest.raises(ValueError, match="minibatches"):
        srnl.tune(sampler, closure)


def test_a_new_batch_for_each_step_is_refused_too():
    _, sampler, closure = problem()
    sampler.step(closure)
    with pytest.raises(ValueError, match="two different losses"):
        sampler.step(lambda: closure() + 1)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_error_in_mid_trajectory_changes_nothing(error):
    (x, sampler, closure), (y, other, steady) = problem(), problem()
    for _ in range(4):
        sampler.step(closure), other.step(steady)
    calls = itertools.count()

    def failing():
        if next(calls) == 2:
            raise error
        return closure()

    with pytest.raises(error):
        sampler.step(failing)
    assert torch.equal(x, y)
    sampler.step(closure), other.step(steady)
    assert torch.equal(x, y)


@pytest.mark.parametrize("how", ["checkpoint", "copy"])
def test_a_run_resumes_bit_for_bit(how):
    x, sampler, closure = problem(constraint=srnl.Box([0, 0.5]), leapfrog_steps=3.5)
    for _ in range(5):
        sampler.step(closure)
    y, resumed = copy.deepcopy((x, sampler))
    if how == "checkpoint":
        torch.save(sampler.state_dict(), file := io.BytesIO())
        resumed = srnl.ReflectedHMC([("x", y)], 1.0, chains=4)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for _ in range(5):
        sampler.step(closure), resumed.step(closure_of(resumed, y))
    assert torch.equal(x, y)
    assert resumed.diagnostics() == sampler.diagnostics()


def test_edited_parameters_and_options_are_taken_up():
    x, sampler, closure = problem()
    for _ in range(4):
        sampler.step(closure)
    x.data.fill_(9.0)
    sampler.param_groups[0].update(lr=1e-8, num_data=2)
    sampler.step(closure)
    torch.testing.assert_close(x, torch.full_like(x, 9.0), rtol=0.01, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_million_rows_keep_their_energy_in_float64_or_warn(dtype, recwarn):
    x = torch.zeros(1, requires_grad=True)
    sampler = srnl.ReflectedHMC([x], 1e-7, num_data=1e6, leapfrog_steps=1, seed=0)
    for _ in range(65):
        sampler.step(lambda: (0.7 + x.to(dtype) ** 2 / 2).double())
    assert ["float64" in str(each.message) for each in recwarn] == [True] * (dtype == torch.float32)


def test_a_step_far_too_large_diverges_and_warns():
    x = torch.ones(4, 1, requires_grad=True)
    sampler = srnl.ReflectedHMC([x], 50.0, chains=4, seed=0)
    with pytest.warns(srnl.SamplerWarning, match="diverged"):
        [sampler.step(lambda: x[:, 0] ** 2) for _ in range(5)]
    assert sampler.diagnostics()["divergences"] > 10


@pytest.mark.parametrize(
    ("constraint", "size"), [(srnl.Ordered(), 80), (srnl.Simplex(), 20), (srnl.L1Ball(2.0), 20)]
)
def test_a_trajectory_that_hits_the_cap_on_bounces_is_rejected_and_warned_of(constraint, size):
    x = torch.rand(4, size).softmax(-1).sort().values.requires_grad_()
    start = x.detach().clone()
    sampler = srnl.ReflectedHMC([x], 0.1, constraint=constraint, chains=4, seed=0, max_iterations=2)
    collector = srnl.SampleCollector({"x": x}, sampler)
    with pytest.warns(srnl.SamplerWarning, match="4 of 4 .* cap on bounces.*max_iterations"):
        sampler.step(lambda: x.square().sum(-1))
    assert torch.equal(x, start)
    assert (sampler.diagnostics()["accepted"], sampler.diagnostics()["capped_solves"]) == (0, 4)
    assert not collector.samples.statistics["acceptance_rate"].any()


@with_controls
def test_rejecting_at_the_cap_keeps_the_law():
    x = torch.full((400, 3), 1 / 3, requires_grad=True)
    options = {"constraint": srnl.Simplex(), "leapfrog_steps": 2, "max_iterations": 1}
    sampler = srnl.ReflectedHMC([x], 0.04, chains=len(x), seed=0, **options)
    collector = srnl.SampleCollector({"x": x}, sampler, burn_in=30)
    with unwarned():
        for _ in range(60):
            sampler.step(lambda: 0 * x.sum(-1))
    assert_within_bias(collector.samples["x"], 1 / 3, 18**-0.5, bias=0)
    counts = sampler.diagnostics()
    assert counts["accepted"] + counts["capped_solves"] == counts["moves"]
    assert counts["capped_solves"] >= counts["moves"] / 10


def test_what_has_no_meaning_is_refused():
    a, b = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
    with pytest.raises(ValueError, match="same num_data in all groups"):
        srnl.ReflectedHMC([{"params": [a]}, {"params": [b], "num_data": 2}], 0.1)
    with pytest.raises(ValueError, match="positive temperature"):
        srnl.ReflectedHMC([a], 0.1, temperature=0)
    with pytest.raises(TypeError, match=r"step\(closure\)"):
        srnl.ReflectedHMC([a], 0.1).step()
    with pytest.raises(ValueError, match="no bias to check"):
        srnl.check_bias(srnl.ReflectedHMC([a], 0.1), lambda: a**2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        slow("Dirichlet(40.5, 10.5, 0.5, 0.5)", {}),
        ("normal, scales 1e8 apart", {"preconditioner": "diagonal"}),
        pytest.param("Laplace, three scales", {"dense_limit": 0}, marks=FURTHER_CASE),
        slow("Gamma(5)", {"lr": False}),
        pytest.param("Gamma(1)", {"preconditioner": False}, marks=FURTHER_CASE),
    ],
)
def test_after_tune_there_is_no_bias(name, options):
    posterior = POSTERIORS[name]
    sampler, params, closure = posterior.sampler(srnl.ReflectedHMC, 32, 0)
    report = srnl.tune(sampler, closure, **options)
    assert report.acceptance_rate > 0.6
    assert "exact sampling" in str(report)
    for param in params.values():  # or the chains would pass without moving
        param.data.copy_(param.detach()[0].clone())
    collector = srnl.SampleCollector(params, sampler, burn_in=20)
    for _ in range(150):
        sampler.step(closure)
    assert collector.summary()["ess_bulk"].min() > 32 * 130 / 10
    assert_within_bias(posterior.compared(dict(collector.samples)), *posterior.reference(), bias=0)
