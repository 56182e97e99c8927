"""`sample`, with and without ``compile=True``, beside the NUTS of nutpie, NumPyro and Pyro.

Each posterior, side and seed is a new single-threaded process with a new model. Its clock starts
after the library's import, and counts the CPU seconds of the process and of its children.

Nothing that was compiled for the model is cached, but what a library compiles once for any model
may be. JAX has no cache. Inductor, and PyTensor with its numba code, get a fresh copy of a cache
that has seen only one model, from outside the zoo. Our own numba kernels depend on the kinds of
sets and not on the model, so they are warm: a run that had to compile them is repeated.

`sample` gets a log density for one point, and no option but the seed. nutpie has its low-rank
metric, and NumPyro and Pyro a dense one. The peers otherwise keep their defaults. NumPyro and Pyro
have none for the lengths of a run, which are constants here. The peers' logistic regression has
standardised features, while ours is left badly scaled. Only nutpie computes in float64.

The ESS is the least bulk or tail ESS of any element. Our time to an ESS of 1,000 is that of the
whole call, which also waits for an R-hat of 1.01. A peer's is its start-up and warm-up, plus its
sampling time scaled to 1,000. Pyro is stopped at a cap, and is scaled up from what it drew.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from numba.core import event
from torch import Tensor
from zoo.base import joined
from zoo.models import POSTERIORS

from torch_srnl import sample
from torch_srnl.inference.density import Density
from torch_srnl.inference.run import Run
from torch_srnl.posterior.convergence import bulk_ess, tail_ess

WANTED_ESS = 1000

PYRO_FACTOR = 20
"""The aim is so many times Pyro's effective samples a second."""

NUMPYRO_WARM_UP = 1000
NUMPYRO_DRAWS = 4000

PYRO_WARM_UP = 200
"""Steps. It is shorter than NumPyro's, so that some of the cap is left for drawing."""

PYRO_MOST_DRAWS = 4000

PYRO_CAP = 25.0
"""CPU seconds."""

FEWEST_DRAWS = 50
"""Fewer give no usable estimate of the ESS, and count as none."""

TIMED_SECONDS = 2.0
"""nutpie's sampling is timed on a longer run of up to about this length, to lessen the noise."""

MOST_LENGTHENING = 10
"""That run has at most so many times the default number of draws."""

DOUBTFUL_ERROR = 0.2
"""In sds. At the wanted ESS this is six standard errors of a mean."""

TIMEOUT = 900
"""Seconds on the wall clock, after which a run counts as failed."""

ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "RAYON_NUM_THREADS": "1",
    "TORCHINDUCTOR_COMPILE_THREADS": "1",
    "NPROC": "1",  # sizes XLA's pools
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}

PRIMED_CACHES = Path(tempfile.gettempdir()) / f"torch_srnl_race_{os.getuid()}"
"""They are kept between races, and no model of the zoo ever writes to them."""

COMPILERS = ("torch", "numba", "pytensor", "pymc", "nutpie")

EAGER, COMPILED = OURS = ("sample", "sample, compiled")
NUTPIE, NUMPYRO, PYRO = PEERS = ("nutpie", "NumPyro", "Pyro")

FAILED = "failed"
"""The note on a run that crashed. A race that resumes tries it again."""

Record = dict[str, Any]
"""A run's posterior, side, seed and figures. It is one line of the file of results."""


# Measuring one run


def cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    started = cpu_seconds()
    return function(*args, **kwargs), cpu_seconds() - started


