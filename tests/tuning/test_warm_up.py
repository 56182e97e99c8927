"""The warm-up's loop, driven a step at a time with no optimizer."""

import pytest
import torch

import torch_srnl as srnl
from tests.controls import explode
from tests.support import assert_within_bias, rejection_sample
from torch_srnl.kernels import Geometry, Kinetic, Overdamped, Rates
from torch_srnl.kernels.hamiltonian import Hamiltonian, Leapfrog
from torch_srnl.noise import BEFORE_THE_START, Stream
from torch_srnl.target import target_of
from torch_srnl.tuning import Schedule, Slot, TuningOptions, WarmUp

MEAN, SD = torch.tensor([0.01, 300.0]), torch.tensor([0.02, 10.0])
WALL = srnl.Box(0)


def warm_up_of(kind, chains, seed=0, may_probe=True):
    """A warm-up from a distant start, the kernel's slot, and a record of the loss's calls."""
    calls = []

    def loss(x):
        calls.append(None)
        return ((x - MEAN) / SD).square().sum(-1) / 2

    target, start = target_of(loss, {"x": torch.ones(chains, 2)}, {"x": WALL})
    slot = Slot(kind(Geometry(start, WALL), Rates(1.0)))
    options, stream = TuningOptions(), Stream.of(seed)
    schedule = Schedule(target, [slot], options, start, stream, may_probe=may_probe)
    return WarmUp(schedule), slot, calls


def finish(warm_up):
    while not warm_up.is_finished:
        warm_up.advance()
    [setting] = warm_up.conclude()
    return setting


@pytest.mark.parametrize("kind", [Overdamped, Kinetic, Leapfrog])
def test_any_kernel_samples_the_law_with_the_settings_that_it_is_given(kind):
    warm_up, slot, _ = warm_up_of(kind, 64)
    setting, schedule = finish(warm_up), warm_up.plan
    assert list(schedule.findings.faults()) == []
    target, start = schedule.target, schedule.position[:1].repeat(2000, 1)
    kernel = slot.with_setting(target.parts[0], setting)
    if kind is Leapfrog:
        kernel = Hamiltonian(target.segments, [kernel], schedule.findings.leapfrog_steps)
    stream = Stream.of(1)
    state = kernel.init(start, stream.at(BEFORE_THE_START))
    for step in range(20 if kind is Leapfrog else 150):
        state, _ = kernel.step(state, target, stream.at(step))
    exact = rejection_sample(WALL.contains, 100_000, MEAN.tolist(), SD.tolist())
    law = exact.mean(0), exact.std(0), 0 if kind is Leapfrog else 0.05
    draws = state.position[:, None]
    assert_within_bias(draws, *law)
    for broken in (start[:, None], explode(draws)):
        with pytest.raises(AssertionError):
            assert_within_bias(broken, *law)


@pytest.mark.parametrize("kind", [Overdamped, Leapfrog])
def test_evaluations_can_be_handed_in(kind):
    """A trajectory takes its own gradients, so only a Langevin kernel needs no others."""
    expected = finish(warm_up_of(kind, 16, may_probe=False)[0])
    (warm_up, _, calls), steps = warm_up_of(kind, 16, may_probe=False), 0
    while not warm_up.is_finished:
        warm_up.advance(warm_up.plan.target(warm_up.window.position))
        steps += 1
    [found] = warm_up.conclude()
    assert (len(calls) == steps) == (kind is Overdamped)
    assert found.step == expected.step
    assert torch.equal(found.preconditioner, expected.preconditioner)


def test_a_warm_up_that_has_not_begun_has_no_settings():
    warm_up, _, calls = warm_up_of(Overdamped, 4)
    assert (warm_up.conclude(), calls) == (None, [])
