"""Triton's step in its interpreter: against the tensor path, and when it fails."""

import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import pytest
import torch

from tests.devices import interpreted
from tests.devices.cases import DYNAMICS, LAYOUTS, SETS, cases
from tests.devices.launches import Problem, launches
from torch_srnl.backends import gpu

triton = pytest.importorskip(
    "triton", gpu.LEAST_TRITON, reason="Triton comes with torch's CUDA builds"
)


@pytest.fixture(scope="module")
def interpret():
    """Triton decides whether to interpret as it is imported, so that needs a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with mock.patch.dict(os.environ, TRITON_INTERPRET="1"):
            pool.submit(interpreted.prepare).result()
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def in_turn(every):
    """A third of the plain cases, which still has each pair of layout, set and dynamics.

    Of the tamed cases and those in float32, CI has each set with every second dynamics.
    """
    for case in every:
        layout, region, dynamics = (
            list(kinds).index(each)
            for kinds, each in zip((LAYOUTS, SETS, DYNAMICS), case, strict=False)
        )
        if case != type(case)(*case[:3]):
            in_ci = (region + dynamics + case.waits) % 2 == 0
            yield pytest.param(case, marks=() if in_ci else pytest.mark.exhaustive)
        elif (layout + region + dynamics) % 3 == 0:
            yield case


@pytest.mark.slow
@pytest.mark.parametrize("case", list(in_turn(cases())), ids=str)
def test_a_step_in_the_interpreter(case, interpret):
    interpret(interpreted.compare, case)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["SRNSGLD", "ReflectedSGHMC"])
def test_a_sampler_with_odd_tensors_and_a_bad_chain(sampler, interpret):
    interpret(interpreted.run_sampler, sampler)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dynamics", "spoilt", "named"),
    [
        ("band", "weight decay", "position"),
        ("kinetic", "velocity", "velocity"),
        ("kinetic", "position", "position"),
        ("plain", "flags", "position"),
        ("plain", "drift", "drift"),
        ("plain", "energy", "energy"),
        ("plain", "events", "count of events"),
    ],
)
def test_the_self_check_fails_a_step_that_is_wrong_anywhere(dynamics, spoilt, named, interpret):
    found = interpret(interpreted.check_a_spoilt_step, dynamics, spoilt)
    assert found.startswith(f"its {named} differs from the CPU's")


def checked_problems():
    """Each kind of step at three sizes. CI has the first, for the kinds that differ in code."""
    sizes = itertools.cycle([(25, 3, 5000), (1000, 10, 100), (5000, 60, 250), (3, 500, 5000)])
    dynamics = ("plain", "band", "kinetic", "kinetic and diagonal", "blocks and diagonal")
    for turn, kind in enumerate(itertools.product(("ball", "box", "none"), dynamics)):
        for place, size in enumerate(next(sizes)):
            dtype = torch.float64 if (turn + place) % 3 == 2 else torch.float32
            in_ci = not place and (kind[0] == "ball" or "diagonal" not in kind[1])
            yield pytest.param(*kind, size, dtype, marks=() if in_ci else pytest.mark.exhaustive)
    yield "ball", "kinetic and diagonal", 25, torch.float32  # flights graze the wall here


@pytest.mark.slow
@pytest.mark.parametrize(("region", "dynamics", "size", "dtype"), list(checked_problems()), ids=str)
def test_the_self_check_passes_and_launches_what_will_run(region, dynamics, size, dtype, interpret):
    problem = Problem(region, dynamics, size, dtype)
    fault, launched = interpret(interpreted.check, problem)
    assert fault is None
    assert launched == {
        (function.__name__, str(options)) for function, options in launches(problem)
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("region", "skew", "dtype"),
    [("ball", 5.0, torch.float32), ("box", 3.0, torch.float64), ("ball", 20.0, torch.float64)],
)
def test_a_strong_skew_reaches_across_the_pieces(region, skew, dtype, interpret):
    interpret(interpreted.compare_under_a_strong_skew, region, skew, dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "failing", "nonfinite"),
    [
        ("SRNSGLD", "plan", "raise"),
        ("SRNSGLD", "copy_out", "skip"),
        ("ReflectedSGHMC", "commit", "raise"),
    ],
)
def test_a_launch_that_fails_later_costs_one_warning(sampler, failing, nonfinite, interpret):
    interpret(interpreted.fail_in_the_second_step, sampler, failing, nonfinite)


@pytest.mark.slow
def test_a_warning_that_raises_leaves_no_step_half_written(interpret):
    interpret(interpreted.fail_a_commit_with_warnings_as_errors)


@pytest.mark.slow
def test_each_shape_is_checked_once_and_bad_input_is_not_blamed_on_triton(interpret):
    interpret(interpreted.count_the_checks)
