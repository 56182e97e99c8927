"""Is the law right, or is the user told? Random posteriors with exact references, after `tune`.

Each seed stands for one problem of `generator`. The verdicts are:

    right           no warning, and the means and sds are within the bias that is promised
    warned          a `SamplerWarning`; the line says whether the draws were right anyway
    silently wrong  no warning, and a mean or an sd is off
    undecided       no warning, but too slow to be judged within the cap on gradients
    error           an exception, or more CPU time than a problem is allowed
"""

from __future__ import annotations

import argparse
import multiprocessing
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from generator import SAMPLERS, Judgement, Problem, judge, problem
from records import record
from torch import Tensor

import torch_srnl as srnl

DEVELOPMENT_SEEDS = range(30_000)
"""The problems that may be looked at while the warm-up is worked on."""

REPORTED_SEEDS = range(30_000, 30_066)
"""The problems for published figures. No choice in the package may rest on them."""

FIRST_GRADIENTS = 1000
"""The length of the first stretch of sampling."""

MOST_GRADIENTS = 60_000
"""The cap on sampling, in calls of the closure. It does not count the warm-up."""

MOST_NUMBERS = 10**9
"""A lower cap for large problems: on those calls, times the chains, times the dimension."""

MOST_SECONDS = 300
"""The CPU time that the warm-up or the sampling may take, so that no problem holds up the rest."""

FEWEST_DRAWS = 96
"""Over all chains, whatever they cost, so that the judge can cut them into batches."""

THIN = 4
"""The steps from one draw to the next, for the Langevin samplers."""

WANTED_ERROR = 0.025
"""Sampling goes on until the judge's standard error is as small as this."""

JUDGED = ("mean_error", "sd_error", "pooled_mean_error", "pooled_sd_error", "standard_error")


@dataclass
class Outcome:
    """What became of one problem. The gradients are calls of the closure."""

    seed: int
    kind: str
    description: str
    judgement: Judgement | None = None
    warning: str = ""
    error: str = ""
    tune_gradients: int = 0
    tune_seconds: float = 0.0
    gradients: int = 0
    seconds: float = 0.0

    @property
    def verdict(self) -> str:
        if self.error or self.judgement is None:
            return "error"
        if self.warning:
            return f"warned ({self.judgement.verdict})"
        return self.judgement.verdict.replace("wrong", "silently wrong")

    def row(self) -> dict[str, Any]:
        """The outcome as plain values, with the judge's figures if there were draws."""
        found = vars(self) | {"verdict": self.verdict, "warning": self.warning[:80]}
        judgement = found.pop("judgement")
        return found | {key: getattr(judgement, key) for key in JUDGED if judgement}


class Counted:
    """A closure that counts its calls, and raises once they have taken too long."""

    def __init__(self, closure: Callable[[], Tensor]) -> None:
        self.closure, self.calls = closure, 0
        self._deadline: float | None = None

    def __call__(self) -> Tensor:
        self.calls += 1
        self._deadline = self._deadline or time.process_time() + MOST_SECONDS
        if time.process_time() > self._deadline:
            raise TimeoutError(f"more than {MOST_SECONDS} s")
        return self.closure()


@contextmanager
def sampler_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", srnl.SamplerWarning)
        yield caught


def sample(
    case: Problem, sampler: Any, params: dict[str, Tensor], closure: Counted
) -> tuple[Judgement, list[warnings.WarningMessage]]:
    """Draws until the error is small and the summary is content, or up to the cap.

    Only the last summary's warnings are returned, since a user who is told to draw more does so.
    """
    thin = 1 if case.exact else THIN
    steps, goal = 0, FIRST_GRADIENTS
    cap = min(MOST_GRADIENTS, MOST_NUMBERS / (case.chains * case.size))
    with srnl.SampleCollector(case.watched(params), sampler, thin=thin) as collector:
        while True:
            while closure.calls < goal or steps * case.chains < FEWEST_DRAWS * thin:
                sampler.step(closure)
                steps += 1
            judgement = judge(case.standardised(collector.samples), case.exact)
            capped = closure.calls >= cap
            if capped or judgement.standard_error <= WANTED_ERROR:
                with sampler_warnings() as caught:
                    collector.summary()
                if capped or not caught:
                    return judgement, caught
            growth = min(max(1.1 * (judgement.standard_error / WANTED_ERROR) ** 2, 1.4), 4)
            goal = min(growth * closure.calls, cap)


def run(seed: int) -> Outcome:
    """Does what the manual says, on one thread."""
    torch.set_num_threads(1)
    case = problem(seed)
    outcome = Outcome(seed, case.kind, case.description)
    with sampler_warnings() as caught:
        try:
            sampler, params, closure = case.sampler()
            tuning, sampling = Counted(closure), Counted(closure)
            started = time.process_time()
            try:
                srnl.tune(sampler, tuning)
            finally:
                outcome.tune_gradients = tuning.calls
                outcome.tune_seconds = time.process_time() - started
            outcome.judgement, from_summary = sample(case, sampler, params, sampling)
            outcome.gradients = sampling.calls
            outcome.seconds = time.process_time() - started - outcome.tune_seconds
            caught += from_summary
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{Path(frame.filename).name}:{frame.lineno}"
            outcome.error = f"{type(error).__name__} at {place}: {str(error)[:80]}"
    outcome.warning = str(caught[0].message) if caught else ""
    return outcome


def outcomes(seeds: Iterable[int], jobs: int) -> Iterator[Outcome]:
    """In the order in which they finish."""
    if jobs == 1:
        yield from map(run, seeds)
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for future in as_completed([pool.submit(run, seed) for seed in seeds]):
            yield future.result()


def totals(finished: list[Outcome]) -> str:
    counts = Counter(outcome.verdict for outcome in finished)
    return ", ".join(
        f"{n} {verdict} ({n / len(finished):.1%})" for verdict, n in counts.most_common()
    )


def main() -> None:
    arguments = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    arguments.add_argument(
        "--seeds",
        nargs=2,
        type=int,
        metavar=("A", "B"),
        default=(REPORTED_SEEDS.start, REPORTED_SEEDS.stop),
        help=f"from A up to but not B; the default is {REPORTED_SEEDS}, which is for reports, "
        f"and {DEVELOPMENT_SEEDS} is for development",
    )
    arguments.add_argument("--only", nargs="+", type=int, metavar="SEED")
    arguments.add_argument("--jobs", type=int, default=1, help="the number of processes")
    arguments.add_argument("--list", action="store_true", help="only describe the problems")
    options = arguments.parse_args()
    seeds = options.only or range(*options.seeds)
    if options.list:
        for seed in seeds:
            print(seed, problem(seed).description, sep=" | ")
        return
    finished = []
    for outcome in outcomes(seeds, options.jobs):
        finished.append(outcome)
        record("runs", outcome.row())
    for kind in SAMPLERS:
        if own := [outcome for outcome in finished if outcome.kind == kind]:
            print(f"{kind}: {totals(own)}")
    print(f"all {len(finished)}: {totals(finished)}")


if __name__ == "__main__":
    main()
