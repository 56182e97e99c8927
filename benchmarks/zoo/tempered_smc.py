"""BlackJAX's adaptive tempered SMC on the posteriors with several modes.

Each model is written for a standard normal z, so a uniform prior becomes a probit and has no wall.
The particles move by HMC. Its masses follow their variances, and its step their acceptance rate.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from blackjax.smc import extend_params, resampling
from jax.scipy.special import logsumexp, ndtr
from jax.scipy.stats import norm

from torch_srnl import Box
from zoo.tempered import Problem

TRAJECTORIES, LEAPFROG_STEPS = 10, 4
"""For each particle at each temperature."""

TARGET_ESS, ACCEPTANCE, PILOT_PARTICLES = 0.8, 0.7, 1000


class Twin(NamedTuple):
    size: int
    parameters: Callable[[Any], dict[str, Any]]
    log_likelihood: Callable[..., Any]


def twin_of(problem: Problem) -> Twin:
    data = problem.data
    if "shares" in data:
        prior = data["prior"]

        def point(z: Any) -> dict[str, Any]:
            if isinstance(prior, Box):
                return {"x": float(prior.low) + float(prior.high - prior.low) * ndtr(z)}
            return {"x": float(prior.scale) * z}

        def of_mixture(x: Any) -> Any:
            terms = norm.logpdf(x, data["means"], data["widths"]).sum(-1)
            return logsumexp(terms + np.log(data["shares"]))

        return Twin(data["means"].shape[1], point, of_mixture)

    def of_wave(frequency: Any, amplitudes: Any) -> Any:
        phases = frequency * data["times"]
        wave = amplitudes[0] * jnp.sin(phases) + amplitudes[1] * jnp.cos(phases)
        return norm.logpdf(data["y"], wave, data["noise"]).sum()

    def of_labels(means: Any) -> Any:
        terms = norm.logpdf(data["y"][:, None], means, data["noise"])
        return (logsumexp(terms, -1) - np.log(3)).sum()

    if "times" in data:
        return Twin(
            3, lambda z: {"frequency": data["top"] * ndtr(z[0]), "amplitudes": z[1:]}, of_wave
        )
    return Twin(3, lambda z: {"means": data["prior_sd"] * z}, of_labels)


def run_smc(twin: Twin, particles: int, seed: int) -> tuple[Any, float, int]:
    """The last state, the log evidence, and the gradients for each particle."""

    @jax.jit
    def advance(key: Any, state: Any, step_size: Any) -> Any:
        options = {
            "step_size": step_size,
            "inverse_mass_matrix": state.particles.var(0),
            "num_integration_steps": LEAPFROG_STEPS,
        }
        return blackjax.adaptive_tempered_smc(
            lambda z: norm.logpdf(z).sum(),
            lambda z: twin.log_likelihood(**twin.parameters(z)),
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            extend_params(options),
            resampling.systematic,
            TARGET_ESS,
            num_mcmc_steps=TRAJECTORIES,
        ).step(key, state)

    key = jax.random.PRNGKey(seed)
    state = blackjax.adaptive_tempered_smc.init(jax.random.normal(key, (particles, twin.size)))
    log_evidence, step_size, stages = 0.0, 0.5, 0
    while state.tempering_param < 1:
        stages += 1
        state, info = advance(jax.random.fold_in(key, stages), state, step_size)
        log_evidence += float(info.log_likelihood_increment)
        step_size *= float(np.exp(2 * (info.update_info.acceptance_rate.mean() - ACCEPTANCE)))
    return state, log_evidence, stages * TRAJECTORIES * LEAPFROG_STEPS


def estimates(problem: Problem, gradients: int, seed: int) -> tuple[np.ndarray, float]:
    """The modes' weights and the log evidence. A pilot, which is not counted, sizes the run."""
    assert problem.mode_of is not None
    twin = twin_of(problem)
    particles = gradients // run_smc(twin, PILOT_PARTICLES, seed)[2]
    state, log_evidence, _ = run_smc(twin, particles, seed)
    points = jax.vmap(twin.parameters)(state.particles)
    modes = problem.mode_of(**{name: torch.tensor(np.asarray(v)) for name, v in points.items()})
    return np.bincount(modes, np.asarray(state.weights), len(problem.weights)), log_evidence
