"""`tune` stops at its limits with a sampler that works, and otherwise never goes by the clock."""

import itertools
import re
from types import SimpleNamespace

import pytest
import torch

import torch_srnl as srnl
from tests.support import assert_within_bias, exhaustive, slow, unwarned
from tests.tuning.problems import sampler_of
from tests.tuning.test_tune import draw
from torch_srnl.optim import budget

SETS = {"rate": srnl.Box(0), "disk": srnl.Ball(1.0)}


def problem(kind, chains=4, seed=0):
    """A density that vanishes at one wall and presses on another, and a record of its calls."""
    named, calls = {"rate": torch.ones(chains, 1), "disk": torch.zeros(chains, 2)}, []

    def loss(rate, disk):
        calls.append(None)
        return (rate / 10 - 4 * rate.log())[:, 0] + (disk - 1).square().sum(-1)

    return *sampler_of(kind, loss, SETS, seed, **named), named, calls


def stop_at(kind, limit, recwarn):
    """Check a warm-up with this limit, and return what it was waiting for, if it was stopped."""
    sampler, closure, named, calls = problem(kind)
    recwarn.clear()
    report = srnl.tune(sampler, closure, max_gradients=limit, steps=8)
    assert len(calls) == report.gradients <= limit
    said = [str(each.message) for each in recwarn]
    stop = re.search(f"stopped at max_gradients={limit} while (.+?)\\. The ", " ".join(said))
    assert stop is None or len(calls) == limit
    with unwarned():
        for _ in range(4):
            sampler.step(closure)
    counts = sampler.diagnostics()
    assert (counts["steps"], counts["divergences"], counts.get("accepted", 1) > 0) == (4, 0, True)
    assert all(SETS[name].contains(x).all() for name, x in named.items()), limit
    assert named["rate"].max() < 500, limit  # its law has a mean of 50 and an sd of 22
    return stop and stop[1]


@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.ReflectedSGHMC, slow(srnl.ReflectedHMC)])
@pytest.mark.parametrize("growth", [1.6, exhaustive(1.0)])
def test_a_stop_at_any_budget_is_warned_of_and_leaves_a_usable_sampler(kind, growth, recwarn):
    limit, waits = 20, []
    while wait := stop_at(kind, limit, recwarn):
        waits.append(wait)
        limit = max(int(growth * limit), limit + 1 + limit // 100)
    assert waits[0] == "the chains had not reached the bulk"
    assert len(set(waits)) > 1


@pytest.mark.parametrize("kind", [srnl.SRNSGLD, slow(srnl.ReflectedHMC)])
def test_a_second_call_goes_on_from_a_stop(kind):
    sampler, closure, named, _ = problem(kind, chains=128)
    with pytest.warns(srnl.SamplerWarning, match="stopped at max_gradients=40 ") as caught:
        report = srnl.tune(sampler, closure, max_gradients=40)
    assert len(caught) == 1
    assert "stopped at max_gradients=40 " in str(report)
    srnl.tune(sampler, closure)
    steps = 100 if kind is srnl.ReflectedHMC else 400
    assert_within_bias(draw(sampler, closure, named["rate"], steps), 50.0, 500**0.5)


def test_a_scale_that_had_not_settled_is_named(recwarn):
    def loss(narrow, wide):
        return narrow[:, 0] ** 2 + 0 * wide[:, 0]

    named = {"narrow": torch.zeros(8, 1), "wide": torch.zeros(8, 1)}
    srnl.tune(*sampler_of(srnl.PSGLD, loss, **named), max_gradients=2000)
    [message] = [str(each.message) for each in recwarn]
    assert "'wide'" in message
    assert "'narrow'" not in message


def set_clock(monkeypatch, clock):
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=clock))


@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.ReflectedHMC])
def test_it_stops_at_the_first_gradient_after_max_seconds(kind, monkeypatch):
    sampler, closure, _, calls = problem(kind)
    set_clock(monkeypatch, lambda: 1000 + len(calls) / 2)
    with pytest.warns(srnl.SamplerWarning, match="stopped at max_seconds=30 while"):
        assert srnl.tune(sampler, closure, max_seconds=30).gradients == 61


@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.ReflectedSGHMC, srnl.ReflectedHMC])
def test_the_seed_alone_decides_the_settings(kind, monkeypatch):
    def tuned(seed, tick):
        set_clock(monkeypatch, itertools.count(0, tick).__next__)
        sampler, closure, named, _ = problem(kind, 16, seed)
        report = srnl.tune(sampler, closure, max_seconds=1e9)
        torch.rand(3)  # torch's own generator is in another state for the next call
        return report, sampler.param_groups[0]["preconditioner"].tolist(), named["disk"].tolist()

    first = tuned(0, 1e-6)
    assert first == tuned(0, 10.0)
    assert first[1] != tuned(1, 1e-6)[1]


@pytest.mark.parametrize("limit", [{"max_gradients": 3}, {"max_seconds": 0}])
def test_a_limit_that_leaves_no_room_is_refused(limit):
    sampler, closure, _, calls = problem(srnl.PSGLD)
    with pytest.raises(ValueError, match=next(iter(limit))):
        srnl.tune(sampler, closure, **limit)
    assert calls == []


def test_settings_that_were_found_outlast_a_later_change_of_variables(recwarn):
    found = []
    for limit in range(21, 60, 4):
        x = torch.full((4, 3), 2.0)
        pair = sampler_of(srnl.PSGLD, lambda x: (x + x.log() / 2).sum(-1), srnl.Box(0), x=x)
        found.append(srnl.tune(*pair, steps=8, max_gradients=limit).preconditioner != ("none",))
        assert ("best settings so far" in str(recwarn.pop().message)) == found[-1]
    assert found[-1]
    assert found == sorted(found)