def figures(
    name: str,
    draws: Tensor,
    *,
    gradients: int,
    divergences: int,
    total: float,
    warm_up: float,
    sampling: float,
) -> Record:
    """Judge draws shaped ``(chain, draw, element)``, with the counts from after the warm-up.

    The ``total`` seconds include compilation, and those of ``warm_up`` and ``sampling`` do not.
    """
    ess = float(torch.minimum(bulk_ess(draws), tail_ess(draws)).min())
    if not ess > 0:
        raise RuntimeError("the chains did not move, so they have no ESS")
    mean, sd = POSTERIORS[name].reference()
    return {
        "seconds": total - sampling + sampling * WANTED_ESS / ess,
        "gradients": gradients / ess,
        "rate": ess / sampling,
        "rate_with_warm_up": ess / (warm_up + sampling),
        "divergences": divergences,
        "error": float(((draws.mean((0, 1)) - mean) / sd).abs().max()),
        "ess": ess,
        "chains": draws.shape[0],
        "draws": draws.shape[1],
        "total_seconds": total,
        "warm_up_seconds": warm_up,
        "sampling_seconds": sampling,
    }


class CompilerClock(event.Listener):
    """Adds up the seconds in Inductor, and those in which numba compiles or loads its code."""

    def __init__(self) -> None:
        self.seconds, self._started, self._depth = 0.0, 0.0, 0

    def on_start(self, _: object) -> None:
        if not self._depth:
            self._started = cpu_seconds()
        self._depth += 1

    def on_end(self, _: object) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += cpu_seconds() - self._started

    def elsewhere(self) -> float:
        """A clock that stands still during compilation."""
        return cpu_seconds() - self.seconds


@dataclass
class Phases:
    """What `watching` has seen of a call of `sample`."""

    compiler: CompilerClock
    sampling_seconds: float = 0.0
    sampling_calls: int = 0


@contextmanager
def watching() -> Iterator[Phases]:
    """`sample` does not tell where its time went, so three of its methods are wrapped."""
    phases, calls = Phases(CompilerClock()), 0
    evaluate, compile_density, draw = Density.__call__, Density.compile, Run.until

    def counted(density: Density) -> Tensor:
        nonlocal calls
        calls += 1
        return evaluate(density)

    def compiling(density: Density) -> None:
        phases.compiler.on_start(None)
        compile_density(density)
        phases.compiler.on_end(None)

    def drawing(*args: Any, **kwargs: Any) -> Any:
        started, calls_before = phases.compiler.elsewhere(), calls
        outcome = draw(*args, **kwargs)
        phases.sampling_seconds += phases.compiler.elsewhere() - started
        phases.sampling_calls += calls - calls_before
        return outcome

    with (
        patch.multiple(Density, __call__=counted, compile=compiling),
        patch.object(Run, "until", drawing),
        event.install_listener("numba:compiler_lock", phases.compiler),
    ):
        yield phases


def run_sample(name: str, seed: int, *, compile: bool) -> Record:
    posterior = POSTERIORS[name]

    def log_density(**point: Tensor) -> Tensor:
        return -posterior.loss(**{key: value[None] for key, value in point.items()})[0]

    with watching() as phases, event.install_recorder("numba:compile") as compilations:
        options = {"constraint": posterior.sets, "seed": seed, "compile": compile}
        samples, total = timed(sample, log_density, posterior.start, **options)
    return figures(
        name,
        joined({key: samples[key] for key in posterior.start}),
        gradients=samples.chains * phases.sampling_calls,
        divergences=int(samples.statistics["diverging"].sum()),
        total=total,
        warm_up=total - phases.compiler.seconds - phases.sampling_seconds,
        sampling=phases.sampling_seconds,
    ) | {
        "seconds": total if samples.converged else None,
        "note": "" if samples.converged else "not converged",
        "warnings": samples.warnings,
        "compiled_kernels": bool(compilations.buffer),
    }


