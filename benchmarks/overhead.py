"""The time that `ReflectedHMC` spends in its own code, as a share of the time in the closure.

Each of the twelve models is tuned with 32 chains, and then stepped. The sampler's work for each
trajectory, such as the Metropolis test, counts as its own.
"""

from __future__ import annotations

import statistics
import time
import warnings

import torch
from records import record
from torch import Tensor
from zoo import Posterior
from zoo.models import POSTERIORS

import torch_srnl as srnl

CHAINS, GRADIENTS, UNTIMED_STEPS = 32, 1000, 10


def measure(posterior: Posterior) -> tuple[float, float]:
    """The seconds for each gradient in the closure, and those outside it."""
    sampler, _, closure = posterior.sampler(srnl.ReflectedHMC, CHAINS, 0)
    srnl.tune(sampler, closure)
    for _ in range(UNTIMED_STEPS):
        sampler.step(closure)
    times: list[float] = []

    def timed() -> Tensor:
        started = time.thread_time()
        losses = closure()
        times.append(time.thread_time() - started)
        return losses

    started = time.thread_time()
    while len(times) < GRADIENTS:
        sampler.step(timed)
    return statistics.mean(times), (time.thread_time() - started - sum(times)) / len(times)


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", srnl.SamplerWarning)
    for name, posterior in POSTERIORS.items():
        theirs, ours = measure(posterior)
        record(
            "posteriors", {"posterior": name, "closure µs": 1e6 * theirs, "ratio": ours / theirs}
        )


if __name__ == "__main__":
    main()
