"""Effective samples per gradient, per row and per second, each sampler at its own best step.

A step is admissible if every mean is within 0.1 sd, and every sd within 10%, of the reference.
The ESS is the least over the coordinates and their centred squares.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz
import pandas as pd
import torch
from problems import Problem, laplace, nuts, problems
from torch import Tensor, nn
from torch.nn.functional import softplus

import torch_srnl as srnl

CHAINS, WANTED_ESS, LEAST_STEPS, MOST_STEPS, BATCH = 16, 2000, 4000, 80_000, 100
LADDER = [2 ** (k / 4) for k in range(14, -13, -1)]
"""Multiples of the tuned step, tried from the largest down."""

METHODS: dict[str, tuple[type, dict[str, Any], dict[str, Any]]] = {
    "PSGLD": (srnl.PSGLD, {}, {"preconditioner": False}),
    "band a=1.5": (srnl.SRNSGLD, {"skew": 1.5}, {"preconditioner": False, "skew": False}),
    "tuned skew": (srnl.SRNSGLD, {}, {"preconditioner": False}),
    "tuned skew and D": (srnl.SRNSGLD, {}, {}),
    "ReflectedSGHMC, tuned D": (srnl.ReflectedSGHMC, {"momentum": 0.5, "max_iterations": 10}, {}),
    "tuned, control variate": (srnl.SRNSGLD, {}, {}),
}


def least_ess(draws: Tensor) -> float:
    both = torch.cat([draws, (draws - draws.mean((0, 1))) ** 2], -1).double().numpy()
    return min(float(arviz.ess(both[..., k], method="mean")) for k in range(both.shape[-1]))


def errors(draws: Tensor, reference: Tensor) -> tuple[float, float]:
    mean, sd = reference.mean((0, 1)), reference.std((0, 1))
    return float(((draws.mean((0, 1)) - mean) / sd).abs().max()), float(
        (draws.std((0, 1)) / sd - 1).abs().max()
    )


class Trial:
    """One method on one problem, tuned once and then run at any multiple of its step."""

    def __init__(self, problem: Problem, method: str) -> None:
        kind, options, wishes = METHODS[method]
        torch.manual_seed(0)
        self.signed, self.minibatch = problem.signed, "control variate" in method
        self.model = nn.ParameterDict(
            {"w": nn.Parameter(0.05 * torch.randn(CHAINS, self.signed.shape[1]))}
        )
        self.w, self.columns = self.model["w"], self.signed.T.contiguous()
        self.chances = torch.empty(CHAINS, len(self.signed))
        self.sampler = kind(
            [self.w],
            1e-5,
            constraint=srnl.Ball(problem.radius),
            chains=CHAINS,
            num_data=len(self.signed),
            seed=0,
            **options,
        )
        started = time.perf_counter()
        self.gradients = 0
        if self.minibatch:  # the anchor is set once, after a warm-up on all the rows
            report = srnl.tune(self.sampler, self.exact, steps=8)
            self.gradients = report.gradients + report.hessian_products + 1
            self.variate = srnl.ControlVariate(self.model, self.loss, self.signed.split(100_000))
            self.variate.anchor()
        report = srnl.tune(self.sampler, self.closure, **wishes)
        self.pressed = report.wall_contact > 0
        self.rows = BATCH if self.minibatch else len(self.signed)
        self.gradients += (
            (report.gradients + report.hessian_products) * self.rows / len(self.signed)
        )
        self.warm_up, self.lr, self.time = (
            time.perf_counter() - started,
            report.lr[0],
            report.autocorrelation_time,
        )

    @staticmethod
    def loss(model: nn.ParameterDict, signed: Tensor) -> Tensor:
        return softplus(-model["w"] @ signed.T).mean(-1).sum()

    def exact(self) -> None:
        self.w.grad = None
        self.loss(self.model, self.signed).backward()

    def closure(self) -> None:
        if not self.minibatch:
            return self.exact()
        self.w.grad = None
        self.variate(self.signed[torch.randint(len(self.signed), (BATCH,))]).backward()

    def by_hand(self) -> None:
        """The exact gradient without autograd, to make the search quicker."""
        torch.mm(-self.w.detach(), self.columns, out=self.chances).sigmoid_()
        self.w.grad = self.chances @ self.columns.T / -len(self.signed)

    def draws(self, steps: int, thin: int, closure: Callable[[], None]) -> Tensor:
        with srnl.SampleCollector({"w": self.w}, self.sampler, thin=thin) as collector:
            for _ in range(steps):
                self.sampler.step(closure)
        return collector.samples["w"]

    def at(self, multiple: float, reference: Tensor) -> dict[str, float] | None:
        """Run until the ESS can tell whether the step is admissible; None if it is not."""
        self.sampler.param_groups[0]["lr"] = multiple * self.lr
        self.w.data.copy_(
            reference.flatten(0, 1)[torch.randint(reference.shape[:2].numel(), (CHAINS,))]
        )
        closure, time = self.closure if self.minibatch else self.by_hand, self.time / multiple
        thin, length = max(int(time / 20), 1), max(int(15 * time), 200)
        if max(errors(self.draws(length // 3, thin, closure), reference)) > 1.5:
            return None
        draws = self.draws(length, thin, closure)
        while True:
            (mean, sd), ess = errors(draws, reference), least_ess(draws)
            length_so_far = draws.shape[1] * thin
            done = (
                ess >= WANTED_ESS and length_so_far >= LEAST_STEPS
            ) or length_so_far >= MOST_STEPS
            if max(mean, sd) > 0.1 + (0 if done else 3 / max(ess, CHAINS) ** 0.5):
                return None
            if done:
                steps = length_so_far * CHAINS / ess
                return {
                    "lr": multiple * self.lr,
                    "of tuned": multiple,
                    "mean error": mean,
                    "sd error": sd,
                    "steps per ESS": steps,
                }
            draws = torch.cat(
                [draws, self.draws(max(length, draws.shape[1] * thin // 2), thin, closure)], 1
            )

    def best(self, reference: Tensor) -> dict[str, float]:
        """The best of the largest admissible steps, timed with autograd."""
        # At a pressed wall, tune gives the kinetic sampler a smaller share of its best step.
        top = 2.5 if isinstance(self.sampler, srnl.ReflectedSGHMC) and self.pressed else 1.0
        admissible = (found for rung in LADDER if (found := self.at(top * rung, reference)))
        found = next(admissible)
        others = [self.at(found["of tuned"] * 2 ** (1 / 8), reference), next(admissible, None)]
        found = min(filter(None, [found, *others]), key=lambda own: own["steps per ESS"])
        self.sampler.param_groups[0]["lr"] = found["lr"]
        count, started = 30 if self.rows > 100_000 else 500, time.perf_counter()
        self.draws(count, 1, self.closure)
        seconds = (time.perf_counter() - started) / count / CHAINS * found["steps per ESS"]
        return found | {
            "rows per ESS": found["steps per ESS"] * self.rows,
            "ESS per s": 1 / seconds,
            "warm-up passes": self.gradients,
            "warm-up s": self.warm_up,
        }


def measure(problem: Problem) -> pd.DataFrame:
    large = len(problem.signed) > 100_000
    if large:
        runs = {"sequential": nuts(problem, 150, 40, "sequential", head_start=True)}
    else:
        runs = {how: nuts(problem, 3000, 500, how) for how in ("sequential", "vectorised")}
    reference = torch.cat([draws for draws, _, _ in runs.values()])
    rows = {
        f"NUTS, {how}": {"ESS per s": least_ess(draws) / seconds, "warm-up s": warm_up}
        for how, (draws, warm_up, seconds) in runs.items()
    }
    if large:  # with so many rows and a distant wall, the Gaussian at the mode is the reference
        mode, hessian = laplace(problem)
        law = torch.distributions.MultivariateNormal(mode, precision_matrix=hessian)
        draws, reference = reference, law.sample((4, 25_000)).float()
        print(
            "NUTS against it: mean error {:.3f}, sd error {:.3f}".format(*errors(draws, reference))
        )
    for method in list(METHODS)[-1:] if large else METHODS:
        rows[method] = Trial(problem, method).best(reference)
        print(f"{problem.name}, {method}: done", file=sys.stderr)
    table = pd.DataFrame(rows).T
    if not large:
        table["gain per gradient"] = table.loc["PSGLD", "steps per ESS"] / table["steps per ESS"]
    return table


def main(titanic: Path | None = None, only: list[str] | None = None) -> None:
    warnings.simplefilter(
        "ignore", srnl.SamplerWarning
    )  # the search tries steps that are too large
    chosen = problems(titanic)
    Trial(
        chosen["magic-1"], "tuned skew and D"
    )  # loads the kernels, which no warm-up should pay for
    for name, problem in chosen.items():
        if not only or name in only:
            print(
                f"\n{name}\n{measure(problem).to_string(float_format='{:.4g}'.format, na_rep='')}",
                flush=True,
            )


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--titanic", type=Path, help="your copy of Kaggle's train.csv")
    arguments.add_argument("--only", nargs="+", metavar="PROBLEM")
    main(**vars(arguments.parse_args()))