def run_nutpie(name: str, seed: int) -> Record:
    """It does not time its phases, so runs of other lengths on the compiled model tell them."""
    import nutpie
    import pymc
    from zoo.pymc_twins import TWINS

    started = cpu_seconds()
    with pymc.Model() as model:
        TWINS[name]()
    options = {"seed": seed, "cores": 1, "progress_bar": False}
    compiled = nutpie.compile_pymc_model(model)
    run = partial(nutpie.sample, compiled, low_rank_modified_mass_matrix=True, **options)
    trace, both = timed(run)
    total = cpu_seconds() - started

    length = trace.posterior.sizes["draw"]
    _, warm_up = timed(run, draws=1)
    times = 1
    if warm_up < TIMED_SECONDS:
        times = min(math.ceil(TIMED_SECONDS / warm_up), MOST_LENGTHENING)
        _, both = timed(run, draws=times * length)
    if both <= warm_up:
        raise RuntimeError("the sampling time was lost in the noise of the warm-up's")
    return figures(
        name,
        joined({key: torch.tensor(trace.posterior[key].values) for key in POSTERIORS[name].start}),
        gradients=int(trace.sample_stats["n_steps"].sum()),
        divergences=int(trace.sample_stats["diverging"].sum()),
        total=total,
        warm_up=warm_up,
        sampling=(both - warm_up) / times,
    )


def run_numpyro(name: str, seed: int) -> Record:
    """`MCMC.run` compiles at every call, so its kernel's steps are timed again in a bare loop."""
    import jax
    from numpyro.infer import MCMC, NUTS
    from zoo import twins

    started = cpu_seconds()
    key, kernel = jax.random.PRNGKey(seed), NUTS(twins.TWINS[name], dense_mass=True)
    chain = MCMC(kernel, num_warmup=NUMPYRO_WARM_UP, num_samples=NUMPYRO_DRAWS, progress_bar=False)
    chain.run(key, extra_fields=["num_steps"])
    draws = twins.elements(name, chain.get_samples(group_by_chain=True))
    total = cpu_seconds() - started

    @jax.jit
    def advance(state: Any, steps: int) -> Any:
        return jax.lax.fori_loop(0, steps, lambda _, each: kernel.sample(each, (), {}), state)

    state = kernel.init(key, NUMPYRO_WARM_UP, model_args=(), model_kwargs={})
    state = jax.tree.map(np.asarray, state)  # without weak types, which would compile it again
    jax.block_until_ready(advance(state, 0))
    state, warm_up = timed(lambda: jax.tree.map(np.asarray, advance(state, NUMPYRO_WARM_UP)))
    _, sampling = timed(lambda: jax.block_until_ready(advance(state, NUMPYRO_DRAWS)))
    fields = chain.get_extra_fields()
    return figures(
        name,
        torch.tensor(draws, dtype=torch.float64),
        gradients=int(fields["num_steps"].sum()),
        divergences=int(fields["diverging"].sum()),
        total=total,
        warm_up=warm_up,
        sampling=sampling,
    )


class CapReachedError(Exception):
    """Pyro has used up its time."""


def run_pyro(name: str, seed: int) -> Record:
    import pyro
    from pyro.infer import MCMC, NUTS
    from zoo.pyro_twins import TWINS

    pyro.set_rng_seed(seed)
    twin, started, calls = TWINS[name], cpu_seconds(), 0
    points: list[dict[str, Tensor]] = []
    marks: list[tuple[float, int, int]] = []

    def potential(free: dict[str, Tensor]) -> Tensor:
        nonlocal calls
        calls += 1
        if cpu_seconds() - started > PYRO_CAP:
            raise CapReachedError
        return twin.potential(free)

    def keep(kernel: NUTS, free: dict[str, Tensor], *_: object) -> None:
        """Pyro calls it after every step, and would itself return nothing from a stopped run."""
        points.append({key: value.detach().clone() for key, value in free.items()})
        diverged = kernel.diagnostics()["divergences"] if len(points) > PYRO_WARM_UP else ()
        marks.append((cpu_seconds() - started, calls, len(diverged)))

    kernel = NUTS(potential_fn=potential, full_mass=True)
    options = {"initial_params": twin.start(), "hook_fn": keep, "disable_progbar": True}
    with suppress(CapReachedError):
        MCMC(kernel, PYRO_MOST_DRAWS, PYRO_WARM_UP, **options).run()
    kept = points[PYRO_WARM_UP:]
    if len(kept) < FEWEST_DRAWS:
        return {"note": "no draws within the cap"}
    (warm_up, calls_before, _), (total, calls, divergences) = marks[PYRO_WARM_UP - 1], marks[-1]
    free = {key: torch.stack([point[key] for point in kept])[None] for key in kept[0]}
    return figures(
        name,
        joined(twin.parameters(free)),
        gradients=calls - calls_before,
        divergences=divergences,
        total=total,
        warm_up=warm_up,
        sampling=total - warm_up,
    )


