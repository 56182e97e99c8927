"""Statisticians' models. Their references are long runs of NUTS on `twins`, kept in a file."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Gamma, HalfCauchy, HalfNormal, MultivariateNormal, Normal
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from torch_srnl import Box, EachRow, Ordered, Polytope, Simplex
from zoo import data
from zoo.base import Moments, Posterior

REFERENCES = Path(__file__).with_name("references.json")
POSITIVE = Box(0, math.inf)
POSTERIORS: dict[str, Posterior] = {}

D = {name: torch.tensor(value).float() for name, value in vars(data).items() if name.isupper()}


def reference(name: str) -> Moments:
    saved = json.loads(REFERENCES.read_text())[name]
    return Moments(*(torch.tensor(saved[key], dtype=torch.float64) for key in Moments._fields))


def model(name: str, sets: dict[str, Any], **start: Any) -> Callable[[Callable[..., Tensor]], None]:
    def register(loss: Callable[..., Tensor]) -> None:
        POSTERIORS[name] = Posterior(loss, start, sets, partial(reference, name))

    return register


def normal(values: Tensor, mean: Tensor | float, sd: Tensor | float) -> Tensor:
    """The log density, summed over all but the chains."""
    terms = Normal(mean, sd).log_prob(values)
    return terms.reshape(len(terms), -1).sum(-1)


def schools(mu: Tensor, tau: Tensor, theta: Tensor) -> Tensor:
    likelihood = normal(D["SCHOOL_EFFECTS"], theta, D["SCHOOL_ERRORS"])
    return likelihood + normal(mu, 0.0, 5.0) + HalfCauchy(5.0).log_prob(tau)


@model("eight schools, centred", {"tau": POSITIVE}, mu=0.0, tau=1.0, theta=[0.0] * 8)
def _(mu: Tensor, tau: Tensor, theta: Tensor) -> Tensor:
    return -schools(mu, tau, theta) - normal(theta, mu[:, None], tau[:, None])


@model("eight schools, non-centred", {"tau": POSITIVE}, mu=0.0, tau=1.0, z=[0.0] * 8)
def _(mu: Tensor, tau: Tensor, z: Tensor) -> Tensor:
    return -schools(mu, tau, mu[:, None] + tau[:, None] * z) - normal(z, 0.0, 1.0)


def groups(mu: Tensor, sd: Tensor, theta: Tensor) -> Tensor:
    """``sd`` is that between the groups, and that within them."""
    likelihood = normal(D["GROUPED"], theta[..., None], sd[:, 1, None, None])
    return likelihood + normal(mu, 0.0, 5.0) + HalfNormal(5.0).log_prob(sd).sum(-1)


@model("twelve groups, centred", {"sd": POSITIVE}, mu=0.0, sd=[1.0, 1.0], theta=[0.0] * 12)
def _(mu: Tensor, sd: Tensor, theta: Tensor) -> Tensor:
    return -groups(mu, sd, theta) - normal(theta, mu[:, None], sd[:, :1])


@model("twelve groups, non-centred", {"sd": POSITIVE}, mu=0.0, sd=[1.0, 1.0], z=[0.0] * 12)
def _(mu: Tensor, sd: Tensor, z: Tensor) -> Tensor:
    return -groups(mu, sd, mu[:, None] + sd[:, :1] * z) - normal(z, 0.0, 1.0)


@model(
    "mixture of two normals",
    {"weights": Simplex(), "means": Ordered(), "sds": POSITIVE},
    weights=[0.5, 0.5],
    means=[-1.0, 1.0],
    sds=[1.0, 1.0],
)
def _(weights: Tensor, means: Tensor, sds: Tensor) -> Tensor:
    each = Normal(means[..., None], sds[..., None]).log_prob(D["MIXED"]) + weights.log()[..., None]
    prior = normal(means, 0.0, 5.0) + Gamma(2.0, 1.0).log_prob(sds).sum(-1)
    return -each.logsumexp(1).sum(-1) - prior


@model(
    "hidden Markov model",
    {"transitions": EachRow(Simplex()), "means": Ordered(), "sd": POSITIVE},
    transitions=[[0.5, 0.5], [0.5, 0.5]],
    means=[-1.0, 1.0],
    sd=1.0,
)
def _(transitions: Tensor, means: Tensor, sd: Tensor) -> Tensor:
    """The forward algorithm, as a product of matrices that is taken in pairs."""
    emitted = Normal(means[:, None], sd[:, None, None]).log_prob(D["SWITCHING"][:, None])
    steps = transitions.log()[:, None] + emitted[:, :, None]
    while steps.shape[1] > 1:
        first, second = steps[:, 0::2], steps[:, 1::2]
        steps = torch.logaddexp(*(first[..., k, None] + second[..., None, k, :] for k in (0, 1)))
    prior = normal(means, 0.0, 5.0) + Gamma(2.0, 1.0).log_prob(sd)
    return -steps.flatten(1).logsumexp(-1) - prior + transitions.log().sum((1, 2)) / 2


@model(
    "GARCH(1, 1)",
    {"omega": POSITIVE, "memory": Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])},
    omega=1.0,
    memory=[0.3, 0.3],
)
def _(omega: Tensor, memory: Tensor) -> Tensor:
    """The recursion is unrolled by doubling."""
    variance = omega[:, None] + memory[:, :1] * pad(D["RETURNS"] ** 2, (1, -1))
    variance, decay = variance + pad(memory[:, 1:], (0, 255)), memory[:, 1:]
    for lag in (2**power for power in range(8)):
        variance, decay = variance + decay * pad(variance, (lag, -lag)), decay**2
    return -normal(D["RETURNS"], 0.0, variance.sqrt()) - HalfNormal(1.0).log_prob(omega)


def kernel(length: Tensor, amplitude: Tensor, nugget: Tensor | float) -> Tensor:
    correlation = (-D["SQUARED_DISTANCES"] / (2 * length[:, None, None] ** 2)).exp()
    return amplitude[:, None, None] ** 2 * correlation + nugget * torch.eye(len(D["INPUTS"]))


def kernel_prior(length: Tensor, amplitude: Tensor) -> Tensor:
    return Gamma(6.0, 4.0).log_prob(length) + HalfNormal(2.0).log_prob(amplitude)


@model("Gaussian process, normal data", {"*": POSITIVE}, length=1.0, amplitude=1.0, noise=1.0)
def _(length: Tensor, amplitude: Tensor, noise: Tensor) -> Tensor:
    root = torch.linalg.cholesky(kernel(length, amplitude, noise[:, None, None] ** 2 + 1e-3))
    likelihood = MultivariateNormal(0 * D["OUTPUTS"], scale_tril=root).log_prob(D["OUTPUTS"])
    return -likelihood - kernel_prior(length, amplitude) - HalfNormal(1.0).log_prob(noise)


@model(
    "Gaussian process, Poisson data",
    {"length": POSITIVE, "amplitude": POSITIVE},
    length=1.0,
    amplitude=1.0,
    z=[0.0] * 16,
)
def _(length: Tensor, amplitude: Tensor, z: Tensor) -> Tensor:
    log_rate = (torch.linalg.cholesky(kernel(length, amplitude, 1e-3)) @ z[..., None])[..., 0]
    likelihood = (D["COUNTS"] * log_rate - log_rate.exp()).sum(-1)
    return -likelihood - kernel_prior(length, amplitude) - normal(z, 0.0, 1.0)


@model("logistic regression, badly scaled", {}, w=[0.0] * 4)
def _(w: Tensor) -> Tensor:
    logits = w @ D["UNEVEN_FEATURES"].T
    labels = D["LABELS"].expand_as(logits)
    return binary_cross_entropy_with_logits(logits, labels, reduction="none").sum(-1)


@model("Bayesian lasso", {"sigma": POSITIVE}, w=[0.0] * 8, sigma=1.0)
def _(w: Tensor, sigma: Tensor) -> Tensor:
    likelihood = normal(D["RESPONSES"], w @ D["FEATURES"].T, sigma[:, None])
    return 10 * w.abs().sum(-1) - likelihood - HalfNormal(5.0).log_prob(sigma)


@model("ordinal regression", {"cuts": Ordered()}, w=[0.0] * 2, cuts=[-1.5, -0.5, 0.5, 1.5])
def _(w: Tensor, cuts: Tensor) -> Tensor:
    below = (cuts[:, None] - (w @ D["GRADED_FEATURES"].T)[..., None]).sigmoid()
    chances = pad(pad(below, (1, 0)), (0, 1), value=1.0).diff()
    seen = chances[:, torch.arange(len(D["GRADES"])), D["GRADES"].long()]
    return -seen.log().sum(-1) - normal(w, 0.0, 2.5) - normal(cuts, 0.0, 5.0)
