"""The models again, in PyMC. Each function adds its variables to the model that is open."""

from __future__ import annotations

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from zoo import data


def ordered(name: str, start: list[float]) -> TensorVariable:
    transform = pm.distributions.transforms.ordered
    return pm.Normal(name, 0, 5, shape=len(start), transform=transform, initval=np.array(start))


def effects(centred: bool, mu: TensorVariable, sd: TensorVariable, count: int) -> TensorVariable:
    if centred:
        return pm.Normal("theta", mu, sd, shape=count)
    return mu + sd * pm.Normal("z", shape=count)


def schools(centred: bool) -> None:
    theta = effects(centred, pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), 8)
    pm.Normal("y", theta, data.SCHOOL_ERRORS, observed=data.SCHOOL_EFFECTS)


def groups(centred: bool) -> None:
    mu, sd = pm.Normal("mu", 0, 5), pm.HalfNormal("sd", 5, shape=2)
    pm.Normal("y", effects(centred, mu, sd[0], 12)[:, None], sd[1], observed=data.GROUPED)


def mixture() -> None:
    weights, means = pm.Dirichlet("weights", np.ones(2)), ordered("means", [-1.0, 1.0])
    pm.NormalMixture("y", weights, means, pm.Gamma("sds", 2, 1, shape=2), observed=data.MIXED)


def hidden_markov() -> None:
    """The forward algorithm carries one number, as a scan over arrays is slow in numba."""
    transitions = pm.Dirichlet("transitions", np.full((2, 2), 0.5))
    emission = pm.Normal.dist(ordered("means", [-1.0, 1.0]), pm.Gamma("sd", 2, 1))
    emitted = pm.logp(emission, data.SWITCHING[:, None])
    first, second = emitted[:, 0], emitted[:, 1]

    def predict(
        log_ratio: TensorVariable,
        chance: TensorVariable,
        enter: TensorVariable,
        stay: TensorVariable,
    ) -> TensorVariable:
        """The chance of the second state at the next time, given the data so far."""
        return enter + (stay - enter) * pt.sigmoid(pt.log(chance / (1 - chance)) + log_ratio)

    start = transitions[:, 1].mean()
    later = pytensor.scan(
        predict,
        sequences=(second - first)[:-1],
        outputs_info=start,
        non_sequences=[transitions[0, 1], transitions[1, 1]],
        return_updates=False,
    )
    chances = pt.concatenate([start[None], later])
    pm.Potential("y", pt.logaddexp(pt.log1p(-chances) + first, pt.log(chances) + second).sum())


def garch() -> None:
    omega = pm.HalfNormal("omega", 1)
    memory = pm.Deterministic("memory", pm.Dirichlet("shares", np.ones(3))[:2])
    pm.GARCH11("y", omega, memory[0], memory[1], pt.sqrt(omega + memory[1]), observed=data.RETURNS)


def covariance() -> TensorVariable:
    length, amplitude = pm.Gamma("length", 6, 4), pm.HalfNormal("amplitude", 2)
    return amplitude**2 * pt.exp(-data.SQUARED_DISTANCES / (2 * length**2)) + 1e-3 * np.eye(16)


def process_with_noise() -> None:
    matrix = covariance() + pm.HalfNormal("noise", 1) ** 2 * np.eye(16)
    pm.MvNormal("y", np.zeros(16), matrix, observed=data.OUTPUTS)


def process_with_counts() -> None:
    log_rate = pt.linalg.cholesky(covariance()) @ pm.Normal("z", shape=16)
    pm.Poisson("y", pt.exp(log_rate), observed=data.COUNTS.astype(int))


def logistic() -> None:
    w = pm.Deterministic("w", pm.Flat("scaled", shape=4) / data.UNEVEN_FEATURES.std(0))
    pm.Bernoulli("y", logit_p=pt.dot(data.UNEVEN_FEATURES, w), observed=data.LABELS.astype(int))


def lasso() -> None:
    w, sigma = pm.Laplace("w", 0, 0.1, shape=8), pm.HalfNormal("sigma", 5)
    pm.Normal("y", pt.dot(data.FEATURES, w), sigma, observed=data.RESPONSES)


def ordinal() -> None:
    scores = pt.dot(data.GRADED_FEATURES, pm.Normal("w", 0, 2.5, shape=2))
    cuts = ordered("cuts", [-1.5, -0.5, 0.5, 1.5])
    pm.OrderedLogistic("y", scores, cuts, compute_p=False, observed=data.GRADES)


def primer() -> None:
    """A model from outside the zoo, which makes PyTensor cache its common operations."""
    shares, steps = pm.Dirichlet("shares", np.ones(4)), ordered("steps", [-1.0, 0.0, 1.0])
    slopes = pm.StudentT("slopes", 5, shape=4) * pm.HalfNormal("scale") * shares
    mean = pt.dot(np.linspace(-1, 1, 12).reshape(3, 4), slopes) + steps
    matrix = pm.Gamma("variance", 3, 3) * np.eye(3) + 0.5
    pm.MvNormal("y", mean, matrix, observed=np.arange(3.0))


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