def prime_inductor() -> None:
    def log_density(x: Tensor) -> Tensor:
        return -x.cosh().sum()

    sample(log_density, {"x": [0.0] * 5}, seed=0, compile=True)


def prime_pytensor() -> None:
    import nutpie
    import pymc
    from zoo.pymc_twins import primer

    with pymc.Model() as model:
        primer()
    nutpie.sample(nutpie.compile_pymc_model(model), chains=1, seed=0, progress_bar=False)


SIDES: dict[str, Callable[[str, int], Record]] = {
    EAGER: partial(run_sample, compile=False),
    COMPILED: partial(run_sample, compile=True),
    NUTPIE: run_nutpie,
    NUMPYRO: run_numpyro,
    PYRO: run_pyro,
}

PRIMERS = {COMPILED: prime_inductor, NUTPIE: prime_pytensor}


# Running the race


def in_new_process(side: str, cache: Path, *arguments: str) -> str:
    """Run this file with the side's caches in that folder, and return what it prints."""
    environment = os.environ | ONE_THREAD
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    environment["TORCHINDUCTOR_CACHE_DIR"] = str(cache / "inductor")
    environment["PYTENSOR_FLAGS"] = f"base_compiledir={cache / 'pytensor'}"
    if side == NUTPIE:
        environment["NUMBA_CACHE_DIR"] = str(cache / "numba")
    command = [sys.executable, __file__, *arguments]
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, check=True, timeout=TIMEOUT
    ).stdout


def primed_cache(side: str) -> Path:
    return PRIMED_CACHES / PRIMERS[side].__name__


def prime(side: str) -> None:
    """The cache is primed again whenever one of the compilers has changed."""
    stamp = primed_cache(side) / "versions"
    versions = " ".join([sys.executable, *map(version, COMPILERS)])
    if stamp.exists() and stamp.read_text() == versions:
        return
    print(f"Priming the cache of {side}.", file=sys.stderr)
    try:
        in_new_process(side, primed_cache(side), "--prime", side)
    except subprocess.CalledProcessError as error:
        sys.exit(f"Priming the cache of {side} failed:\n{error.stderr}")
    stamp.write_text(versions)


def attempt(name: str, side: str, seed: int) -> Record:
    with tempfile.TemporaryDirectory() as cache:
        if side in PRIMERS:
            shutil.copytree(primed_cache(side), cache, dirs_exist_ok=True)
        try:
            output = in_new_process(side, Path(cache), "--one", name, side, str(seed))
        except subprocess.TimeoutExpired:
            return {"note": "timed out"}
        except subprocess.CalledProcessError as error:
            return {"note": FAILED, "stderr": error.stderr}
    return json.loads(output.splitlines()[-1])


def measure(name: str, side: str, seed: int) -> Record:
    record = attempt(name, side, seed)
    if record.get("compiled_kernels"):
        record = attempt(name, side, seed) | {"cold_seconds": record["total_seconds"]}
    return {"posterior": name, "side": side, "seed": seed} | record


