"""The warm-up of ``lr="auto"`` keeps the optimizer's contract, whatever the loop does around it."""

import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.optim import lr_scheduler

import torch_srnl as srnl
from tests.devices.mock import mock_device, needs_mock
from tests.optim.automatic import AIMS, KINDS, PATHS, WARMUP, Run, cut_short, is_same, make_sampler
from tests.support import apart, exhaustive, unwarned

each_path = pytest.mark.parametrize("path", PATHS)


def step_matrix(run):
    """The sampler's ``lr * D``, if it has one vector."""
    group = run.sampler.param_groups[0]
    return group.get("initial_lr", group["lr"]) * group["preconditioner"]


@each_path
@pytest.mark.parametrize("kind", KINDS)
def test_it_descends_within_its_bound_and_then_freezes_the_settings(path, kind):
    run, rates = Run(path, kind), []
    before, generator = run.error(), torch.get_rng_state()
    while run.sampler.warming_up:
        assert run.sampler.warmup_report is None
        rates.append(run.sampler.param_groups[0]["lr"])
        assert srnl.Ball(12.0).contains(run.advance(1).weights)
    assert all(type(lr) is float and 0 < lr < math.inf for lr in rates)
    assert len(set(rates)) > 1

    report, settings, weights = run.sampler.warmup_report, run.settings, run.weights
    assert report.gradients == run.steps == len(rates) <= WARMUP
    assert (report.aim, report.lr) == (AIMS[path], (settings[0]["lr"],))
    assert is_same(run.advance(20).settings, settings)
    assert not torch.equal(run.weights, weights)
    assert run.error() < before
    assert torch.equal(torch.get_rng_state(), generator)


@each_path
def test_a_warm_up_that_ends_unsettled_warns_once_and_keeps_its_settings(path):
    run = Run(path)
    loss = run.loss
    run.loss = lambda: loss() * 1.3**run.steps  # on which no chain can settle

    def warm_up():
        while run.sampler.warming_up:
            run.step()

    with pytest.warns(srnl.SamplerWarning, match=f"stopped at warmup={WARMUP} while") as caught:
        warm_up()
    assert len(caught) == 1
    assert run.steps <= WARMUP
    assert "stopped at" in str(run.sampler.warmup_report)
    assert run.sampler.warmup_report.preconditioner != ("none",)


@each_path
def test_a_closure_and_gradients_that_are_zeroed_in_place_give_the_same_run(path):
    run = Run(path)

    def closure():
        run.sampler.zero_grad(set_to_none=False)
        (loss := run.loss()).backward()
        return loss

    with cut_short():
        for _ in range(WARMUP + 5):
            run.sampler.step(closure)
    assert torch.equal(run.weights, Run(path).advance(WARMUP + 5).weights)


@each_path
def test_a_step_with_no_gradients_does_not_count(path):
    run = Run(path).advance(7)
    run.sampler.zero_grad()
    run.sampler.step()
    assert torch.equal(run.finish().weights, Run(path).finish().weights)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"warmup": 19}, ValueError, "warmup must be .*20"),
        ({"warmup": 50.5}, TypeError, "warmup"),
        ({"lr": 1e-3, "warmup": 100}, ValueError, "bounds the warm-up of lr='auto'"),
        ({"lr": "Auto"}, ValueError, "a number or 'auto'"),
        ({"temperature": 0}, ValueError, "positive temperature"),
        ({"preconditioner": torch.ones(2)}, ValueError, "chooses each group's preconditioner"),
        ({"skew": 0.5}, ValueError, "chooses each group's skew"),
        ({"skew": torch.zeros(2, 2)}, ValueError, "chooses each group's skew"),
    ],
)
def test_bad_arguments_are_refused_and_move_nothing(options, error, message):
    x = torch.full((2,), 5.0, requires_grad=True)
    with pytest.raises(error, match=message):
        srnl.SRNSGLD([x], constraint=srnl.Ball(1.0), **{"lr": "auto"} | options)
    assert x.tolist() == [5.0, 5.0]


