"""Triton's step: in its interpreter against the tensor path, and through its compiler."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import pytest
import torch

import torch_srnl as srnl
from tests.devices import interpreted
from tests.devices.cases import DYNAMICS, LAYOUTS, SETS, cases
from torch_srnl.backends import StoredState, gpu
from torch_srnl.core.compiler import CannotCompileError
from torch_srnl.core.packing import Packing
from torch_srnl.core.tensors import never_waiting
from torch_srnl.kernels import Geometry, Overdamped, Rates
from torch_srnl.noise import Stream

triton = pytest.importorskip("triton", "3.4", reason="Triton comes with torch's CUDA builds")

pytestmark = pytest.mark.xdist_group("triton")


@pytest.fixture(scope="module")
def interpret():
    """Triton decides whether to interpret as it is imported, so that needs a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with mock.patch.dict(os.environ, TRITON_INTERPRET="1"):
            pool.submit(int).result()
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def in_turn(every):
    """A third of the cases, which still has each pair of layout, set and dynamics."""
    for case in every:
        place = sum(
            list(kinds).index(each)
            for kinds, each in zip((LAYOUTS, SETS, DYNAMICS), case, strict=False)
        )
        if place % 3 == 0 or case[3:] != type(case)(*case[:3])[3:]:
            yield case


@pytest.mark.slow
@pytest.mark.parametrize("case", list(in_turn(cases())), ids=str)
def test_a_step_in_the_interpreter(case, interpret):
    interpret(interpreted.compare, case)


@pytest.mark.parametrize("sampler", ["SRNSGLD", "ReflectedSGHMC"])
def test_a_sampler_with_odd_tensors_and_a_bad_chain(sampler, interpret):
    interpret(interpreted.run_sampler, sampler)


def test_the_self_check_passes_a_sound_kernel_and_fails_a_wrong_one(interpret):
    sound, wrong = interpret(interpreted.self_checks)
    assert sound is None
    assert "differs from the CPU's" in wrong


def test_a_failed_self_check_warns_once(monkeypatch):
    monkeypatch.setattr(gpu, "_faults", {})
    packing = Packing(2, [5], torch.float32, torch.device("meta"))  # where no kernel can run
    kernel = Overdamped(Geometry(packing.like), Rates(0.1))
    with (
        pytest.warns(srnl.SamplerWarning, match="failed its check"),
        pytest.raises(CannotCompileError),
    ):
        gpu.triton_step(kernel, packing)
    with pytest.raises(CannotCompileError):
        gpu.triton_step(kernel, packing)


def launches_of(region, dynamics, dtype):
    from torch_srnl.backends.gpu.backend import TritonStep

    packing, (kind, skew, diagonal) = LAYOUTS["long"](dtype), DYNAMICS[dynamics]
    size, found = packing.like.shape[-1], {}
    preconditioner = torch.linspace(1, 2, size) if diagonal else None
    kernel = kind(Geometry(packing.like, SETS[region](size), skew, preconditioner), Rates(0.1))
    tensors = [torch.zeros(2, width, dtype=dtype) for width in packing.widths]

    def note(_, function, items, *arguments, **options):
        found[function, options.get("COMMIT")] = options

    with mock.patch.object(TritonStep, "_launch", note), never_waiting():
        step = TritonStep(kernel, packing)
        step.propose(kernel, StoredState(tensors, tensors), tensors, Stream.of(0).at(0)).commit()
    return [(function, options) for (function, _), options in found.items()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("region", "dynamics", "dtype", "capability"),
    [
        ("ball", "band", torch.float32, 80),
        ("ball", "diagonal", torch.float64, 90),
        pytest.param("box", "band", torch.float32, 90, marks=pytest.mark.exhaustive),
        ("ball", "kinetic and diagonal", torch.float32, 90),
        ("box", "kinetic", torch.float64, 80),
    ],
    ids=str,
)
def test_it_compiles(region, dynamics, dtype, capability, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    for function, options in launches_of(region, dynamics, dtype):
        warps = options.pop("num_warps", 4)
        types = {"job": "*i64", "number": "i32"}
        signature = {name: types.get(name, "constexpr") for name in function.arg_names}
        source = triton.compiler.ASTSource(function, signature, options)
        compiled = triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": warps})
        assert f".target sm_{capability}" in compiled.asm["ptx"]
        assert compiled.asm["cubin"]
