"""Triton's kernels, compiled for NVIDIA's GPUs and held to budgets. None of them is run."""

import itertools
import re
import subprocess
from typing import NamedTuple

import pytest
import torch

from tests.devices.launches import Problem, launches
from torch_srnl.backends.gpu import LEAST_TRITON

triton = pytest.importorskip("triton", LEAST_TRITON, reason="Triton comes with torch's CUDA builds")

ARCHITECTURES = (75, 80, 90)
DTYPES = (torch.float32, torch.float64)

SHUFFLES = 1000
"""In one thread's code. A gather along the rows of a window makes it 8,000 or more."""

SINE_SCRATCH = 32
"""The bytes of stack that the sine and cosine use for large angles. Any more are spills."""

SHARED_BYTES = 48 * 1024
"""What a program gets on any of these GPUs without asking for more."""

THREADS = 512
"""With more, a thread would have under 128 registers."""

REGISTERS_A_PROGRAM = 65536


class Usage(NamedTuple):
    shuffles: int
    registers: int
    spilled_bytes: int
    shared_bytes: int
    threads: int


@pytest.fixture(scope="module")
def usage_of(tmp_path_factory):
    from triton.backends.compiler import GPUTarget

    folder = tmp_path_factory.mktemp("triton")

    def measure(function, options, architecture):
        constants = {name: value for name, value in options.items() if name != "num_warps"}
        types = {"job": "*i64", "number": "i32"}
        signature = {name: types.get(name, "constexpr") for name in function.arg_names}
        aligned_job = {(0,): [["tt.divisibility", 16]]}  # as a launch finds it
        compiled = triton.compile(
            triton.compiler.ASTSource(function, signature, constants, aligned_job),
            GPUTarget("cuda", architecture, 32),
            {name: options[name] for name in options.keys() - constants},
        )
        assert f".target sm_{architecture}" in compiled.asm["ptx"]
        (binary := folder / "kernel.cubin").write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", binary]
        report = subprocess.check_output(command, text=True)
        registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", report).groups())
        return Usage(
            compiled.asm["ptx"].count("shfl.sync"),
            registers,
            max(stack - SINE_SCRATCH, 0),
            compiled.metadata.shared,
            32 * compiled.metadata.num_warps,
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TRITON_CACHE_DIR", str(folder))
        yield measure


def allowed_spill(options):
    """In bytes a thread. Long windows outgrow the registers, and those of float64 do so first."""
    longest = options["LANES"] >= 4096
    if options["DTYPE"].is_fp32():
        return 128 if longest else 32
    return 1024 if longest else 256


DEFAULT = Problem("ball", "band", 20_000)

IN_CI = [
    (Problem("box", "band", 20_000, torch.float64, 20.0), 75),
    (Problem("box", "kinetic", 20_000), 75),
    (DEFAULT, 80),
    (Problem("none", "kinetic", 100), 80),
    (Problem("box", "band", 20_000, torch.float32, 5.0), 90),
    (Problem("ball", "kinetic", 10), 90),
]
"""Every kernel on every architecture, with short windows, the usual one and the longest."""


FURTHER = [
    (DEFAULT, 75),
    (DEFAULT, 90),
    *zip(
        [
            Problem("ball", "band", 3),
            Problem("box", "band", 10, torch.float64),
            Problem("box", "band", 25),
            Problem("ball", "band", 60, torch.float64),
            Problem("ball", "band", 250),
            Problem("box", "band", 500, torch.float64),
            Problem("ball", "band", 300_000, torch.float32, 2.0),
            Problem("ball", "band", 20_000, torch.float32, 20.0),
            Problem("box", "band", 20_000, torch.float64, 0.2),
            Problem("ball", "band", 20_000, torch.float64, 3.0),
            Problem("ball", "band", 20_000, torch.float64, 20.0),
            Problem("none", "band", 20_000),
            Problem("box", "plain", 20_000),
            Problem("ball", "diagonal", 20_000, torch.float64),
            Problem("box", "kinetic", 3, torch.float64),
            Problem("ball", "kinetic and diagonal", 20_000),
        ],
        itertools.cycle(ARCHITECTURES),
    ),
]
"""The other lengths of window and kinds of step."""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "architecture"),
    IN_CI + [pytest.param(*case, marks=pytest.mark.exhaustive) for case in FURTHER],
    ids=str,
)
def test_each_kernel_of_a_step_keeps_to_its_budgets(problem, architecture, usage_of):
    for function, options in launches(problem):
        usage = usage_of(function, options, architecture)
        print(function.__name__, options, usage)
        assert usage.shuffles <= SHUFFLES
        assert usage.spilled_bytes <= allowed_spill(options)
        assert usage.shared_bytes <= SHARED_BYTES
        assert usage.threads <= THREADS
        assert usage.threads * usage.registers <= REGISTERS_A_PROGRAM


def test_every_kernel_is_compiled_for_every_architecture():
    compiled = {
        (function.__name__, architecture)
        for problem, architecture in IN_CI
        for function, _ in launches(problem)
    }
    kernels = ("overdamped", "kinetic", "plan", "copy_out")
    assert compiled == set(itertools.product(kernels, ARCHITECTURES))


@pytest.mark.slow
def test_the_default_step_leaves_room_for_four_programs_on_a_multiprocessor(usage_of):
    usage = usage_of(*launches(DEFAULT)[0], 80)
    assert usage.shuffles <= 128
    assert 4 * usage.threads * usage.registers <= REGISTERS_A_PROGRAM


def test_every_skew_and_size_gets_a_window_that_is_compiled_here():
    from torch_srnl.backends.gpu.layout import halo_for, shape_for

    def window(problem):
        geometry, like = problem.kernel().geometry, problem.like
        lanes = shape_for(geometry, like).lanes
        assert problem.size < lanes or lanes >= 2.5 * halo_for(geometry, like)
        return lanes

    sizes = [2**power + step for power in range(3, 15) for step in (-4, -3)]
    skews = (0.01, 0.3, 1.0, 3.0, 5.0, 10.0, 15.0, 20.0)
    grid = itertools.product(sizes, DTYPES, skews)
    chosen = {window(Problem("box", "band", *each)) for each in grid}
    assert chosen == {window(problem) for problem, _ in IN_CI + FURTHER}
