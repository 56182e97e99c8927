"""The tests' own tools: the tolerances, the broken samplers, and the order of the files."""

import math
from types import SimpleNamespace

import pytest
import torch

import torch_srnl as srnl
from tests import controls
from tests.controls import Tape, explode, with_controls
from tests.durations import longest_first
from tests.support import assert_within_bias, run_gaussian, standard_errors


def with_outliers(draws, value):
    draws[:5], draws[5:10] = value, -value  # their mean is right, and only their scatter shows them
    return draws


SPOILT = {
    "ten chains at a million": explode,
    "one chain at a million": lambda draws: torch.cat([draws[1:], 1e6 + draws[:1]]),
    "chains astray on both sides": lambda draws: with_outliers(draws, 1e6),
    "chains a few sds astray": lambda draws: with_outliers(draws, 4.0),
    "chains at infinity": lambda draws: with_outliers(draws, math.inf),
    "chains at NaN": lambda draws: with_outliers(draws, math.nan),
    "every chain frozen at an exact draw": lambda draws: draws[:, :1].expand_as(draws),
    "a shift of a tenth of an sd": lambda draws: draws + 0.1,
}


def test_exact_draws_pass():
    draws = torch.randn(128, 400, 2)
    assert standard_errors(draws, 0.0).max() < 4
    assert_within_bias(draws, 0.0, 1.0, bias=0.0)


@pytest.mark.parametrize("name", SPOILT)
def test_spoilt_draws_cannot_excuse_themselves(name):
    draws = SPOILT[name](torch.randn(128, 400, 2))
    assert standard_errors(draws, 0.0).min() > 4
    with pytest.raises(AssertionError):
        assert_within_bias(draws, 0.0, 1.0)


def test_draws_that_are_too_wide_fail():
    with pytest.raises(AssertionError):
        assert_within_bias(1.1 * torch.randn(128, 400, 2), 0.0, 1.0)


def walk():
    return run_gaussian(torch.zeros(128, 3), 20, lr=0.01, sampler=srnl.PSGLD, every=1)[0]


def test_a_tape_repeats_a_run_so_that_only_the_explosion_can_fail_a_test():
    tape = Tape()
    with tape.recording():
        draws = walk()
    with tape.replaying():
        assert torch.equal(walk(), draws)
    with tape.replaying(explode):
        assert torch.equal(walk(), explode(draws))


def test_a_long_tape_keeps_every_few_steps(monkeypatch):
    monkeypatch.setattr(controls, "LONGEST_TAPE", 12 * torch.zeros(128, 3).nbytes)
    tape = Tape()
    with tape.recording():
        draws = walk()
    with tape.replaying():
        assert torch.equal(walk(), draws[:, ::2].repeat_interleave(2, 1))


@pytest.mark.parametrize(
    "blind",
    [
        pytest.param(lambda draws: draws.abs().max() < 10, id="to a frozen sampler"),
        pytest.param(lambda draws: draws.median() != 0, id="to an exploded sampler"),
    ],
)
def test_the_controls_expose_a_test_that_is_blind(blind):
    @with_controls
    def check():
        assert blind(walk())

    with pytest.raises(pytest.fail.Exception, match="DID NOT RAISE"):
        check()


def test_files_run_longest_first_by_the_tests_that_were_selected():
    recorded = {"a": {"quick": 1, "slow": 9}, "b": {"quick": 5}}

    def order(*names):
        tests = [SimpleNamespace(nodeid=name, keywords=name.split("::")) for name in names]
        return [test.nodeid for test in longest_first(tests, recorded)]

    assert order("a::z", "b::x", "a::slow") == ["a::z", "a::slow", "b::x"]
    assert order("a::z", "b::x", "new::y") == ["new::y", "b::x", "a::z"]
