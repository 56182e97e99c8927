"""The models again, in NumPyro. ``python -m zoo.twins [NAME ...]`` rewrites references."""

from __future__ import annotations

import json
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import deterministic, factor, sample
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median

from zoo import data, models


def ordered(name: str, size: int) -> jax.Array:
    values = sample(name, dist.ImproperUniform(dist.constraints.ordered_vector, (), (size,)))
    factor(f"{name} prior", dist.Normal(0, 5).log_prob(values).sum())
    return values


def effects(centred: bool, mu: jax.Array, sd: jax.Array, count: int) -> jax.Array:
    if centred:
        theta = sample("theta", dist.Normal(mu, sd).expand([count]))
        deterministic("z", (theta - mu) / sd)
        return theta
    return deterministic("theta", mu + sd * sample("z", dist.Normal().expand([count])))


def schools(centred: bool) -> None:
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    theta = effects(centred, mu, tau, 8)
    sample("y", dist.Normal(theta, data.SCHOOL_ERRORS), obs=data.SCHOOL_EFFECTS)


def groups(centred: bool) -> None:
    mu, sd = sample("mu", dist.Normal(0, 5)), sample("sd", dist.HalfNormal(5).expand([2]))
    sample("y", dist.Normal(effects(centred, mu, sd[0], 12)[:, None], sd[1]), obs=data.GROUPED)


def mixture() -> None:
    weights, means = sample("weights", dist.Dirichlet(jnp.ones(2))), ordered("means", 2)
    parts = dist.Normal(means, sample("sds", dist.Gamma(2, 1).expand([2])))
    sample("y", dist.MixtureSameFamily(dist.Categorical(weights), parts), obs=data.MIXED)


def hidden_markov() -> None:
    transitions = sample("transitions", dist.Dirichlet(jnp.full((2, 2), 0.5)))
    emitted = dist.Normal(ordered("means", 2), sample("sd", dist.Gamma(2, 1)))

    def forward(log_belief: jax.Array, log_emission: jax.Array) -> tuple[jax.Array, None]:
        return jax.nn.logsumexp(log_belief[:, None] + jnp.log(transitions), 0) + log_emission, None

    last, _ = jax.lax.scan(forward, jnp.zeros(2), emitted.log_prob(data.SWITCHING[:, None]))
    factor("y", jax.nn.logsumexp(last))


def garch() -> None:
    omega = sample("omega", dist.HalfNormal(1))
    alpha, beta = deterministic("memory", sample("shares", dist.Dirichlet(jnp.ones(3)))[:2])

    def advance(variance: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        return omega + alpha * value**2 + beta * variance, variance

    _, variances = jax.lax.scan(advance, omega + beta, data.RETURNS)
    sample("y", dist.Normal(0, jnp.sqrt(variances)), obs=data.RETURNS)


def covariance() -> jax.Array:
    length, amplitude = sample("length", dist.Gamma(6, 4)), sample("amplitude", dist.HalfNormal(2))
    return amplitude**2 * jnp.exp(-data.SQUARED_DISTANCES / (2 * length**2)) + 1e-3 * jnp.eye(16)


def process_with_noise() -> None:
    matrix = covariance() + sample("noise", dist.HalfNormal(1)) ** 2 * jnp.eye(16)
    sample("y", dist.MultivariateNormal(0, matrix), obs=data.OUTPUTS)


def process_with_counts() -> None:
    log_rate = jnp.linalg.cholesky(covariance()) @ sample("z", dist.Normal().expand([16]))
    sample("y", dist.Poisson(jnp.exp(log_rate)), obs=data.COUNTS.astype(int))


def logistic() -> None:
    flat = dist.ImproperUniform(dist.constraints.real_vector, (), (4,))
    w = deterministic("w", sample("scaled", flat) / data.UNEVEN_FEATURES.std(0))
    sample("y", dist.Bernoulli(logits=data.UNEVEN_FEATURES @ w), obs=data.LABELS)


def lasso() -> None:
    w, sigma = sample("w", dist.Laplace(0, 0.1).expand([8])), sample("sigma", dist.HalfNormal(5))
    sample("y", dist.Normal(data.FEATURES @ w, sigma), obs=data.RESPONSES)


def ordinal() -> None:
    w = sample("w", dist.Normal(0, 2.5).expand([2]))
    sample("y", dist.OrderedLogistic(data.GRADED_FEATURES @ w, ordered("cuts", 4)), obs=data.GRADES)


TWINS = {
    "eight schools, centred": partial(schools, True),
    "eight schools, non-centred": partial(schools, False),
    "twelve groups, centred": partial(groups, True),
    "twelve groups, non-centred": partial(groups, False),
    "mixture of two normals": mixture,
    "hidden Markov model": hidden_markov,
    "GARCH(1, 1)": garch,
    "Gaussian process, normal data": process_with_noise,
    "Gaussian process, Poisson data": process_with_counts,
    "logistic regression, badly scaled": logistic,
    "Bayesian lasso": lasso,
    "ordinal regression": ordinal,
}

STAND_INS = {
    "eight schools, centred": "eight schools, non-centred",
    "twelve groups, non-centred": "twelve groups, centred",
}
"""NUTS diverges in these funnels too, so their references are the same laws in the other form."""


def elements(name: str, draws: dict[str, jax.Array]) -> np.ndarray:
    """The parameters of the model of that name, as ``(chain, draw, element)``."""
    chosen = [np.asarray(draws[key]) for key in models.POSTERIORS[name].start]
    return np.concatenate([each.reshape(*each.shape[:2], -1) for each in chosen], -1)


def main(names: list[str]) -> None:
    numpyro.enable_x64()
    references = json.loads(models.REFERENCES.read_text()) if names else {}
    for name in names or TWINS:
        twin = TWINS[STAND_INS.get(name, name)]
        kernel = NUTS(twin, target_accept_prob=0.95, dense_mass=True, init_strategy=init_to_median)
        run = MCMC(kernel, num_warmup=2000, num_samples=60_000, progress_bar=False)
        run.run(jax.random.PRNGKey(0))
        draws = elements(name, run.get_samples(group_by_chain=True))
        references[name] = {
            "mean": [float(f"{value:.5g}") for value in draws.mean((0, 1))],
            "sd": [float(f"{value:.5g}") for value in draws.std((0, 1))],
            "least ESS": round(float(effective_sample_size(draws).min())),
            "divergences": int(run.get_extra_fields()["diverging"].sum()),
        }
        print(name, references[name], flush=True)
    lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in references.items())
    models.REFERENCES.write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main(sys.argv[1:])
