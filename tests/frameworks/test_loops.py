"""Accelerate, torch.compile, and a scheduler that also moves the momentum."""

import pytest
import torch
from torch.optim.lr_scheduler import OneCycleLR
from torch.utils.data import DataLoader, TensorDataset

import torch_srnl as srnl
from tests.support import flat, regression


def batches():
    inputs = torch.linspace(-1, 1, 48).view(12, 4)
    return DataLoader(TensorDataset(inputs, inputs.sum(1, keepdim=True)), batch_size=4)


def make_sampler(model):
    return srnl.SRNSGLD(model.parameters(), 1e-3, constraint=srnl.Ball(1.6), num_data=12, seed=0)


def assert_same_draws(first, second, count):
    first, second = srnl.load_samples(first), srnl.load_samples(second)
    assert first.steps == second.steps == list(range(1, count + 1))
    assert all(torch.equal(first[name], second[name]) for name in first)


def test_accelerate(tmp_path):
    accelerate = pytest.importorskip("accelerate")

    def fit(name, epochs, resume=False):
        accelerator, model = accelerate.Accelerator(cpu=True), regression()[0]
        model, sampler, loader = accelerator.prepare(model, make_sampler(model), batches())
        if resume:
            accelerator.load_state(tmp_path / "state")
        with srnl.SampleCollector(model, sampler, directory=tmp_path / name):
            for _ in range(epochs):
                for inputs, targets in loader:
                    sampler.zero_grad()
                    accelerator.backward((model(inputs) - targets).square().mean())
                    sampler.step()
        accelerator.save_state(tmp_path / "state")
        return flat(model)

    whole = fit("whole", 4)
    fit("resumed", 2)
    assert torch.equal(fit("resumed", 2, resume=True), whole)
    assert_same_draws(tmp_path / "whole", tmp_path / "resumed", 12)


@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.ReflectedSGHMC])
@pytest.mark.parametrize("first", ["step", "state_dict"])
def test_a_wrapper_may_swap_the_groups_tensors(kind, first):
    (old, train), new, twin = regression(), regression()[0], regression()[0]
    sampler = kind(old.parameters(), 1e-3, weight_decay=1.0, seed=0)
    sampler.param_groups[0]["params"] = list(new.parameters())
    if first == "step":
        train(sampler, 1, new)
    sampler.load_state_dict(sampler.state_dict())
    train(sampler, 3 - (first == "step"), new)
    assert set(sampler.state) == set(new.parameters())
    train(kind(twin.parameters(), 1e-3, weight_decay=1.0, seed=0), 3, twin)
    assert torch.equal(flat(new), flat(twin))


def test_one_cycle_moves_the_kinetic_samplers_momentum_and_needs_telling_that_others_have_none():
    model, train = regression()
    with pytest.raises(ValueError, match="cycle_momentum"):
        OneCycleLR(make_sampler(model), 1e-3, total_steps=10)
    sampler = srnl.ReflectedSGHMC(model.parameters(), 1.0, weight_decay=1.0, seed=0)
    scheduler = OneCycleLR(sampler, 1e-3, total_steps=10)
    twin = regression()[0]
    by_hand = srnl.ReflectedSGHMC(twin.parameters(), 1.0, weight_decay=1.0, seed=0)
    for _ in range(9):
        by_hand.param_groups[0].update({k: sampler.param_groups[0][k] for k in ("lr", "momentum")})
        train(by_hand, 1, twin)
        train(sampler)
        scheduler.step()
        sampler.load_state_dict(sampler.state_dict())
    assert sampler.param_groups[0]["momentum"] == pytest.approx(0.95)
    assert torch.equal(flat(model), flat(twin))


def test_a_step_inside_torch_compile():
    results = []
    for wrap in (lambda step: step, lambda step: torch.compile(step, backend="eager")):
        model, train = regression()
        wrap(train)(make_sampler(model), 2)
        results.append(flat(model))
    assert torch.equal(*results)
