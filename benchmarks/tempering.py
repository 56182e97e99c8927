"""``sample(tempering=True)``, with no other option but the seed, against exact answers.

modes: the weights of modes and the evidence, beside BlackJAX's tempered SMC at equal gradients.
evidence: the error of the log evidence in each kind of set, and how often its interval covers.
swaps: the round trips of one tuned ladder, with alternating swaps and with reversible ones.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
from records import record
from zoo.tempered import EVIDENCES, MODES, Problem, mixture

from torch_srnl import Box, SamplerWarning
from torch_srnl.inference.density import Density
from torch_srnl.noise import Stream
from torch_srnl.optim.tempered import Ladders, TemperedHMC

COVERAGE_ERRORS = 1.96
"""So many standard errors should cover the truth in 95% of the runs."""

SCANS_COMPARED = 1500
"""Round trips are counted in the second half of so many steps."""

LONG_LADDER = {"one narrow mode": lambda: mixture([1.0], [[0.0] * 10], [0.02], Box(-5, 5))}


@contextmanager
def counting_gradients() -> Iterator[list[int]]:
    """The list gets the number of points in each call of the function."""
    counts, evaluate = list[int](), Density.__call__

    def counted(density: Density) -> Any:
        counts.append(len(losses := evaluate(density)))
        return losses

    with patch.object(Density, "__call__", counted):
        yield counts


def modes(problems: dict[str, Problem], seeds: int) -> None:
    from zoo.tempered_smc import estimates

    for name, problem in problems.items():
        for seed in range(seeds):
            with counting_gradients() as counts:
                samples = problem.sample(seed=seed)
            row = {"posterior": name, "seed": seed, "gradients": sum(counts)}
            row |= {"rungs": len(samples.ladder["beta"]), "warned": bool(samples.warnings)}
            ours = problem.indicators(samples).mean((0, 1)).numpy(), samples.log_evidence
            sides = {"ours": ours, "SMC": estimates(problem, sum(counts), seed)}
            for side, (weights, log_evidence) in sides.items():
                row[f"{side}: weight error"] = abs(weights - problem.weights).max()
                row[f"{side}: evidence error"] = log_evidence - problem.log_evidence
            record("modes", row)


def evidence(problems: dict[str, Problem], seeds: int) -> None:
    for name, problem in problems.items():
        runs = [problem.sample(seed=seed) for seed in range(seeds)]
        errors = np.array([run.log_evidence for run in runs]) - problem.log_evidence
        stated = np.array([run.log_evidence_se for run in runs])
        row = {
            "posterior": name,
            "runs": seeds,
            "mean error": errors.mean(),
            "rms error": np.sqrt(np.mean(errors**2)),
            "largest error": abs(errors).max(),
            "standard error": stated.mean(),
            "covered": int((abs(errors) <= COVERAGE_ERRORS * stated).sum()),
            "warned": sum(bool(run.warnings) for run in runs),
        }
        record("evidence", row)


def tuned_ladders(problem: Problem) -> Ladders:
    spy = patch.object(TemperedHMC, "warm_up", autospec=True, side_effect=TemperedHMC.warm_up)
    with spy as warm_up:
        problem.sample(seed=0, max_draws=1)
    return warm_up.call_args.args[0].ladders


def round_trips(ladders: Ladders, seed: int, *, reversible: bool) -> float:
    """For a million gradients. Reversible swaps choose the even or the odd pairs by a coin."""
    state, stream, coins = ladders.state, Stream.of(seed), np.random.default_rng(seed)
    trips = gradients = 0
    for step in range(SCANS_COMPARED):
        if reversible:
            state = state._replace(parity=int(coins.integers(2)))
        state, scan = ladders.kernel.step(state, ladders.target, stream.at(step))
        if 2 * step >= SCANS_COMPARED:
            trips += scan.round_trips
            gradients += scan.moves.test.gradients * state.headings.size
    return 1e6 * trips / gradients


def swaps(problems: dict[str, Problem], seeds: int) -> None:
    for name, problem in problems.items():
        ladders = tuned_ladders(problem)
        ours, theirs = (
            np.mean([round_trips(ladders, seed, reversible=kind) for seed in range(seeds)])
            for kind in (False, True)
        )
        row = {"posterior": name, "rungs": len(ladders.settings.betas)}
        record("swaps", row | {"alternating": ours, "reversible": theirs})


PARTS = {
    "modes": (modes, MODES, 3),
    "evidence": (evidence, EVIDENCES, 20),
    "swaps": (swaps, MODES | LONG_LADDER, 1),
}
"""Each one's function, its posteriors, and its number of seeds."""


def main(parts: list[str], only: list[str], seeds: int | None) -> None:
    warnings.simplefilter("ignore", SamplerWarning)
    for part in parts:
        measure, makers, usual = PARTS[part]
        chosen = {name: make() for name, make in makers.items() if any(it in name for it in only)}
        measure(chosen, seeds or usual)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--only", nargs="+", default=[""], help="parts of posteriors' names")
    parser.add_argument("--seeds", type=int)
    main(**vars(parser.parse_args()))