def test_auto_is_for_a_whole_langevin_sampler():
    x = torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match="not in a group"):
        srnl.PSGLD([{"params": [x], "lr": "auto"}], 1e-3)
    with pytest.raises(ValueError, match="ReflectedHMC gets its step from tune"):
        srnl.ReflectedHMC([x], "auto")
    with pytest.raises(ValueError, match="chooses each group's lr"):
        srnl.PSGLD([{"params": [x], "lr": 1e-3}], "auto")


@each_path
def test_a_group_that_is_refused_leaves_the_warm_up_alone(path):
    run = Run(path).advance(7)
    for options in ({"lr": 0.1}, {"temperature": 0}, {"scope": "all"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            run.sampler.add_param_group({"params": [torch.zeros(2, requires_grad=True)]} | options)
    assert torch.equal(run.finish().weights, Run(path).finish().weights)


@each_path
@pytest.mark.parametrize("when", [10, WARMUP + 5])
def test_a_late_group_starts_another_warm_up(path, when):
    run, late = Run(path, srnl.ReflectedSGHMC).advance(when), torch.zeros(2, requires_grad=True)
    collector, loss = srnl.SampleCollector(run.model, run.sampler), run.loss
    run.sampler.add_param_group({"params": [("late", late)]})
    run.loss = lambda: loss() + (late - 0.1).square().sum()
    assert run.sampler.warming_up
    end = run.finish().steps
    run.advance(2)
    assert collector.samples.steps == [end + 1, end + 2]
    assert "none" not in run.sampler.warmup_report.preconditioner
    assert late.all()


@each_path
@pytest.mark.parametrize("kind", [srnl.SRNSGLD, exhaustive(srnl.ReflectedSGHMC)])
def test_frozen_and_unused_parameters_stay_put_and_the_unused_are_named(path, kind):
    frozen, unused = nn.Parameter(torch.ones(3), requires_grad=False), nn.Parameter(torch.ones(2))

    def groups(model):
        own = [*model.named_parameters(), ("frozen", frozen)]
        return [{"params": own}, {"params": [("unused", unused)]}]

    run = Run(path, kind, groups=groups)
    with pytest.warns(srnl.SamplerWarning, match="the loss gives parameter 'unused' no gradient"):
        run.advance(WARMUP + 5)
    assert torch.cat([frozen, unused]).tolist() == [1.0] * 5


@each_path
@pytest.mark.parametrize("phase", [0, 1])
def test_a_parameter_that_only_some_batches_use_is_tuned_too(path, phase):
    rare = nn.Parameter(torch.zeros(2))

    def groups(model):
        own = {"params": list(model.named_parameters()), "prior": Normal(0.0, 1.0)}
        return [own, {"params": [("rare", rare)]}]

    run = Run(path, groups=groups)
    loss = run.loss
    run.loss = lambda: loss() + (rare.square().sum() if run.steps % 2 == phase else 0)
    report = run.finish().sampler.warmup_report
    assert "none" not in report.preconditioner
    assert not any("no gradient" in note for note in report.notes)


@each_path
def test_a_group_whose_lr_is_set_to_zero_stays_put(path):
    run = Run(path, groups=lambda model: [{"params": [p]} for p in model.parameters()]).advance(9)
    group = run.sampler.param_groups[0]
    group["lr"], before = 0.0, group["params"][0].clone()
    with unwarned():
        run.finish()
    assert group["lr"] == 0
    assert torch.equal(group["params"][0], before)


@pytest.mark.parametrize(
    "change",
    [
        lambda run: run.model.bias.data.fill_(3.0),
        lambda run: run.sampler.param_groups[0].update(temperature=0.5),
        lambda run: run.sampler.param_groups[0].update(constraint=srnl.Ball(11.0)),
    ],
    ids=["values", "temperature", "set"],
)
def test_a_small_models_warm_up_starts_again_after_an_edit(change):
    run = Run("small").advance(10)
    change(run)
    edited = run.weights
    with pytest.warns(srnl.SamplerWarning, match="changed between two steps"):
        run.step()
    assert torch.equal(run.weights, edited)  # it first measures the noise there
    assert run.finish().steps == WARMUP


@each_path
@pytest.mark.parametrize("trainable", [False, True])
def test_it_starts_again_when_a_parameter_is_frozen_or_thawed(path, trainable):
    run = Run(path, srnl.ReflectedSGHMC)
    param = next(run.model.parameters()).requires_grad_(not trainable)
    run.advance(10)
    before = param.requires_grad_(trainable).clone()
    with pytest.warns(srnl.SamplerWarning, match="changed between two steps"):
        run.step()
    assert run.finish().advance(3).steps <= WARMUP + 3
    assert torch.equal(param, before) != trainable


@each_path
@pytest.mark.parametrize("context", [partial(torch.autocast, "cpu"), torch.inference_mode])
def test_the_mode_in_which_it_steps_changes_nothing(path, context):
    run, usual = (Run(path, srnl.ReflectedSGHMC) for _ in range(2))
    for _ in range(WARMUP + 3):
        run.backward()
        with context(), cut_short():
            run.sampler.step()
    assert torch.equal(run.weights, usual.advance(WARMUP + 3).weights)


def errors_on_an_accelerator(path):
    run = Run(path)
    before, run.loss = run.error(), run.error
    with mock_device() as device:
        run.inputs, run.targets = run.inputs.to(device), run.targets.to(device)
        run.sampler = make_sampler(run.model.to(device).parameters())
        run.sampler.load_state_dict(run.advance(10).sampler.state_dict())
        return before.item(), run.finish().advance(2).error().cpu().item()


@needs_mock
@each_path
@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_warms_up_and_resumes_on_an_accelerator(path):
    before, after = apart(errors_on_an_accelerator, path)  # the mock stays in its process
    assert after < before


@each_path
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_other_dtypes_get_about_the_step_of_float32(path, dtype):
    run, usual = Run(path, dtype=dtype).finish(), Run(path).finish()
    assert run.advance(5).weights.dtype == dtype
    assert 1 / 3 < step_matrix(run).norm() / step_matrix(usual).norm() < 3


@each_path
def test_a_grad_scaler_changes_nothing_and_its_skipped_steps_do_not_count(path):
    run, scaler = Run(path), torch.amp.GradScaler("cpu", init_scale=1024)
    with cut_short():
        for call in range(WARMUP + 2):
            run.sampler.zero_grad()
            scaler.scale(run.loss() * (math.inf if call in (0, 11) else 1)).backward()
            scaler.step(run.sampler)
            scaler.update()
    assert torch.equal(run.weights, Run(path).advance(WARMUP).weights)


def spoil(run):
    run.backward()
    next(run.model.parameters()).grad[0, 0] = math.nan


@each_path
def test_a_first_gradient_that_is_nan_is_refused_with_nothing_changed(path):
    run = Run(path)
    spoil(run)
    with pytest.raises(FloatingPointError, match=r"weight.* NaN or infinite"):
        run.sampler.step()
    assert torch.equal(run.finish().weights, Run(path).finish().weights)


@each_path
@pytest.mark.parametrize("kind", [srnl.ReflectedSGHMC, exhaustive(srnl.SRNSGLD)])
@pytest.mark.parametrize("period", [5, 7, *map(exhaustive, (3, 4, 6, 9, 11, 13))])
def test_gradients_that_are_nan_can_be_skipped(path, kind, period):
    run = Run(path, kind, nonfinite="skip", warmup=3 * WARMUP)
    with unwarned():
        while run.sampler.warming_up:
            spoil(run) if run.steps % period == 0 else run.backward()
            run.sampler.step()
            assert run.weights.isfinite().all()
        run.advance(20)
    assert run.sampler.diagnostics()["skipped"] >= 1
    assert run.error() < Run(path).error()


def test_a_small_model_whose_gradient_stays_nan_gets_an_error():
    run = Run("small", warmup=None).advance(1)

    def go_on():
        while run.sampler.warming_up:
            spoil(run)
            run.sampler.step()

    with pytest.raises(FloatingPointError, match="no step, however short"):
        go_on()
    assert run.weights.isfinite().all()


@pytest.mark.parametrize("kind", [srnl.PSGLD, exhaustive(srnl.ReflectedSGHMC)])
def test_the_first_steps_stay_where_a_steep_loss_has_a_value(kind):
    """An unbounded trial step would take the sd to zero, at which torch raises."""
    data, count = 3 + torch.randn(100), 1e5
    mean, log_sd = (torch.full((8, 1), value, requires_grad=True) for value in (0.0, 10.0))
    sampler = kind([mean, log_sd], "auto", num_data=count, chains=8, seed=0)
    while sampler.warming_up:
        sampler.zero_grad()
        (-Normal(mean, log_sd.exp()).log_prob(data).mean(1).sum()).backward()
        sampler.step()
    sd = data.std(correction=0)
    assert (mean - data.mean()).abs().max() < 5 * sd / count**0.5
    assert (log_sd - sd.log()).abs().max() < 5 / (2 * count) ** 0.5


@each_path
def test_a_start_on_the_wall_leaves_it(path):
    run, box = Run(path), srnl.Box(0)
    for param in run.model.parameters():
        nn.init.zeros_(param)
    run.sampler = make_sampler(run.model.parameters(), constraint=box)
    assert (run.finish().weights > 0).all()


SCHEDULERS = {
    "constant": lambda sampler: lr_scheduler.LambdaLR(sampler, lambda step: 1.0),
    "from zero": lambda sampler: lr_scheduler.LambdaLR(sampler, lambda step: min(step / 5, 1.0)),
    "chained": lambda sampler: lr_scheduler.StepLR(sampler, 2 * WARMUP),
    "cyclical": lambda sampler: srnl.CyclicalSchedule(sampler, 10, peak=2.0),
}


@each_path
@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_scheduler_keeps_lr_and_the_preconditioner_takes_up_the_step(path, name):
    run, usual = Run(path), Run(path).finish()
    run.scheduler = SCHEDULERS[name](run.sampler)
    group = run.sampler.param_groups[0]
    base, factor = group["initial_lr"], 2.0 if name == "cyclical" else 1.0
    run.finish()
    assert (group["initial_lr"], group["lr"]) == (base, factor * base)
    if (path, name) == ("network", "from zero"):  # its own first steps were shorter
        assert 1 / 2 < step_matrix(run).norm() / step_matrix(usual).norm() < 2
    else:
        torch.testing.assert_close(step_matrix(run), step_matrix(usual), rtol=0.05, atol=1e-7)


@each_path
def test_tune_ends_the_warm_up_and_check_bias_waits_for_that(path):
    run = Run(path).advance(10)
    collector, before = srnl.SampleCollector(run.model, run.sampler), run.weights
    with pytest.raises(ValueError, match="has not chosen the step yet"):
        srnl.check_bias(run.sampler, run.error)
    assert torch.equal(run.weights, before)
    with unwarned():
        report = srnl.tune(run.sampler, run.error, max_gradients=100)
    assert not run.sampler.warming_up
    assert run.advance(3).sampler.param_groups[0]["lr"] == report.lr[0]
    assert collector.samples.steps == [11, 12, 13]


@each_path
def test_a_tune_that_fails_leaves_the_warm_up_to_go_on(path):
    run, calls = Run(path).advance(10), iter(range(25))
    with pytest.raises(IndexError):
        srnl.tune(run.sampler, lambda: run.error() * [1][next(calls) // 24])
    assert torch.equal(run.finish().weights, Run(path).finish().weights)
