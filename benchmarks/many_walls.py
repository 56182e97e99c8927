"""`ReflectedHMC` beside NumPyro's NUTS on large posteriors: CPU time to an ESS of 400.

The time includes the warm-up and JAX's compilation, and is scaled from a run of fixed length. The
ESS is the least bulk ESS of the largest tensor's total and of up to 500 elements of each tensor.
NUTS is also the reference for the law: z is the difference of two means in standard errors.
"""

from __future__ import annotations

import argparse
import time
from typing import NamedTuple

import numpy as np
import torch
from large.problems import (
    CORRELATIONS,
    POSITIVE,
    PROBLEMS,
    SIMPLICES,
    TORCH,
    UNIT,
    Library,
    problem_of,
)
from records import record

import torch_srnl as srnl
from torch_srnl.posterior.convergence import bulk_ess

WANTED_ESS, MOST_ELEMENTS = 400, 500
TRAJECTORIES = 1000
"""For each side, over all its chains."""

CHAINS, NUTS_WARM_UP = 4, 500


class Run(NamedTuple):
    quantities: np.ndarray
    """``(chain, draw, quantity)``. The last is the total."""

    warm_up_seconds: float
    sampling_seconds: float
    gradients: int
    """Of the sampling, over all chains."""

    def estimates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each quantity's mean, the squared standard error of that, and its ESS."""
        ess = bulk_ess(torch.as_tensor(self.quantities)).numpy()
        return self.quantities.mean((0, 1)), self.quantities.var((0, 1)) / ess, ess


def quantities_of(draws: dict[str, np.ndarray], sets: dict[str, object]) -> np.ndarray:
    columns, totals = [], []
    for name, values in sorted(draws.items()):
        if sets.get(name) is CORRELATIONS:
            values = values[..., np.tri(values.shape[-1], k=-1, dtype=bool)]
        elif sets.get(name) is SIMPLICES:  # whose total is fixed
            values = values[..., 1:]
        flat = values.reshape(*values.shape[:2], -1)
        columns.append(flat[..., :: -(-flat.shape[-1] // MOST_ELEMENTS)])
        totals.append((flat.shape[-1], flat.sum(-1, np.float64, keepdims=True)))
    return np.concatenate([*columns, max(totals, key=lambda pair: pair[0])[1]], -1)


def ours(name: str, seed: int) -> Run:
    problem, calls = problem_of(name, TORCH), []
    params = {
        key: TORCH.array(start).expand(CHAINS, *start.shape).clone().requires_grad_()
        for key, start in problem.starts.items()
    }

    def closure() -> torch.Tensor:
        calls.append(None)
        losses = problem.energy(**params)
        losses.sum().backward()
        return losses

    started = time.process_time()
    options = {"constraint": problem.sets, "chains": CHAINS, "seed": seed}
    sampler = srnl.ReflectedHMC(params.items(), 1e-3, **options)
    report = srnl.tune(sampler, closure)
    collector, tuned = srnl.SampleCollector(params, sampler), time.process_time()
    for _ in range(TRAJECTORIES // CHAINS):
        sampler.step(closure)
    seconds = tuned - started, time.process_time() - tuned
    draws = {key: values.numpy() for key, values in collector.samples.items()}
    gradients = CHAINS * (len(calls) - report.gradients)
    return Run(quantities_of(draws, problem.sets), *seconds, gradients)


def nuts(name: str, seed: int) -> Run:
    """One chain with NumPyro's defaults, which include a diagonal mass matrix."""
    import jax
    import numpyro
    from numpyro.distributions import ImproperUniform, constraints
    from numpyro.infer import MCMC, NUTS, init_to_value

    supports = {
        id(POSITIVE): constraints.positive,
        id(UNIT): constraints.unit_interval,
        id(SIMPLICES): constraints.simplex,
        id(CORRELATIONS): constraints.corr_matrix,
    }
    library = Library(jax.numpy, jax.scipy.special.log_ndtr, lambda x: jax.numpy.array(x, "f4"))
    problem = problem_of(name, library)

    def model() -> None:
        values = {}
        for key, start in problem.starts.items():
            support = supports.get(id(problem.sets.get(key)), constraints.real)
            values[key] = numpyro.sample(key, ImproperUniform(support, (), start.shape))
        numpyro.factor("energy", -problem.energy(**values))

    starts = init_to_value(values={k: library.array(v) for k, v in problem.starts.items()})
    kernel, started = NUTS(model, init_strategy=starts), time.process_time()
    chain = MCMC(kernel, num_warmup=NUTS_WARM_UP, num_samples=TRAJECTORIES, progress_bar=False)
    chain.warmup(jax.random.PRNGKey(seed), extra_fields=["num_steps"])
    jax.block_until_ready(chain.post_warmup_state)
    tuned = time.process_time()
    chain.run(chain.post_warmup_state.rng_key, extra_fields=["num_steps"])
    draws = {k: np.asarray(v) for k, v in chain.get_samples(group_by_chain=True).items()}
    seconds = tuned - started, time.process_time() - tuned
    gradients = int(chain.get_extra_fields()["num_steps"].sum())
    return Run(quantities_of(draws, problem.sets), *seconds, gradients)


def compare(name: str, seed: int) -> dict[str, float]:
    row, means, variances = {}, [], []
    for label, side in {"ours": ours, "NUTS": nuts}.items():
        run = side(name, seed)
        mean, variance, ess = run.estimates()
        means.append(mean)
        variances.append(variance)
        row[f"{label}: s"] = run.warm_up_seconds + run.sampling_seconds * WANTED_ESS / ess.min()
        row[f"{label}: warm-up s"] = run.warm_up_seconds
        row[f"{label}: gradients a sample"] = run.gradients / ess.min()
    z = (means[0] - means[1]) / np.sqrt(sum(variances))
    return row | {"rms z": np.sqrt(np.mean(z**2)), "largest z": abs(z).max(), "total's z": z[-1]}


def main(names: list[str], seed: int) -> None:
    torch.set_num_threads(1)
    for name in names:
        record("posteriors", {"posterior": name} | compare(name, seed))


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("names", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    arguments.add_argument("--seed", type=int, default=0)
    main(**vars(arguments.parse_args()))
