"""A concave Gaussian process, whose polytope has 100 faces, beside NumPyro's NUTS.

NUTS steps the logarithms of the second differences. The times are CPU seconds to a least bulk ESS
of 400, with the warm-up and with any compilation. The gap is the largest between the two samplers'
means, over the function's values and their total.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from genome import WANTED_ESS, least_ess
from records import record
from torch import Tensor

import torch_srnl as srnl
from torch_srnl.posterior.convergence import mean_ess

POINTS, NOISE_SD, LENGTH_SCALE = 102, 0.1, 0.3
CHAINS, NUTS_WARM_UP, BATCH = 16, 500, 50

GRID = np.linspace(0, 1, POINTS)
TRUTH = np.log1p(10 * GRID) / 2
SEEN = TRUTH + NOISE_SD * np.random.default_rng(0).normal(size=POINTS)
SECOND_DIFFERENCES = np.diff(np.eye(POINTS), 2, axis=0)

_DISTANCES = 5**0.5 * np.abs(GRID[:, None] - GRID) / LENGTH_SCALE
_MATERN = (1 + _DISTANCES + _DISTANCES**2 / 3) * np.exp(-_DISTANCES) + 1e-8 * np.eye(POINTS)
WHITENING = np.linalg.inv(np.linalg.cholesky(_MATERN))


def energy(values: Tensor, array: Callable = torch.from_numpy) -> Tensor:
    prior, misfits = values @ array(WHITENING).T, (values - array(SEEN)) / NOISE_SD
    return (prior**2 + misfits**2).sum(-1) / 2


def until_enough(started: float, draw: Callable[[], Tensor]) -> tuple[float, Tensor]:
    """The seconds since the start, without those of the diagnostics, and the draws."""
    seconds, kept = time.process_time() - started, []
    while not kept or least_ess(torch.cat(kept, 1)) < WANTED_ESS:
        resumed = time.process_time()
        kept.append(draw())
        seconds += time.process_time() - resumed
    return seconds, torch.cat(kept, 1)


def ours() -> tuple[float, Tensor]:
    started, polytope = time.process_time(), srnl.Polytope(SECOND_DIFFERENCES, np.zeros(POINTS - 2))
    values = torch.zeros(CHAINS, POINTS, dtype=torch.float64, requires_grad=True)
    sampler = srnl.ReflectedHMC([values], 1e-3, constraint=polytope, chains=CHAINS, seed=0)

    def closure() -> Tensor:
        sampler.zero_grad()
        losses = energy(values)
        losses.sum().backward()
        return losses

    def step() -> Tensor:
        sampler.step(closure)
        return values.detach().clone()

    srnl.tune(sampler, closure)
    return until_enough(started, lambda: torch.stack([step() for _ in range(BATCH)], 1))


def theirs(dense_mass: bool) -> tuple[float, Tensor]:
    import jax
    from jax import numpy as jnp
    from numpyro.infer.hmc import hmc

    jax.config.update("jax_enable_x64", True)
    line = np.stack([np.ones(POINTS), GRID - 0.5], 1)
    basis = np.c_[line, -np.linalg.pinv(SECOND_DIFFERENCES)]  # the bends leave the line alone

    def values_of(u: jax.Array) -> jax.Array:
        return jnp.concatenate([u[..., :2], jnp.exp(u[..., 2:])], -1) @ basis.T

    started = time.process_time()
    init, step = hmc(lambda u: energy(values_of(u), jnp.asarray) - u[2:].sum())
    start = np.r_[1.0, 1.0, np.full(POINTS - 2, -8.0)]
    state = init(start, NUTS_WARM_UP, dense_mass=dense_mass, rng_key=jax.random.PRNGKey(0))
    run = jax.jit(lambda s: jax.lax.scan(lambda s, _: (new := step(s), new.z), s, length=BATCH))

    def draw() -> Tensor:
        nonlocal state
        state, draws = run(state)
        return torch.tensor(np.asarray(values_of(draws)))[None]

    for _ in range(NUTS_WARM_UP // BATCH):
        draw()
    return until_enough(started, draw)


def gap(first: Tensor, second: Tensor) -> float:
    """In standard errors."""
    both = [torch.cat([x, x.sum(-1, keepdim=True)], -1).numpy() for x in (first, second)]
    variance = sum(x.var((0, 1)) / mean_ess(torch.as_tensor(x)).numpy() for x in both)
    return float((np.abs(both[0].mean((0, 1)) - both[1].mean((0, 1))) / variance**0.5).max())


def main() -> None:
    torch.set_num_threads(1)
    runs = {"ReflectedHMC": ours(), "NUTS, diagonal": theirs(False), "NUTS, dense": theirs(True)}
    reference = runs["ReflectedHMC"][1]
    rows = {name: (s, least_ess(x), gap(x, reference)) for name, (s, x) in runs.items()}
    table = pd.DataFrame(rows, ["seconds", "least ESS", "gap, standard errors"]).T
    record("samplers", table.rename_axis("sampler"))


if __name__ == "__main__":
    main()
