"""torch's optimizer contract."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.support import flat, regression, unwarned
from torch_srnl import PSGLD, SRNSGLD, Ball, Box, ReflectedSGHMC, SamplerWarning

every_sampler = pytest.mark.parametrize("kind", [PSGLD, SRNSGLD, ReflectedSGHMC])
both_paths = pytest.mark.parametrize("backend", ["auto", "tensor"])


def leaf(*shape, value=0.0, **options):
    return torch.full(shape, value, requires_grad=True, **options)


@both_paths
def test_without_heat_skew_or_set_it_is_sgd(backend):
    (ours, train), (theirs, _) = regression(torch.float64), regression(torch.float64)
    train(
        PSGLD(
            ours.parameters(), 0.01, temperature=0, num_data=4, weight_decay=0.2, backend=backend
        ),
        20,
    )
    train(torch.optim.SGD(theirs.parameters(), 0.04, weight_decay=0.05), 20, theirs)
    torch.testing.assert_close(flat(ours), flat(theirs))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -1.0}, "lr must be at least 0, got -1"),
        ({"lr": math.nan}, "lr must be finite"),
        ({"temperature": -1}, "temperature"),
        ({"num_data": 0}, "num_data"),
        ({"weight_decay": -1}, "weight_decay"),
        ({"boundary": "reflect"}, "boundary must be one of"),
        ({"scope": "layer"}, "scope must be one of"),
        ({"nonfinite": "ignore"}, "nonfinite must be one of"),
        ({"skew": torch.ones(3, 3)}, "antisymmetric"),
        ({"constraint": Box([0, 0], 1)}, "does not fit vectors of size 3"),
    ],
)
def test_options_are_checked_wherever_they_are_set(options, message):
    with pytest.raises(ValueError, match=message):
        SRNSGLD([leaf(3)], **{"lr": 0.1} | options)
    with pytest.raises(ValueError, match=message):
        SRNSGLD([{"params": [leaf(3)]} | options], 0.1)
    sampler = SRNSGLD([x := leaf(3)], 0.1)
    with pytest.raises(ValueError, match=message):
        sampler.add_param_group({"params": [leaf(3)]} | options)
    assert len(sampler.param_groups) == len(sampler.state) == 1
    x.grad = torch.ones(3)
    sampler.param_groups[0].update(options)
    with pytest.raises(ValueError, match=message):
        sampler.step()
    assert not x.any()


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("constraints", "did you mean 'constraint'"),
        ("Temperature", "did you mean 'temperature'"),
        ("weight_deacy", "did you mean 'weight_decay'"),
        ("skew", "PSGLD has no option 'skew'"),
        ("seed", "whole sampler"),
        ("chains", "whole sampler"),
        ("bounds", "did you mean 'constraint'"),
    ],
)
def test_keys_that_would_be_ignored_are_refused(key, message):
    with pytest.raises(ValueError, match=message):
        PSGLD([{"params": [leaf(3)], key: 3}], 0.1)


def test_other_keys_are_kept_and_the_callers_dict_is_not_touched():
    group = {"params": [leaf(3)], "name": "head", "initial_lr": 0.1, "layer_depth": 3}
    sampler = PSGLD([group], 0.1)
    assert set(group) == {"params", "name", "initial_lr", "layer_depth"}
    assert sampler.param_groups[0]["name"] == "head"


def test_parameters_that_do_not_fit():
    with pytest.raises(ValueError, match=r"chains=4.*'bias' has shape \(3,\)"):
        PSGLD([("bias", leaf(3))], 0.1, chains=4)
    with pytest.raises(TypeError, match="dense real tensor"):
        PSGLD([leaf(3, dtype=torch.complex64)], 0.1)
    with pytest.raises(ValueError, match="share a device and a dtype"):
        PSGLD([leaf(3), leaf(3, dtype=torch.float64)], 0.1, constraint=Ball(1))


def test_a_start_outside_is_moved_in_with_one_warning():
    a, b, c = leaf(3, value=5.0), leaf(3, value=5.0), leaf(2, value=-1.0)
    with pytest.raises(ValueError, match="does not fit"):
        PSGLD([{"params": [a]}, {"params": [c]}], 0.1, constraint=Box([0, 0, 0], 1))
    assert a.min() == 5
    with pytest.warns(SamplerWarning, match="start outside") as caught:
        sampler = PSGLD([{"params": [a]}, {"params": [b]}], 0.1, constraint=Ball(1.0))
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(SamplerWarning, match="group 2"):
        sampler.add_param_group({"params": c, "constraint": Box(0, 1)})
    assert Ball(1.0).contains(torch.stack([a, b])).all()
    assert 0 < c.min() <= c.max() < 0.5


@pytest.mark.parametrize(
    ("scope", "lengths"),
    [("group", [15**-0.5] * 2), ("tensor", [12**-0.5, 3**-0.5]), ("row", [0.5, 1])],
)
def test_the_vector_of_each_scope(scope, lengths):
    params = [leaf(2, 3, 4, value=2.0), leaf(2, 3, value=2.0)]
    with unwarned():
        sampler = PSGLD(params, 1.0, constraint=Ball(1.0), scope=scope, chains=2, temperature=0)
    for param in params:
        param.grad = -torch.ones_like(param)
    sampler.step()  # to the wall
    for param, length in zip(params, lengths, strict=True):
        torch.testing.assert_close(param, torch.full_like(param, length))


@both_paths
def test_the_band_crosses_tensors_but_not_chains(backend):
    a, b = leaf(2, 2), leaf(2, 1)
    a.grad, b.grad = torch.zeros(2, 2), torch.tensor([[1.0], [0.0]])
    SRNSGLD([a, b], 1.0, skew=2.0, temperature=0, chains=2, backend=backend).step()
    assert (a.tolist(), b.tolist()) == ([[0, -2], [0, 0]], [[-1], [0]])


@every_sampler
def test_seeds(kind):
    def run(seed, global_seed):
        model, train = regression()
        torch.manual_seed(global_seed)
        sampler = kind(model.parameters(), 1e-3, weight_decay=1.0, seed=seed)
        before = torch.get_rng_state()
        train(sampler, 3)
        assert torch.equal(before, torch.get_rng_state())
        return flat(model)

    assert torch.equal(run(1, 1), run(1, 2))
    assert torch.equal(run(None, 1), run(None, 1))
    assert not torch.equal(run(None, 1), run(None, 2))
    assert not torch.equal(run(1, 1), run(np.int64(1 + 2**32), 1))


@every_sampler
def test_the_closure_runs_once_first_with_gradients_and_hooks_fire_once(kind):
    class Own(kind):
        def step(self, closure=None):
            return super().step(closure)

    kind([leaf(1)], 0.1)
    x, calls = leaf(3, value=1.0), []
    sampler = Own([x], 0.1)
    sampler.register_step_pre_hook(lambda *_: calls.append("before"))
    sampler.register_step_post_hook(lambda *_: calls.append("after"))

    def closure():
        calls.append("closure")
        (loss := x.sum()).backward()
        return loss

    with torch.no_grad():
        assert sampler.step(closure) == 3
    assert calls == ["before", "closure", "after"]
    assert x.grad.tolist() == [1, 1, 1]


def test_global_hooks_and_the_profiler_see_a_step():
    from torch.optim.optimizer import register_optimizer_step_post_hook

    sampler, calls = PSGLD([leaf(1)], 0.1), []
    with register_optimizer_step_post_hook(lambda *_: calls.append(1)):
        sampler.step()
    with torch.autograd.profiler.profile() as trace:
        sampler.step()
    assert calls == [1]
    assert any("PSGLD.step" in event.name for event in trace.function_events)


@every_sampler
def test_a_zero_lr_changes_nothing_not_even_the_noise_to_come(kind):
    results = []
    for pause in (False, True):
        model, train = regression()
        sampler = kind(model.parameters(), 0.0, seed=0, constraint=Ball(3.0))
        train(sampler, 2 * pause)
        sampler.param_groups[0]["lr"] = 1e-3
        train(sampler, 2)
        results.append(flat(model))
    assert torch.equal(*results)


@pytest.mark.parametrize("lr", [1e-2, torch.tensor(1e-2)])
@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: torch.optim.lr_scheduler.CosineAnnealingLR(o, 3),
        lambda o: torch.optim.lr_scheduler.OneCycleLR(o, 0.02, total_steps=9, cycle_momentum=False),
        lambda o: torch.optim.swa_utils.SWALR(o, 1e-3),
    ],
)
def test_schedulers(lr, schedule):
    results = []
    for make in (lambda p, lr: PSGLD(p, lr, temperature=0), torch.optim.SGD):
        model, train = regression()
        optimizer = make(model.parameters(), copy.copy(lr) if isinstance(lr, float) else lr.clone())
        scheduler = schedule(optimizer)
        for _ in range(6):
            train(optimizer)
            scheduler.step()
        optimizer.load_state_dict(optimizer.state_dict())
        results.append(flat(model))
    torch.testing.assert_close(*results)


def test_autocast_and_a_grad_scaler_that_skips():
    model, _ = regression()
    sampler, scaler = (
        SRNSGLD(model.parameters(), 1e-3, constraint=Ball(3.0)),
        torch.amp.GradScaler("cpu"),
    )
    collector = srnl.SampleCollector(model, sampler)
    for factor in (1.0, math.inf, 1.0):
        sampler.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            loss = factor * model(torch.ones(2, 4)).square().mean()
        scaler.scale(loss).backward()
        scaler.step(sampler)
        scaler.update()
    assert len(collector) == 2
    assert collector.samples["0.weight"].diff(dim=1).abs().max() < 0.3


@both_paths
def test_missing_gradients_and_frozen_parameters(backend):
    def moved(constraint, stepped=True):
        used, unused, frozen = (
            leaf(2),
            leaf(2),
            nn.Parameter(torch.full((2,), 9.0), requires_grad=False),
        )
        sampler = SRNSGLD([used, unused, frozen], 1e-3, constraint=constraint, backend=backend)
        used.grad = torch.ones(2) if stepped else None
        sampler.step()
        return bool(used.any()), bool(unused.any()), bool((frozen != 9).any())

    assert moved(None) == (True, False, False)
    assert moved(Ball(1.0)) == (True, True, False)
    assert moved(Ball(1.0), stepped=False) == (False, False, False)


@both_paths
def test_sparse_gradients_and_odd_layouts_give_the_same_step(backend):
    def step(change_value=lambda t: t, change_gradient=lambda t: t):
        torch.manual_seed(0)
        x = change_value(torch.randn(2, 3, 4, 5) / 20).requires_grad_()
        x.grad, strides = change_gradient(torch.randn(2, 3, 4, 5)), x.stride()
        SRNSGLD([x], 1e-3, constraint=Ball(0.65), seed=0, backend=backend).step()
        assert x.stride() == strides
        return x

    def channels_last(tensor):
        return tensor.to(memory_format=torch.channels_last)

    assert torch.equal(step(), step(channels_last, channels_last))
    assert torch.equal(step(), step(lambda t: t.repeat_interleave(2, -1)[..., ::2]))
    assert torch.equal(step(), step(change_gradient=torch.Tensor.to_sparse))


@every_sampler
def test_a_model_that_changes_under_the_sampler(kind):
    model, train = regression()
    sampler = kind(model.parameters(), 1e-3, constraint=Ball(3.0))
    train(sampler)
    nn.utils.vector_to_parameters(torch.zeros(19), model.parameters())
    train(sampler)
    assert 0 < flat(model).abs().max() < 0.3
    model.double()
    sampler.param_groups[0]["constraint"] = Box(-0.5, 0.5)
    model(torch.ones(4, dtype=torch.float64)).backward()
    before = flat(model)
    sampler.step()
    assert 0 < (flat(model) - before).abs().max() < 0.3


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@both_paths
def test_half_precision_keeps_noise_that_would_round_away(dtype, backend):
    x = leaf(20_000, value=1.0, dtype=dtype)
    sampler, x.grad = PSGLD([x], 1e-6, backend=backend), torch.zeros_like(x)
    for _ in range(500):
        sampler.step()
    assert x.double().var().item() == pytest.approx(1e-3, rel=4 * math.sqrt(2 / len(x)))
    x.data.fill_(5.0)  # the master weights yield to an outside change
    sampler.step()
    assert (x - 5).abs().max() < 0.1


@every_sampler
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_gradient_raises_by_name_with_nothing_changed(kind, bad):
    a, b = leaf(3), leaf(3)
    sampler = kind([{"params": [("a", a)]}, {"params": [("b", b)]}], 1e-3, constraint=Ball(1.0))
    a.grad, b.grad = torch.ones(3), torch.tensor([0, bad, 0])
    with pytest.raises(FloatingPointError, match="gradient of parameter 'b'"):
        sampler.step()
    assert not torch.cat([a, b]).any()
    assert sampler.diagnostics()["steps"] == 0


@pytest.mark.parametrize("options", [{}, {"backend": "tensor"}, {"skew": 0.0}])
@pytest.mark.parametrize("constraint", [None, Ball(0.01), Box(-0.01, 0.01)])
@pytest.mark.parametrize("size", [4, 50_000])
def test_skipping_leaves_only_that_chain_where_it_is(options, constraint, size):
    results = []
    for bad in (1.0, math.nan):
        a, b = leaf(3, size), leaf(3, 2)
        groups = [{"params": [a]}, {"params": [b]}]
        sampler = SRNSGLD(
            groups, 1e-4, constraint=constraint, chains=3, seed=0, nonfinite="skip", **options
        )
        a.grad, b.grad = torch.ones_like(a), torch.ones_like(b)
        a.grad[1, 0] = bad
        with unwarned():
            sampler.step()
        results.append(torch.cat([a, b], 1))
    assert not results[1][1].any()
    assert torch.equal(results[0][::2], results[1][::2])
    assert sampler.diagnostics()["skipped"] == 1


@pytest.mark.parametrize(
    ("lr", "constraint", "stiffness", "message"),
    [
        (1.0, Ball(1.0), 1.0, "too large for the set.*Lower lr to"),
        (1e-2, Box(-1, 1), 1e4, "too large for the gradient.*num_data"),
        (1e-2, None, 210.0, "too large for the gradient.*not falling"),
        (1e-2, None, 300.0, "moves have diverged.*Lower lr"),
    ],
)
def test_a_step_far_too_large_gets_one_warning(lr, constraint, stiffness, message):
    x = leaf(3, value=0.5 if constraint else 5.0)
    sampler = PSGLD([x], lr, constraint=constraint)

    def run():
        for _ in range(30):
            x.grad = stiffness * x.detach()
            sampler.step()

    with pytest.warns(SamplerWarning, match=message) as caught:
        run()
    assert len(caught) == 1


def test_a_distant_start_is_not_warned_of():
    x = leaf(3, value=1000.0)
    sampler = PSGLD([x], 0.05)
    for _ in range(200):
        x.grad = x.detach().clone()
        sampler.step()
    assert x.abs().max() < 5
