"""Logistic posteriors in a ball, and NUTS on them as the independent reference."""

from __future__ import annotations

import math
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

sys.path.append(str(Path(__file__).parents[1] / "recipes"))

import cases as cases
import magic_gamma
import titanic


@dataclass
class Problem:
    """``signed`` has each row's standardised features, negated if its label is 0."""

    name: str
    signed: Tensor
    radius: float


def problems(titanic_csv: Path | None) -> dict[str, Problem]:
    def signed(features: Tensor, labels: Tensor) -> Tensor:
        features = (features - features.mean(0)) / features.std(0, correction=0)
        return (features * (2 * labels - 1).unsqueeze(-1)).float()

    generator = torch.Generator().manual_seed(0)
    features = torch.randn(1_000_000, 10, generator=generator).cumsum(1).double()  # correlated
    labels = torch.bernoulli(
        (features @ torch.linspace(-0.3, 0.4, 10).double()).sigmoid(), generator=generator
    )
    magic = signed(*magic_gamma.load())
    found = [Problem("magic-5", magic, 5.0), Problem("magic-1", magic, 1.0)]
    if titanic_csv:
        found.append(Problem("titanic-1", signed(*titanic.load(titanic_csv)), 1.0))
    return {
        problem.name: problem
        for problem in [*found, Problem("million-5", signed(features, labels), 5.0)]
    }


def laplace(problem: Problem) -> tuple[Tensor, Tensor]:
    """The mode and the Hessian there, without the wall."""
    signed = problem.signed.double()
    mode = signed.new_zeros(signed.shape[1])
    for _ in range(10):
        chance = (-signed @ mode).sigmoid()
        hessian = signed.T * (chance * (1 - chance)) @ signed
        mode = mode + torch.linalg.solve(hessian, chance @ signed)
    return mode, hessian


@dataclass
class NutsRun:
    """Gradients are totals over the chains. Compilation counts as warm-up."""

    draws: Tensor
    warm_up_gradients: int
    gradients: int
    warm_up_seconds: float
    seconds: float


def nuts(
    problem: Problem,
    draws: int,
    warm_up: int,
    chain_method: str,
    seed: int,
    head_start: bool = False,
) -> NutsRun:
    """Four chains of NumPyro's NUTS with a dense mass matrix.

    The ball is the image of ``y -> radius * tanh(|y|) y / |y|``. A ``head_start`` gives NUTS the
    mode and the mass matrix, without which its warm-up on a million rows takes many minutes.
    """
    import jax
    import jax.numpy as jnp
    from numpyro.infer.hmc import hmc

    signed, size = jnp.asarray(problem.signed.numpy()), problem.signed.shape[1]

    def into_ball(y: jax.Array) -> jax.Array:
        length = jnp.linalg.norm(y, axis=-1, keepdims=True)
        return problem.radius * jnp.tanh(length) / length * y

    def potential_of(signed: jax.Array) -> object:
        def potential(y: jax.Array) -> jax.Array:
            length = jnp.linalg.norm(y)
            log_jacobian = (size - 1) * jnp.log(jnp.tanh(length) / length) - 2 * jnp.logaddexp(
                length, -length
            )
            return jax.nn.softplus(-signed @ into_ball(y)).sum() - log_jacobian

        return potential

    initialise, advance = hmc(potential_fn_gen=potential_of, algo="NUTS")

    def run(state: object, signed: jax.Array, steps: int) -> tuple[object, jax.Array]:
        def step(state: object, _: None) -> tuple[object, jax.Array]:
            state = advance(state, model_args=(signed,))
            return state, (state.z, state.num_steps)

        return jax.lax.scan(step, state, length=steps)

    def all_chains(states: object, signed: jax.Array, steps: int) -> tuple[object, jax.Array]:
        if chain_method == "vectorised":
            return jax.vmap(lambda state: run(state, signed, steps))(states)
        return jax.lax.map(lambda state: run(state, signed, steps), states)

    started = time.perf_counter()
    keys = jax.random.split(jax.random.PRNGKey(seed), 4)
    starts, options = [0.05 * jax.random.normal(key, (size,)) for key in keys], {}
    if head_start:
        mode, hessian = laplace(problem)
        start = jnp.asarray(((mode.norm() / problem.radius).atanh() * mode / mode.norm()).numpy())
        slope = jax.jacobian(into_ball)(start)
        mass = slope.T @ jnp.asarray(hessian.numpy()) @ slope
        starts = [start] * 4
        options = {"inverse_mass_matrix": jnp.linalg.inv(mass), "adapt_mass_matrix": False}
    states = [
        initialise(start, warm_up, dense_mass=True, model_args=(signed,), rng_key=key, **options)
        for start, key in zip(starts, keys, strict=True)
    ]
    states = jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)
    # One compiled stretch serves the warm-up and the sampling, so that NUTS compiles only once.
    length = math.gcd(warm_up, draws)
    stretch = jax.jit(all_chains, static_argnums=2)
    stretches, times = [], []
    for _ in range((warm_up + draws) // length):
        states, found = jax.block_until_ready(stretch(states, signed, length))
        stretches.append(found)
        times.append(time.perf_counter())
    positions, gradients = (jnp.concatenate(each, 1) for each in zip(*stretches, strict=True))
    warmed = times[warm_up // length - 1]
    return NutsRun(
        torch.tensor(np.array(into_ball(positions[:, warm_up:]))),
        int(gradients[:, :warm_up].sum()),
        int(gradients[:, warm_up:].sum()),
        warmed - started,
        times[-1] - warmed,
    )
