"""What `test_triton.py` runs in a process that has Triton's interpreter switched on."""

import dataclasses
import functools
import itertools
import warnings
from unittest import mock

import pytest
import torch

import torch_srnl as srnl
from tests.devices.cases import assert_agrees_with_the_kernel
from tests.devices.launches import Problem, recording
from tests.support import unwarned
from torch_srnl.backends import gpu


def prepare():
    """Spare the interpreter the work that takes most of its time and changes no result.

    It patches Triton's language again at every call of a function, builds a table of dtypes at
    every cast, and works out checks for overflow that it then ignores.
    """
    from triton.runtime import interpreter
    from triton.runtime.interpreter import InterpretedFunction

    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
    numpy_dtype = functools.cache(interpreter._get_np_dtype)
    interpreter._get_np_dtype = lambda kind: numpy_dtype(
        kind.scalar if not kind.scalar.is_ptr() else interpreter.tl.uint64
    )
    call, patched = InterpretedFunction.__call__, set()

    def quick_call(function, *arguments, **options):
        if function.fn.__module__ in patched:
            return function.rewrite()(*arguments, **options)
        patched.add(function.fn.__module__)
        return call(function, *arguments, **options)

    def quick_run(function, *arguments, **options):
        patched.clear()
        return run(function, *arguments, **options)

    run = InterpretedFunction.run
    InterpretedFunction.__call__, InterpretedFunction.run = quick_call, quick_run
    warnings.simplefilter("ignore", RuntimeWarning)  # numpy's, about lanes that are masked out
    warnings.simplefilter("error", srnl.SamplerWarning)


def unchecked():
    """Skip the self-check, where it is not what is tested."""
    return mock.patch("torch_srnl.backends.gpu.self_check.disagreement", return_value=None)


def flat_draws(noise, packing):
    like = torch.zeros(packing.count, sum(packing.widths), dtype=packing.like.dtype)
    return noise.normal(like), noise.exponential(like, like.shape[1])


def compare(case):
    """One program takes all the pieces, as the interpreter's time goes by programs.

    The other tests here launch the programs that a GPU would.
    """
    from triton import next_power_of_2

    from torch_srnl.backends.gpu import backend, layout

    def cut(*arguments):
        usual = layout.cut(*arguments)
        return usual._replace(rows=next_power_of_2(len(usual.pieces)))

    with mock.patch.object(backend, "cut", cut):
        assert_agrees_with_the_kernel(case, backend.TritonStep, flat_draws, 2e-5)


def run_sampler(name):
    """Transposed and half-precision tensors, and one chain whose gradient is NaN."""
    results = []
    for backend in ("triton", "tensor"):
        torch.manual_seed(0)
        params = [0.1 * torch.randn(3, 5, 4).mT, 0.1 * torch.randn(3, 60).bfloat16()]
        options = {"constraint": srnl.Ball(1.0), "chains": 3, "seed": 0, "nonfinite": "skip"}
        with unwarned():
            sampler = getattr(srnl, name)(
                [p.requires_grad_() for p in params], 1e-3, backend=backend, **options
            )
            start = params[0].detach().clone()
            for _ in range(2):
                for param in params:
                    param.grad = -torch.randn_like(param).abs() * param.detach().sign()
                params[0].grad[1, 0, 0] = torch.nan
                sampler.step()
        assert not any(gpu._faults.values())
        assert (params[0] == start).flatten(1).all(1).tolist() == [False, True, False]
        results.append((params[0], sampler.state[params[1]]["master"], sampler.diagnostics()))
    torch.testing.assert_close(*results, atol=1e-4, rtol=0)


def compare_under_a_strong_skew(region, skew, dtype):
    """The windows are at their longest, and the halos take up much of them."""
    results = []
    for backend in ("triton", "tensor"):
        torch.manual_seed(0)
        constraint = srnl.Ball(3.0) if region == "ball" else srnl.Box(-0.1, 0.1)
        x = (0.999 * constraint.project(0.1 * torch.randn(4200, dtype=dtype))).requires_grad_()
        x.grad = torch.randn_like(x)
        options = {"constraint": constraint, "skew": skew, "seed": 0, "backend": backend}
        sampler = srnl.SRNSGLD([x], 1e-5, **options)
        with unchecked():
            sampler.step()
        assert sampler.diagnostics()["wall_contacts"] == 1
        results.append(x)
    torch.testing.assert_close(*results, atol=2e-6, rtol=0)


