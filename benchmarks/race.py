"""`ReflectedHMC` beside NumPyro's NUTS, from a cold start to 1,000 effective samples.

Each run is a new process with an empty cache of compiled code. Its clock starts once torch or JAX
is imported. The ESS is the least bulk or tail ESS of any element.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np
import torch
from problems import nuts, problems
from torch.nn.functional import softplus
from zoo import POSTERIORS, Posterior
from zoo.base import joined

import torch_srnl as srnl
from torch_srnl.posterior.convergence import bulk_ess, tail_ess

CHAINS, WANTED_ESS, GRADIENTS_A_CHAIN = 32, 1000, 500
NUTS_WARM_UP, NUTS_DRAWS = 500, 4000

MAGIC = ("magic-5", "magic-1")
NAMES = (
    "eight schools, non-centred",
    "twelve groups, centred",
    "mixture of two normals",
    "hidden Markov model",
    "GARCH(1, 1)",
    "Gaussian process, normal data",
    "Gaussian process, Poisson data",
    "logistic regression, badly scaled",
    "Bayesian lasso",
    "ordinal regression",
    *MAGIC,
)


def costs(draws: np.ndarray, gradients: int, start_up: float, sampling: float) -> list[float]:
    """Gradients for an effective sample, and seconds to the wanted number."""
    ess = min(float(size(torch.as_tensor(draws)).min()) for size in (bulk_ess, tail_ess))
    return [gradients / ess, start_up + sampling * WANTED_ESS / ess]


def posterior_of(name: str) -> Posterior:
    if name not in MAGIC:
        return POSTERIORS[name]
    problem = problems(None)[name]
    return Posterior(
        lambda w: softplus(-w @ problem.signed.T).sum(-1),
        {"w": [0.0] * 10},
        {"w": srnl.Ball(problem.radius)},
        reference=NotImplemented,
    )


def ours(name: str, seed: int) -> list[float]:
    posterior = posterior_of(name)
    started = time.perf_counter()
    sampler, params, closure = posterior.sampler(srnl.ReflectedHMC, CHAINS, seed)
    report, calls = srnl.tune(sampler, closure), []
    collector, tuned = srnl.SampleCollector(params, sampler), time.perf_counter()
    for _ in range(max(math.ceil(GRADIENTS_A_CHAIN / report.leapfrog_steps), 100)):
        sampler.step(lambda: calls.append(None) or closure())
    seconds = time.perf_counter() - tuned
    draws = joined(dict(collector.samples)).numpy()
    return costs(draws, CHAINS * len(calls), tuned - started, seconds)


def theirs(name: str, seed: int) -> list[float]:
    """With a dense mass matrix. A second run, which compiles nothing, times the sampling."""
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_median
    from zoo import twins

    if name in MAGIC:
        run = nuts(problems(None)[name], 1000, NUTS_WARM_UP, "sequential", seed)
        return costs(run.draws.numpy(), run.gradients, run.warm_up_seconds, run.seconds)
    kernel = NUTS(twins.TWINS[name], dense_mass=True, init_strategy=init_to_median)
    chain = MCMC(kernel, num_warmup=NUTS_WARM_UP, num_samples=NUTS_DRAWS, progress_bar=False)
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        chain.run(jax.random.PRNGKey(seed), extra_fields=["num_steps"])
        draws = twins.elements(name, chain.get_samples(group_by_chain=True))
        seconds.append(time.perf_counter() - started)
    sampling = seconds[1] * NUTS_DRAWS / (NUTS_DRAWS + NUTS_WARM_UP)
    return costs(
        draws, int(chain.get_extra_fields()["num_steps"].sum()), seconds[0] - sampling, sampling
    )


def apart(side: str, name: str, seed: int) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, __file__, "--seed", str(seed), "--one", side, name]
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main(seed: int = 0, one: list[str] | None = None) -> None:
    if one:
        torch.manual_seed(seed)
        print(json.dumps({"ours": ours, "theirs": theirs}[one[0]](one[1], seed)))
        return
    print("posterior | gradients a sample: ours, NUTS | seconds to 1,000: ours, NUTS")
    ratios = []
    for name in NAMES:
        (gradients, seconds), (their_gradients, their_seconds) = (
            apart(side, name, seed) for side in ("ours", "theirs")
        )
        ratios.append(gradients / their_gradients)
        row = f"{gradients:.1f}, {their_gradients:.1f} | {seconds:.1f}, {their_seconds:.1f}"
        print(f"{name} | {row}", flush=True)
    print(f"median ratio of gradients: {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    main(**vars(arguments.parse_args()))
