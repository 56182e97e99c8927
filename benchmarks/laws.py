"""Is the law right, or is the user told? Each posterior of `zoo`, with `tune` and nothing else.

A run goes on until its Monte Carlo error is small, which it judges without the reference.
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from records import record
from torch import Tensor
from zoo import POSTERIORS, Posterior

import torch_srnl as srnl

CHAINS, SEEDS = 64, (0, 1, 2)
LIMIT, EXACT_LIMIT = 0.1, 0.05
"""On the error of a mean in sds, and on the relative one of an sd."""

STRETCH, MOST_STEPS, THIN = 500, 16_000, 5
"""In gradients, so that `ReflectedHMC` takes fewer steps."""

WANTED_ERROR = 0.015
"""The standard error of each mean in sds, and the relative one of each sd."""


class Outcome(NamedTuple):
    mean_error: float
    sd_error: float
    warning: str
    steps: int
    warm_up_gradients: int
    predicted_time: float
    measured_time: float
    limit: float = LIMIT

    @property
    def verdict(self) -> str:
        right = max(self.mean_error, self.sd_error) <= self.limit
        if self.warning:
            return "right, but warns" if right else "warns"
        return "right" if right else "SILENTLY WRONG"


def standard_error(draws: Tensor) -> float:
    """The largest, from the scatter of the chains."""
    standard = (draws - draws.mean((0, 1))) / draws.std((0, 1))
    by_chain = torch.cat([standard.mean(1), standard.square().mean(1) / 2], -1)
    return float(by_chain.std(0).max()) / math.sqrt(len(draws))


def sample(
    posterior: Posterior, sampler: Any, params: dict[str, Tensor], closure: Callable[[], Tensor]
) -> srnl.SampleCollector:
    group = sampler.param_groups[0]
    cost, thin = (group["leapfrog_steps"], 1) if "leapfrog_steps" in group else (1, THIN)
    first, most = math.ceil(STRETCH / cost), math.ceil(MOST_STEPS / cost)
    with srnl.SampleCollector(params, sampler, thin=thin) as collector:
        while (steps := sampler.diagnostics()["steps"]) < most:
            for _ in range(min(max(first, steps // 2), most - steps)):
                sampler.step(closure)
            if standard_error(posterior.compared(dict(collector.samples))) < WANTED_ERROR:
                break
    return collector


def run(posterior: Posterior, kind: type, seed: int) -> Outcome:
    sampler, params, closure = posterior.sampler(kind, CHAINS, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", srnl.SamplerWarning)
        report = srnl.tune(sampler, closure)
        try:
            collector = sample(posterior, sampler, params, closure)
        except (FloatingPointError, ValueError, torch.linalg.LinAlgError) as error:
            message = str(caught[0].message) if caught else f"{type(error).__name__}: {error}"
            return Outcome(math.inf, math.inf, message, 0, report.gradients, math.nan, math.nan)
        summary = collector.summary()
    draws, (mean, sd) = posterior.compared(dict(collector.samples)), posterior.reference()
    steps = sampler.diagnostics()["steps"]
    return Outcome(
        float(((draws.mean((0, 1)) - mean) / sd).abs().max()),
        float((draws.std((0, 1)) / sd - 1).abs().max()),
        str(caught[0].message) if caught else "",
        round(steps * (report.leapfrog_steps or 1)),
        report.gradients,
        report.autocorrelation_time,
        CHAINS * steps / summary[["ess_bulk", "ess_tail"]].min().min(),
        LIMIT if report.bias else EXACT_LIMIT,
    )


def main(sampler: str = "SRNSGLD", only: list[str] | None = None, seeds: Any = SEEDS) -> None:
    verdicts: Counter[str] = Counter()
    for name, posterior in POSTERIORS.items():
        if sampler == "ReflectedHMC" and "minibatches" in name:
            continue  # which it refuses
        for seed in seeds if not only or any(word in name for word in only) else ():
            outcome = run(posterior, getattr(srnl, sampler), seed)
            verdicts[outcome.verdict] += 1
            row = {"posterior": name, "seed": seed, "verdict": outcome.verdict} | outcome._asdict()
            record("runs", row | {"warning": outcome.warning[:70]})
    print(dict(verdicts))


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--sampler", default="SRNSGLD")
    arguments.add_argument("--only", nargs="+", metavar="WORD", help="parts of posteriors' names")
    arguments.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    main(**vars(arguments.parse_args()))