def check(problem):
    """The self-check's verdict, and the binaries that it launched."""
    from torch_srnl.backends.gpu import self_check

    with (
        recording(launch=True) as launched,
        mock.patch.object(self_check, "_difference", wraps=self_check._difference) as compared,
    ):
        fault = self_check.disagreement(problem.kernel(), problem.like)
    contacts = compared.call_args.args[-1].events[1:, 0]
    assert problem.region == "none" or contacts.any(), "no moving chain has met the wall"
    return fault, {(function.__name__, str(options)) for function, options in launched}


def check_a_spoilt_step(dynamics, spoilt):
    from torch_srnl.backends.gpu import tables
    from torch_srnl.backends.gpu.backend import TritonStep

    class Spoilt(TritonStep):
        def propose(self, kernel, state, gradients, noise):
            self.state = state
            return super().propose(kernel, state, gradients, noise)

        def _upload(self):
            if spoilt == "weight decay":
                self._numbers[tables.ON_POSITION] = 0
            super()._upload()

        def commit(self, moving=None):
            counts = super().commit(None if spoilt == "flags" else moving)
            if spoilt in ("position", "velocity"):
                getattr(self.state, spoilt)[-1][-1, -1] = torch.nan
            elif spoilt == "events":
                self.events().logical_not_()
            elif spoilt in ("drift", "energy"):
                (self.squared_drifts() if spoilt == "drift" else self.force_energies()).mul_(1.01)
            return counts

    with mock.patch("torch_srnl.backends.gpu.self_check.TritonStep", Spoilt):
        return check(Problem("box", dynamics, 100))[0]


class Run:
    """Two groups, and so two commits a step. With ``"skip"``, one chain's gradient is NaN."""

    def __init__(self, sampler, backend, nonfinite="raise"):
        self.params = [torch.zeros(3, size, requires_grad=True) for size in (5, 6)]
        for param in self.params:
            param.grad = torch.ones_like(param)
        self.params[1].grad[1, 0] = torch.nan if nonfinite == "skip" else 0.0
        options = {"chains": 3, "seed": 0, "backend": backend, "nonfinite": nonfinite}
        groups = [{"params": [param]} for param in self.params]
        self.sampler = getattr(srnl, sampler)(
            groups, 1e-3, constraint=srnl.Box(-0.1, 0.1), **options
        )

    def step(self, times=1):
        with warnings.catch_warnings(), unchecked():
            warnings.filterwarnings("ignore", ".*skipped")
            for _ in range(times):
                self.sampler.step()
        return self

    def assert_equals(self, other):
        ours, theirs = (
            (run.params, run.sampler.state_dict()["state"], run.sampler.diagnostics())
            for run in (self, other)
        )
        torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=0)


def refusing(failing, allowed=0):
    """Make the launches of one kernel fail, after so many have gone through."""
    from triton.runtime.errors import OutOfResources

    from torch_srnl.backends.gpu.backend import TritonStep

    launch, seen = TritonStep._launch, itertools.count()

    def refuse(step, function, *arguments, **options):
        name = "commit" if options.get("COMMIT") else function.__name__
        if name == failing and next(seen) >= allowed:
            raise OutOfResources(2048, 1024, "threads")
        launch(step, function, *arguments, **options)

    return mock.patch.object(TritonStep, "_launch", refuse)


@mock.patch.dict(gpu._faults)
def fail_in_the_second_step(sampler, failing, nonfinite):
    run = Run(sampler, "triton", nonfinite).step()
    with refusing(failing), pytest.warns(srnl.SamplerWarning, match="to launch.*threads") as caught:
        run.step()
    assert [each.category for each in caught].count(srnl.SamplerWarning) == 1
    with recording() as launched:
        run.step()
        Run(sampler, "triton", nonfinite).step()
    assert not launched
    run.assert_equals(Run(sampler, "tensor", nonfinite).step(3))


@mock.patch.dict(gpu._faults)
def fail_a_commit_with_warnings_as_errors():
    run, reference = (Run("SRNSGLD", backend).step() for backend in ("triton", "tensor"))
    with refusing("copy_out", allowed=1):
        run.step().assert_equals(reference.step())
    with pytest.raises(srnl.SamplerWarning, match="failed to launch"):
        run.step()
    run.assert_equals(reference)
    run.step().assert_equals(reference.step())


@mock.patch.dict(gpu._faults, clear=True)
def count_the_checks():
    def step(x):
        x.requires_grad_().grad = torch.ones(len(x))
        srnl.PSGLD([x], 1e-3, backend="triton").step()

    with unchecked() as checks:
        for size in (5, 6, 100, 5):
            step(torch.zeros(size))
        with pytest.raises(ValueError, match="share their memory"):
            step(torch.zeros(1).expand(5))
    assert [call.args[1].shape[-1] for call in checks.call_args_list] == [5, 100]
    assert not any(gpu._faults.values())
