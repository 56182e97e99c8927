"""What a user gets from `tune`: the cost of 1,000 effective samples, warm-up included.

No setting is chosen by looking at the reference, which serves only to report the errors. The ESS
is the least over the coordinates and their centred squares.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz
import torch
from problems import NutsRun, Problem, cases, laplace, nuts, problems
from records import record
from torch import Tensor, nn
from torch.nn.functional import softplus

import torch_srnl as srnl

CHAINS, BATCH, SEEDS = 16, 100, range(3)
WANTED_ESS = 1000
"""The costs are those of this many effective samples. The runs go on to at least twice as many."""

MANY_STEPS, ENOUGH_ESS = 20_000, 300
"""A run that needs more steps than this stops at this ESS, which it then knows to about 15%."""

LEAST_STEPS, TIMED_STEPS, LARGE = 1000, 200, 100_000

BAND, KINETIC, VARIATE = "SRNSGLD, band a = 1.5", "ReflectedSGHMC with D", "control variate with D"
EXACT = "ReflectedHMC"
METHODS = (EXACT, cases.PLAIN, BAND, cases.SKEW, cases.PRECONDITIONED, cases.BOTH, KINETIC, VARIATE)


class Trial:
    """One method on one problem, from one seed."""

    def __init__(self, problem: Problem, method: str, seed: int) -> None:
        torch.manual_seed(seed)
        self.problem, self.signed = problem, problem.signed
        self.w = nn.Parameter(0.05 * torch.randn(CHAINS, self.signed.shape[1]))
        self.model = nn.ParameterDict({"w": self.w})
        self.columns = self.signed.T.contiguous()
        self.chances = torch.empty(CHAINS, len(self.signed))
        self.passes_a_step, self.exact_calls = 1.0, 0
        started = time.perf_counter()
        self.warm_up_passes = CHAINS * self._tune(method)
        self.warm_up_seconds = time.perf_counter() - started

    def _make(self, kind: type, **options: Any) -> tuple[Any, Callable[[], None]]:
        ball, rows = srnl.Ball(self.problem.radius), len(self.signed)
        sampler = kind([self.w], 1e-5, constraint=ball, chains=CHAINS, num_data=rows, **options)
        return sampler, self.exact

    def _tune(self, method: str) -> float:
        """Returns the passes over the data that each chain has made."""
        if method == EXACT:
            self.sampler, self.closure = self._make(srnl.ReflectedHMC)[0], self.each_chains_loss
            return srnl.tune(self.sampler, self.closure).gradients
        if method == BAND:
            self.sampler, self.closure = self._make(srnl.SRNSGLD, skew=1.5)
            return srnl.tune(self.sampler, self.exact, skew=False, preconditioner=False).gradients
        if method not in (KINETIC, VARIATE):
            self.sampler, self.closure, reports = cases.tuned(method, self._make)
            return sum(report.gradients for report in reports)
        kind = srnl.ReflectedSGHMC if method == KINETIC else srnl.SRNSGLD
        self.sampler, self.closure = self._make(kind)
        if method == KINETIC:
            return srnl.tune(self.sampler, self.exact).gradients
        # The anchor is set once, after the shortest warm-up on all the rows.
        found_bulk = srnl.tune(self.sampler, self.exact, steps=8)
        self.variate = srnl.ControlVariate(self.model, self.loss, self.signed.split(LARGE))
        self.variate.anchor()
        self.closure, self.passes_a_step = self.corrected, 2 * BATCH / len(self.signed)
        on_batches = srnl.tune(self.sampler, self.corrected)
        return found_bulk.gradients + 1 + self.passes_a_step * on_batches.gradients

    @staticmethod
    def loss(model: nn.ParameterDict, signed: Tensor) -> Tensor:
        return softplus(-model["w"] @ signed.T).mean(-1).sum()

    def exact(self) -> None:
        self.w.grad = None
        self.loss(self.model, self.signed).backward()

    def each_chains_loss(self) -> Tensor:
        self.w.grad, self.exact_calls = None, self.exact_calls + 1
        losses = softplus(-self.w @ self.signed.T).mean(-1, dtype=torch.float64)
        losses.sum().backward()
        return losses

    def corrected(self) -> None:
        self.w.grad = None
        self.variate(self.signed[torch.randint(len(self.signed), (BATCH,))]).backward()

    def by_hand(self) -> None:
        """The exact gradient without autograd, which shortens the runs that are not timed."""
        torch.mm(-self.w.detach(), self.columns, out=self.chances).sigmoid_()
        self.w.grad = self.chances @ self.columns.T / -len(self.signed)

    def draws(self, steps: int, closure: Callable[[], None]) -> Tensor:
        with srnl.SampleCollector({"w": self.w}, self.sampler) as collector:
            for _ in range(steps):
                self.sampler.step(closure)
        return collector.samples["w"]

    def measure(self, reference: Tensor) -> dict[str, float]:
        started, self.exact_calls = time.perf_counter(), 0
        draws = self.draws(TIMED_STEPS, self.closure)
        step_seconds = (time.perf_counter() - started) / TIMED_STEPS
        closure = self.by_hand if self.closure == self.exact else self.closure
        more = TIMED_STEPS if self.exact_calls else LEAST_STEPS
        while True:
            draws = torch.cat([draws, self.draws(more, closure)], 1)
            ess, steps = least_ess(draws), draws.shape[1]
            needed = min(steps * 2 * WANTED_ESS / ess, max(steps * ENOUGH_ESS / ess, MANY_STEPS))
            if steps >= needed:
                break
            more = int(min(1.1 * needed - steps, 4 * steps))
        passes_each = CHAINS * (self.exact_calls or self.passes_a_step * steps) / ess
        costs = summary(
            passes_each, self.warm_up_passes, step_seconds * steps / ess, self.warm_up_seconds
        )
        return costs | errors(draws, reference)


def least_ess(draws: Tensor) -> float:
    both = torch.cat([draws, (draws - draws.mean((0, 1))) ** 2], -1).double().numpy()
    return min(float(arviz.ess(both[..., k], method="mean")) for k in range(both.shape[-1]))


def errors(draws: Tensor, reference: Tensor) -> dict[str, float]:
    mean, sd = reference.mean((0, 1)), reference.std((0, 1))
    return {
        "mean error": float(((draws.mean((0, 1)) - mean) / sd).abs().max()),
        "sd error": float((draws.std((0, 1)) / sd - 1).abs().max()),
    }


def summary(
    gradients_each: float, warm_up_gradients: float, seconds_each: float, warm_up_seconds: float
) -> dict[str, float]:
    return {
        "gradients a sample": gradients_each,
        "with warm-up": gradients_each + warm_up_gradients / WANTED_ESS,
        "warm-up s": warm_up_seconds,
        "s to 1,000": warm_up_seconds + WANTED_ESS * seconds_each,
    }


def nuts_summary(run: NutsRun, reference: Tensor) -> dict[str, float]:
    ess = least_ess(run.draws)
    costs = summary(
        run.gradients / ess, run.warm_up_gradients, run.seconds / ess, run.warm_up_seconds
    )
    return costs | errors(run.draws, reference)


def measure(problem: Problem) -> None:
    large = len(problem.signed) > LARGE
    if large:
        runs = {
            ("NUTS, sequential", seed): nuts(problem, 100, 40, "sequential", seed, head_start=True)
            for seed in SEEDS
        }
        mode, hessian = laplace(problem)  # with so many rows and a distant wall, as good as exact
        law = torch.distributions.MultivariateNormal(mode, precision_matrix=hessian)
        reference = law.sample((4, 25_000)).float()
    else:
        runs = {
            (f"NUTS, {how}", seed): nuts(problem, 1000, 500, how, seed)
            for how in ("sequential", "vectorised")
            for seed in SEEDS
        }
        reference = torch.cat([run.draws for run in runs.values()])
    for method in dict.fromkeys(method for method, _ in runs):
        show(problem, method, [nuts_summary(runs[method, seed], reference) for seed in SEEDS])
    for method in [VARIATE] if large else METHODS:
        show(problem, method, [Trial(problem, method, seed).measure(reference) for seed in SEEDS])


def show(problem: Problem, method: str, seeds: list[dict[str, float]]) -> None:
    for seed, figures in zip(SEEDS, seeds, strict=True):
        record("costs", {"problem": problem.name, "method": method, "seed": seed} | figures)


def main(titanic: Path | None = None, only: list[str] | None = None) -> None:
    chosen = problems(titanic)
    for method in METHODS:
        Trial(chosen["magic-1"], method, 0)  # compiles, which is done once an install
    for name, problem in chosen.items():
        if name in only if only else len(problem.signed) <= LARGE:
            measure(problem)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--titanic", type=Path, help="your copy of Kaggle's train.csv")
    arguments.add_argument(
        "--only", nargs="+", metavar="PROBLEM", help="million-5 runs only if named"
    )
    main(**vars(arguments.parse_args()))
