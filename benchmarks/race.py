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
from records import ONE_THREAD, record
from torch import Tensor
from zoo.base import joined
from zoo.models import POSTERIORS

from torch_srnl import sample
from torch_srnl.inference.density import Density
from torch_srnl.inference.run import Run
from torch_srnl.posterior.convergence import bulk_ess, tail_ess

WANTED_ESS = 1000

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

TIMEOUT = 900
"""Seconds on the wall clock, after which a run counts as failed."""

PRIMED_CACHES = Path(tempfile.gettempdir()) / f"torch_srnl_race_{os.getuid()}"
"""They are kept between races, and no model of the zoo ever writes to them."""

COMPILERS = ("torch", "numba", "pytensor", "pymc", "nutpie")

EAGER, COMPILED = "sample", "sample, compiled"
NUTPIE, NUMPYRO, PYRO = "nutpie", "NumPyro", "Pyro"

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
        "warned": bool(samples.warnings),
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
    found = attempt(name, side, seed)
    if found.get("compiled_kernels"):
        found = attempt(name, side, seed) | {"cold_seconds": found["total_seconds"]}
    return {"posterior": name, "side": side, "seed": seed} | found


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


def main(
    seeds: list[int], jobs: int, only: list[str], results: Path | None, sides: list[str]
) -> None:
    names = [name for name in POSTERIORS if any(part.lower() in name.lower() for part in only)]
    wanted = [(name, side, seed) for seed in seeds for name in names for side in sides]
    lines = results.read_text().splitlines() if results and results.exists() else []
    done = {
        (each["posterior"], each["side"], each["seed"]): each for each in map(json.loads, lines)
    }
    kept = [run for run in wanted if run in done and done[run].get("note") != FAILED]
    for run in kept:
        record("runs", done[run])
    for found in race([run for run in wanted if run not in kept], jobs):
        print(found.pop("stderr", ""), end="", file=sys.stderr)
        record("runs", found)
        if results:
            with results.open("a") as file:
                print(json.dumps(found), file=file)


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
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--prime", choices=PRIMERS, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    for part in flags.only:
        if not any(part.lower() in name.lower() for name in POSTERIORS):
            parser.error(f"no posterior has {part!r} in its name")
    if flags.jobs < 1:
        parser.error(f"--jobs must be at least 1, got {flags.jobs}")
    if flags.prime:
        PRIMERS[flags.prime]()
    elif flags.one:
        print(json.dumps(SIDES[flags.one[1]](flags.one[0], int(flags.one[2]))))
    else:
        main(flags.seeds, flags.jobs, flags.only, flags.results, flags.sides)
