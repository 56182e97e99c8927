"""Logistic posteriors in a ball, and NUTS on them as the independent reference."""

from __future__ import annotations

import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

sys.path.append(str(Path(__file__).parents[1] / "recipes"))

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


def nuts(
    problem: Problem, draws: int, warm_up: int, chain_method: str, head_start: bool = False
) -> tuple[Tensor, float, float]:
    """Four chains of NumPyro's NUTS with a dense mass matrix: draws, and seconds of warm-up and
    of sampling. Compilation counts as warm-up.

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
            return state, state.z

        return jax.lax.scan(step, state, length=steps)

    def all_chains(states: object, signed: jax.Array, steps: int) -> tuple[object, jax.Array]:
        if chain_method == "vectorised":
            return jax.vmap(lambda state: run(state, signed, steps))(states)
        return jax.lax.map(lambda state: run(state, signed, steps), states)

    started = time.perf_counter()
    keys = jax.random.split(jax.random.PRNGKey(0), 4)
    starts, options = [0.05 * jax.random.normal(key, (size,)) for key in keys], {}
    if head_start:
        mode, hessian = laplace(problem)
        start = jnp.asarray(((mode.norm() / problem.radius).atanh() * mode / mode.norm()).numpy())
        slope = jax.jacobian(into_ball)(start)
        mass = slope.T @ jnp.asarray(hessian.numpy()) @ slope
        starts = [start] * 4
        options = {"inverse_mass_matrix": jnp.linalg.inv(mass), "adapt_mass_matrix": False}
    states = [
        initialise(own, warm_up, dense_mass=True, model_args=(signed,), rng_key=key, **options)
        for own, key in zip(starts, keys, strict=True)
    ]
    states = jax.tree.map(lambda *own: jnp.stack(own), *states)
    states, _ = jax.block_until_ready(
        jax.jit(all_chains, static_argnums=2)(states, signed, warm_up)
    )
    sample = jax.jit(all_chains, static_argnums=2).lower(states, signed, draws).compile()
    warmed = time.perf_counter()
    _, positions = jax.block_until_ready(sample(states, signed))
    return (
        torch.tensor(np.array(into_ball(positions))),
        warmed - started,
        time.perf_counter() - warmed,
    )