def race(runs: list[tuple[str, str, int]], jobs: int) -> Iterator[Record]:
    """Start the runs in this order, and yield each as it ends."""
    for side in PRIMERS:
        if any(side == wanted for _, wanted, _ in runs):
            prime(side)
    pool = ThreadPoolExecutor(jobs)
    try:
        for future in as_completed([pool.submit(measure, *run) for run in runs]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


# Reporting

COLUMNS = {
    "seconds": ("seconds to 1,000", "{:,.1f}", math.inf),
    "gradients": ("gradients a sample", "{:,.1f}", math.inf),
    "rate": ("samples a second", "{:,.0f}", 0.0),
    "rate_with_warm_up": ("with warm-up", "{:,.0f}", 0.0),
    "divergences": ("divergences", "{:,.0f}", math.nan),
    "error": ("error in sds", "{:.2f}", math.nan),
}
"""Each figure's heading, its format, and its value in a run that lacks it; NaN leaves it out."""

RATES = {"rate": "after warm-up", "rate_with_warm_up": "with warm-up"}

Medians = dict[str, dict[str, Record]]
"""The figures by posterior, and then by side."""


def medians_of(records: list[Record]) -> Record:
    """A crash counts against us, but is no evidence against a peer."""
    counted = [each for each in records if each["side"] in OURS or each.get("note") != FAILED]
    medians: Record = {"seeds": len(counted)}
    for key, (_, _, lacking) in COLUMNS.items():
        values = [lacking if each.get(key) is None else each[key] for each in counted]
        values = [value for value in values if not math.isnan(value)]
        medians[key] = statistics.median(values) if values else math.nan
    notes = [note for each in records for note in notes_on(each)]
    medians["notes"] = "; ".join(f"{note} ({notes.count(note)})" for note in dict.fromkeys(notes))
    return medians


def notes_on(record: Record) -> Iterator[str]:
    if record.get("note"):
        yield record["note"]
    if record.get("warnings"):
        yield "warned"
    if record.get("compiled_kernels"):
        yield "compiled its kernels"
    if record.get("error", 0) > DOUBTFUL_ERROR:
        yield f"error above {DOUBTFUL_ERROR}"


def table(medians: Medians) -> Iterator[str]:
    def row(*cells: str) -> str:
        return f"| {' | '.join(cells)} |"

    headings = ["posterior", "side", "seeds", *(each[0] for each in COLUMNS.values()), "notes"]
    yield row(*headings)
    yield row(*["---"] * len(headings))
    for name, sides in medians.items():
        for side, own in sides.items():
            cells = (
                "" if own[key] == lacking or math.isnan(own[key]) else form.format(own[key])
                for key, (_, form, lacking) in COLUMNS.items()
            )
            yield row(name, side, str(own["seeds"]), *cells, own["notes"])


def ratios(medians: Medians, key: str, ours: str, peers: tuple[str, ...]) -> dict[str, float]:
    """Our figure over the least of the peers', for each posterior on which they have all run.

    It is NaN where both sides lack the figure, and every verdict counts that as a loss.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            name: float(np.divide(sides[ours][key], min(sides[peer][key] for peer in peers)))
            for name, sides in medians.items()
            if all(sides.get(side, {}).get("seeds") for side in (ours, *peers))
        }


def verdict(
    label: str,
    shares: dict[str, float],
    wins: Callable[[float], bool],
    is_met: Callable[[list[bool], float], bool],
) -> str:
    """``is_met`` judges by which posteriors were won, and by the median ratio."""
    if not shares:
        return f"   - {label}: no runs yet."
    won = [wins(share) for share in shares.values()]
    known = [share for share in shares.values() if not math.isnan(share)]
    median = statistics.median(known) if known else math.nan
    losses = "; ".join(f"{name} ({share:.2f})" for name, share in shares.items() if not wins(share))
    return (
        f"   - {label}: **{'met' if is_met(won, median) else 'not met'}**, with {sum(won)} of "
        f"{len(won)} won and a median ratio of {median:.2f}. Losses: {losses or 'none'}."
    )


def verdicts(medians: Medians) -> Iterator[str]:
    def always(won: list[bool], _: float) -> bool:
        return all(won)

    def mostly(won: list[bool], _: float) -> bool:
        return 2 * sum(won) > len(won)

    yield "1. Sooner than every peer to an ESS of 1,000, on every posterior."
    for side in OURS:
        yield verdict(side, ratios(medians, "seconds", side, PEERS), lambda r: r < 1, always)
    yield "2. Fewer gradients a sample than nutpie, on the median."
    shares = ratios(medians, "gradients", EAGER, (NUTPIE,))
    yield verdict(EAGER, shares, lambda r: r < 1, lambda _, median: median < 1)
    yield "3. More effective samples a second than nutpie on most, with `compile=True`."
    for key, label in RATES.items():
        yield verdict(label, ratios(medians, key, COMPILED, (NUTPIE,)), lambda r: r > 1, mostly)
    yield f"4. {PYRO_FACTOR} times Pyro's effective samples a second, wherever Pyro drew any."
    drawn = {name: sides for name, sides in medians.items() if sides.get(PYRO, {}).get("rate")}
    for side in OURS:
        for key, label in RATES.items():
            shares = ratios(drawn, key, side, (PYRO,))
            yield verdict(f"{side}, {label}", shares, lambda r: r >= PYRO_FACTOR, always)


def report(records: list[Record]) -> str:
    medians: Medians = {}
    for name in POSTERIORS:
        for side in SIDES:
            if own := [
                each for each in records if (each["posterior"], each["side"]) == (name, side)
            ]:
                medians.setdefault(name, {})[side] = medians_of(own)
    legend = (
        "The figures are medians over the seeds, in CPU seconds and effective samples. Neither "
        "rate includes compilation. A note counts the seeds to which it applies. Each ratio below "
        "is our figure over the best peer's."
    )
    return "\n".join([*table(medians), "", legend, "", *verdicts(medians)])


def main(
    seeds: list[int], jobs: int, only: list[str], results: Path | None, sides: list[str]
) -> None:
    """Only the runs of these sides are made, but the report has all that the results hold."""
    names = [name for name in POSTERIORS if any(part.lower() in name.lower() for part in only)]
    wanted = [
        (name, side, seed) for seed in dict.fromkeys(seeds) for name in names for side in SIDES
    ]
    lines = results.read_text().splitlines() if results and results.exists() else []
    done = {
        (each["posterior"], each["side"], each["seed"]): each for each in map(json.loads, lines)
    }
    missing = [run for run in wanted if run not in done or done[run].get("note") == FAILED]
    for record in race([run for run in missing if run[1] in sides], jobs):
        name, side, seed = run = record["posterior"], record["side"], record["seed"]
        done[run] = record
        if results:
            with results.open("a") as file:
                print(json.dumps(record), file=file)
        outcome = record.get("note") or f"{record['seconds']:.1f} s"
        print(f"Seed {seed} | {name} | {side} | {outcome}", file=sys.stderr)
        print(record.get("stderr", ""), end="", file=sys.stderr)
    print(report([done[run] for run in wanted if run in done]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--jobs", type=int, default=1, help="how many runs go side by side")
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="TEXT", help="parts of posteriors' names"
    )
    parser.add_argument(
        "--results",
        type=Path,
        metavar="FILE",
        help="each run is appended as a line of JSON, and the runs that are there are not repeated",
    )
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
    parser.add_argument("--report", action="store_true", help="report the results and run nothing")
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--prime", choices=PRIMERS, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    for part in flags.only:
        if not any(part.lower() in name.lower() for name in POSTERIORS):
            parser.error(f"no posterior has {part!r} in its name")
    if flags.jobs < 1:
        parser.error(f"--jobs must be at least 1, got {flags.jobs}")
    if flags.report and not (flags.results and flags.results.exists()):
        parser.error("--report needs --results with a file that exists")
    if flags.prime:
        PRIMERS[flags.prime]()
    elif flags.one:
        print(json.dumps(SIDES[flags.one[1]](flags.one[0], int(flags.one[2]))))
    else:
        main(
            flags.seeds, flags.jobs, flags.only, flags.results, [] if flags.report else flags.sides
        )
