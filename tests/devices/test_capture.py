"""A step refuses to be captured in a graph, whose replays would all add the same noise."""

import copy
from contextlib import contextmanager
from unittest import mock

import pytest
import torch

import torch_srnl as srnl

SAMPLERS = [srnl.PSGLD, srnl.SRNSGLD, srnl.ReflectedSGHMC, srnl.ReflectedHMC]


@contextmanager
def capturing(answer=lambda: True):
    with mock.patch.multiple(
        torch.cuda, is_available=lambda: True, is_current_stream_capturing=answer
    ):
        yield


def problem(kind, **options):
    x = torch.zeros(3, requires_grad=True)
    sampler = kind([x], 0.01, seed=0, **options)

    def closure():
        sampler.zero_grad()
        (loss := (x - 1).square().sum()).backward()
        return loss

    return x, sampler, mock.Mock(wraps=closure)


@pytest.mark.parametrize("kind", SAMPLERS)
def test_a_refused_step_leaves_no_trace(kind):
    (x, sampler, closure), (y, twin, twins_closure) = problem(kind), problem(kind)
    sampler.step(closure)
    closure.reset_mock()
    with (
        sampler.register_step_pre_hook(hook := mock.Mock()),
        capturing(),
        pytest.raises(RuntimeError, match=f"{kind.__name__}.step.. cannot be captured"),
    ):
        sampler.step(closure)
    assert not closure.called
    assert not hook.called
    sampler.step(closure)
    for _ in range(2):
        twin.step(twins_closure)
    assert torch.equal(x, y)
    assert sampler.diagnostics() == twin.diagnostics()


@pytest.mark.parametrize("backend", ["auto", "tensor", "triton"])
def test_every_back_end_refuses_and_so_does_a_copy(backend):
    _, sampler, _ = problem(srnl.SRNSGLD, backend=backend, nonfinite="skip")
    for each in (sampler, copy.deepcopy(sampler)):
        with capturing(), pytest.raises(RuntimeError, match="cannot be captured"):
            each.step()


@pytest.mark.slow
def test_a_step_that_was_compiled_beforehand_refuses():
    _, sampler, closure = problem(srnl.PSGLD)
    step = torch.compile(sampler.step, backend="eager")
    closure()
    step()
    with capturing(), pytest.raises(RuntimeError, match="cannot be captured"):
        step()
    assert sampler.diagnostics()["steps"] == 1


def test_an_xpu_graph_is_refused():
    _, sampler, closure = problem(srnl.PSGLD)
    answers = {"is_initialized": lambda: True, "is_current_stream_capturing": lambda: True}
    with (
        mock.patch.multiple(torch.xpu, create=True, **answers),
        pytest.raises(RuntimeError, match="cannot be captured"),
    ):
        sampler.step(closure)


@pytest.mark.parametrize("answer", [[False], RuntimeError("CUDA error: initialization error")])
def test_a_gpu_that_is_idle_or_lost_by_a_fork_does_not_stop_a_step(answer):
    x, sampler, closure = problem(srnl.PSGLD)
    closure()
    with capturing(mock.Mock(side_effect=answer)):
        sampler.step()
    assert x.all()
