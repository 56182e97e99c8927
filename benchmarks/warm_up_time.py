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
from itertools import product
from typing import Any, NamedTuple

import torch
from generator import SAMPLERS
from numba.core.dispatcher import Dispatcher
from records import record
from torch import Tensor

import torch_srnl as srnl

SIZES = (10, 256, 257, 1024, 10_000)
"""The preconditioner is dense up to 256 parameters, so the warm-up changes its method there."""

CHAINS = 4

ROWS = 1000
"""The size of the logistic regression's data."""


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
    warning: str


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
        srnl.tune(sampler, closure)
        seconds = time.process_time() - started
    return Timing(
        size, seconds, sum(calls), len(calls), str(caught[0].message)[:80] if caught else ""
    )


def compiled_kernels() -> int:
    """How many signatures numba holds in this process, whether compiled or loaded."""
    dispatchers = (each for each in gc.get_objects() if issubclass(type(each), Dispatcher))
    return sum(len(each.signatures) for each in dispatchers)


def measure_warm(family: str, kind: str, size: int) -> Timing:
    """A run that had to compile or load a kernel only warms it, and is made again."""
    before = compiled_kernels()
    timing = measure(family, kind, size)
    return timing if compiled_kernels() == before else measure(family, kind, size)


def main(families: list[str], samplers: list[str], sizes: list[int]) -> None:
    torch.set_num_threads(1)
    for family, kind in product(families, samplers):
        measure(family, kind, min(sizes))  # for whatever is imported on first use
        for size in sorted(sizes):
            timing = measure_warm(family, kind, size)
            record("times", {"family": family, "sampler": kind} | timing._asdict())


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    arguments.add_argument(
        "--samplers", nargs="+", choices=SAMPLERS, default=["SRNSGLD", "ReflectedHMC"]
    )
    arguments.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    main(**vars(arguments.parse_args()))
