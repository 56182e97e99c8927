"""The time of `tune` as the dimension grows: is there a cliff, and what does it add to the closure?

The times are CPU seconds on one thread. The closure's are those spent within its calls, so any
second derivatives that `tune` takes afterwards count as the warm-up's own.
"""

from __future__ import annotations

import argparse
import gc
import math
import time
import warnings
from collections.abc import Callable
from itertools import pairwise, product
from typing import Any, NamedTuple

import torch
from generator import SAMPLERS
from numba.core.dispatcher import Dispatcher
from torch import Tensor

import torch_srnl as srnl

SIZES = (10, 20, 32, 33, 64, 65, 128, 256, 257, 512, 1024, 1025, 2500, 5000, 10_000)
CHAINS = 4

ROWS = 1000
"""The size of the logistic regression's data."""

LARGEST_JUMP = 3.0
"""The factor by which the time may differ between neighbouring sizes."""

CLOSURE_FACTOR = 2.0
"""The warm-up may take this many times the closure's own time, and `SPARE_SECONDS` more."""

SPARE_SECONDS = 2.0


class Target(NamedTuple):
    """``loss`` gives each chain's, and ``start`` is the first value of every coordinate."""

    loss: Callable[[Tensor], Tensor]
    region: Any = None
    start: float = 0.0


def ball(size: int) -> Target:
    """A unit normal that is off centre, and that the wall cuts through."""
    return Target(lambda x: total((x - 0.5).square() / 2), srnl.Ball(math.sqrt(size)))


def truncated(size: int) -> Target:
    """Positive normals, whose peaks lie from 2 sds outside to 2 sds inside."""
    peaks = torch.linspace(-2, 2, size)
    return Target(lambda x: total((x - peaks).square() / 2), srnl.Box(0, math.inf), 1.0)


def correlated(size: int) -> Target:
    """A stationary autoregression with no set, in units that span two orders of magnitude."""
    scales, correlation = torch.logspace(-1, 1, size), 0.9

    def loss(x: Tensor) -> Tensor:
        y = x / scales
        shocks = (y[:, 1:] - correlation * y[:, :-1]) / math.sqrt(1 - correlation**2)
        return (y[:, 0].square() + total(shocks.square())) / 2

    return Target(loss)


def logistic(size: int) -> Target:
    """A logistic regression with a unit normal prior, in a ball that holds half of that prior."""
    inputs = torch.randn(ROWS, size) * 2 / math.sqrt(size)
    signs = 1 - 2 * torch.bernoulli((inputs @ torch.randn(size)).sigmoid())

    def loss(x: Tensor) -> Tensor:
        return total(torch.nn.functional.softplus(signs * (x @ inputs.T))) + total(x.square()) / 2

    return Target(loss, srnl.Ball(math.sqrt(size)))


def total(terms: Tensor) -> Tensor:
    return terms.sum(-1, dtype=torch.float64)


FAMILIES = {family.__name__: family for family in (ball, truncated, correlated, logistic)}


class Timing(NamedTuple):
    size: int
    seconds: float
    closure_seconds: float
    gradients: int
    remark: str
    failed: bool

    @property
    def allowed(self) -> float:
        return CLOSURE_FACTOR * self.closure_seconds + SPARE_SECONDS

    @property
    def within(self) -> bool:
        return not self.failed and self.seconds <= self.allowed


def measure(family: str, kind: str, size: int) -> Timing:
    torch.manual_seed(0)
    target = FAMILIES[family](size)
    x = torch.full((CHAINS, size), target.start, requires_grad=True)
    sampler = getattr(srnl, kind)([x], 1e-3, constraint=target.region, chains=CHAINS)
    calls: list[float] = []

    def closure() -> Tensor:
        called = time.process_time()
        sampler.zero_grad()
        losses = target.loss(x)
        losses.sum().backward()
        calls.append(time.process_time() - called)
        return losses

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", srnl.SamplerWarning)
        started = time.process_time()
        try:
            srnl.tune(sampler, closure)
            remark, failed = str(caught[0].message) if caught else "", False
        except Exception as error:
            remark, failed = f"{type(error).__name__}: {error}", True
        seconds = time.process_time() - started
    return Timing(size, seconds, sum(calls), len(calls), remark, failed)


def compiled_kernels() -> int:
    """How many signatures numba holds in this process, whether compiled or loaded."""
    dispatchers = (each for each in gc.get_objects() if issubclass(type(each), Dispatcher))
    return sum(len(each.signatures) for each in dispatchers)


def measure_warm(family: str, kind: str, size: int) -> Timing:
    """A run that had to compile or load a kernel only warms it, and is made again."""
    before = compiled_kernels()
    timing = measure(family, kind, size)
    return timing if compiled_kernels() == before else measure(family, kind, size)


def largest_jump(timings: list[Timing]) -> tuple[float, int, int]:
    """The largest ratio of times, up or down, and the two sizes between which it lies."""
    return max(
        (max(a.seconds / b.seconds, b.seconds / a.seconds), a.size, b.size)
        for a, b in pairwise(timings)
    )


def summary(timings: list[Timing]) -> str:
    over = [each.size for each in timings if not each.within]
    words = f"over the allowance, or failed, at {over}" if over else "all within the allowance"
    if len(timings) > 1:
        jump, small, large = largest_jump(timings)
        cliff = "" if jump <= LARGEST_JUMP else ", A CLIFF"
        words += f" | largest jump {jump:.1f} times, from {small} to {large}{cliff}"
    return words


def main(families: list[str], samplers: list[str], sizes: list[int]) -> None:
    torch.set_num_threads(1)
    summaries = []
    for family, kind in product(families, samplers):
        measure(family, kind, min(sizes))  # for whatever is imported on first use
        timings = []
        for size in sorted(sizes):
            timings.append(timing := measure_warm(family, kind, size))
            print(
                f"{family} | {kind} | d={size} | tune {timing.seconds:.2f} s | "
                f"closure {timing.closure_seconds:.2f} s | {timing.gradients} gradients | "
                f"{'within' if timing.within else 'NOT WITHIN'} {timing.allowed:.2f} s | "
                f"{timing.remark[:80]}",
                flush=True,
            )
        summaries.append(f"{family} | {kind} | {summary(timings)}")
    print("", *summaries, sep="\n")


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    arguments.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    arguments.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    main(**vars(arguments.parse_args()))
