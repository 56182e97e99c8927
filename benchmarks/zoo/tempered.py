"""Posteriors whose modes' weights, or whose evidence, are known without sampling."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import integrate, special, stats
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Normal

from torch_srnl import Ball, Box, Ordered, ReflectedHMC, Samples, Simplex, sample


@dataclass(frozen=True)
class Problem:
    """``mode_of`` gives the number of each draw's mode. The start lies in the least one."""

    log_likelihood: Callable[..., Tensor]
    start: dict[str, Any]
    options: dict[str, Any]
    log_evidence: float
    mode_of: Callable[..., Tensor] | None = None
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    data: dict[str, Any] = field(default_factory=dict)
    """What another library needs to write the same model."""

    def sample(self, **options: Any) -> Samples:
        options = {"tempering": True} | self.options | options
        return sample(self.log_likelihood, self.start, **options)

    def indicators(self, samples: Samples) -> Tensor:
        """``(chain, draw, mode)``."""
        assert self.mode_of is not None
        return torch.nn.functional.one_hot(self.mode_of(**samples), len(self.weights)).double()


def log_normal(x: Tensor, mean: Tensor | float, sd: Tensor | float) -> Tensor:
    log_sd = sd.log() if isinstance(sd, Tensor) else math.log(sd)
    return -((x - mean) / sd).square() / 2 - log_sd - math.log(2 * math.pi) / 2


def mixture(shares: list[float], centres: Any, sds: list[float], prior: Box | Normal) -> Problem:
    """A likelihood that is a sum of round Gaussians, which lie far apart."""
    means, widths = np.array(centres, float), np.array(sds)[:, None]
    if isinstance(prior, Box):
        low, high = float(prior.low), float(prior.high)
        masses = stats.norm.cdf(high, means, widths) - stats.norm.cdf(low, means, widths)
        masses, options = masses / (high - low), {"constraint": prior}
    else:
        masses = stats.norm.pdf(means, 0, np.hypot(widths, float(prior.scale)))
        options = {"prior": prior}
    masses = masses.prod(1) * shares
    logs, loc, scale = (torch.tensor(v).float() for v in (np.log(shares), means, widths))

    def terms(x: Tensor) -> Tensor:
        return logs + log_normal(x.unsqueeze(-2), loc, scale).sum(-1)

    return Problem(
        lambda x: terms(x).logsumexp(-1),
        {"x": loc[masses.argmin()]},
        options,
        math.log(masses.sum()),
        lambda x: terms(x).argmax(-1),
        masses / masses.sum(),
        {"shares": np.array(shares), "means": means, "widths": widths, "prior": prior},
    )


def three_widths(sds: list[float]) -> Problem:
    """The narrowest mode has the most mass."""
    return mixture([0.15, 0.5, 0.35], [[-5, -5], [4, 6], [6, -3]], sds, Box(-10, 10))


def sinusoid() -> Problem:
    """Nearly regular times give the frequency an alias. The amplitudes integrate out on a grid."""
    rng, noise, top = np.random.default_rng(0), 0.5, 6.0
    times = np.arange(24) + 0.03 * rng.standard_normal(24)
    y = np.sin(1.3 * times + 0.4) + noise * rng.standard_normal(24)
    grid = np.linspace(0, top, 6001)
    waves = np.stack([np.sin(grid[:, None] * times), np.cos(grid[:, None] * times)], -1)
    covariances = waves @ waves.swapaxes(1, 2) + noise**2 * np.eye(len(y))
    logs = np.linalg.solve(covariances, y[:, None])[..., 0] @ y
    density = np.exp(-(logs + np.linalg.slogdet(2 * math.pi * covariances)[1]) / 2) / top
    halves = [slice(None, 3001), slice(3000, None)]
    masses = np.array([integrate.trapezoid(density[own], grid[own]) for own in halves])
    least = halves[masses.argmin()]
    t, observed = torch.tensor(times).float(), torch.tensor(y).float()

    def log_likelihood(frequency: Tensor, amplitudes: Tensor) -> Tensor:
        wave = amplitudes[0] * (frequency * t).sin() + amplitudes[1] * (frequency * t).cos()
        return log_normal(observed, wave, noise).sum()

    return Problem(
        log_likelihood,
        {"frequency": float(grid[least][density[least].argmax()]), "amplitudes": [0.5, 0.5]},
        {"constraint": {"frequency": Box(0, top)}, "prior": {"amplitudes": Normal(0, 1)}},
        math.log(masses.sum()),
        lambda frequency, amplitudes: (frequency > top / 2).long(),
        masses / masses.sum(),
        {"times": times, "y": y, "noise": noise, "top": top},
    )


def switching_labels() -> Problem:
    """Three means with equal shares. Their six orders are equally likely."""
    rng, centres = np.random.default_rng(0), np.array([-4.0, 0.0, 4.0])
    y = torch.tensor(centres.repeat(12) + 0.7 * rng.standard_normal(36))

    def log_likelihood(means: Tensor) -> Tensor:
        terms = log_normal(y.to(means).unsqueeze(-1), means.unsqueeze(-2), 0.7)
        return (terms.logsumexp(-1) - math.log(3)).sum(-1)

    offsets = torch.linspace(-1.5, 1.5, 25, dtype=torch.float64)
    grid = torch.cartesian_prod(*(offsets + centre for centre in centres))
    logs = log_likelihood(grid) + log_normal(grid, 0.0, 4.0).sum(-1)
    orders = torch.tensor(list(itertools.permutations(range(3))))
    return Problem(
        log_likelihood,
        {"means": centres.tolist()},
        {"prior": Normal(0, 4)},
        float(logs.logsumexp(0) + 3 * offsets.diff()[0].log()) + math.log(len(orders)),
        lambda means: (means.argsort(-1).unsqueeze(-2) == orders).all(-1).long().argmax(-1),
        np.full(len(orders), 1 / len(orders)),
        {"y": y.numpy(), "noise": 0.7, "prior_sd": 4.0},
    )


def gaussian_in_box() -> Problem:
    means, sds = np.array([-0.1, 0.4, 1.0, 0.9]), np.array([0.1, 0.05, 0.2, 1.0])
    masses = stats.norm.cdf(1, means, sds) - stats.norm.cdf(0, means, sds)
    loc, scale = torch.tensor(means).float(), torch.tensor(sds).float()
    return Problem(
        lambda x: log_normal(x, loc, scale).sum(),
        {"x": [0.5] * 4},
        {"constraint": Box(0, 1)},
        float(np.log(masses).sum()),
    )


def coins_in_box() -> Problem:
    """Jeffreys's prior blows up at both walls."""
    heads, tails = torch.tensor([0.0, 7, 30]), torch.tensor([20.0, 13, 1])
    logs = special.betaln(heads.numpy() + 0.5, tails.numpy() + 0.5) - special.betaln(0.5, 0.5)
    return Problem(
        lambda p: (heads * p.log() + tails * (-p).log1p()).sum(),
        {"p": [0.5] * 3},
        {"prior": Beta(0.5, 0.5)},
        float(logs.sum()),
    )


def gaussian_in_ball() -> Problem:
    """Its centre lies outside."""
    size, sd, centre = 5, 0.2, torch.full((5,), 0.55)
    mass = stats.ncx2.logcdf(sd**-2, size, float(centre.square().sum()) / sd**2)
    log_volume = size / 2 * math.log(math.pi) - math.lgamma(size / 2 + 1)
    return Problem(
        lambda x: log_normal(x, centre, sd).sum(),
        {"x": [0.0] * size},
        {"constraint": Ball(1.0)},
        float(mass) - log_volume,
    )


def slope_on_simplex() -> Problem:
    """The integral of an exponential over a simplex is a divided difference."""
    slopes = np.array([0.0, -5.0, -12.0, 3.0, -30.0])
    gaps = slopes[:, None] - slopes + np.eye(len(slopes))
    mean = math.factorial(len(slopes) - 1) * (np.exp(slopes) / gaps.prod(1)).sum()
    weights = torch.tensor(slopes).float()
    return Problem(
        lambda p: p @ weights, {"p": [0.2] * 5}, {"constraint": Simplex()}, math.log(mean)
    )


def counts_on_simplex() -> Problem:
    counts, prior = torch.tensor([12.0, 0, 5, 1, 22]), torch.full((5,), 0.5)

    def log_beta(shapes: Tensor) -> float:
        return float(shapes.lgamma().sum() - shapes.sum().lgamma())

    return Problem(
        lambda p: counts @ p.log(),
        {"p": [0.2] * 5},
        {"prior": Dirichlet(prior)},
        log_beta(prior + counts) - log_beta(prior),
    )


def ordered_means(**options: Any) -> Problem:
    """The data break the order in two places. The integral is taken one mean after another."""
    y, sd, grid = torch.tensor([-1.0, 0.3, -0.1, 1.2, 0.9]), 0.3, np.linspace(-8, 8, 32_001)
    below = np.ones_like(grid)
    for value in y.tolist():
        density = stats.norm.pdf(grid, 0, 2) * stats.norm.pdf(value, grid, sd)
        below = integrate.cumulative_trapezoid(density * below, grid, initial=0)
    return Problem(
        lambda x: log_normal(y, x, sd).sum(),
        {"x": [-1.0, -0.5, 0.0, 0.5, 1.0]},
        {"prior": Normal(0, 2), "constraint": Ordered()} | options,
        math.log(math.factorial(len(y)) * below[-1]),
    )


MODES: dict[str, Callable[[], Problem]] = {
    "unequal widths": partial(three_widths, [1.0, 0.25, 0.5]),
    "tenfold widths": partial(three_widths, [1.0, 0.1, 0.3]),
    "cut by the wall": partial(mixture, [0.85, 0.15], [[-0.1, 1], [3, 3]], [0.2, 0.2], Box(0, 4)),
    "20 dimensions": lambda: mixture(
        [0.15, 0.35, 0.5],
        np.random.default_rng(0).choice([-1.0, 1.0], (3, 20)),
        [0.4] * 3,
        Normal(0, 2),
    ),
    "sinusoid": sinusoid,
    "switching labels": switching_labels,
}

EVIDENCES: dict[str, Callable[[], Problem]] = {
    "Box": gaussian_in_box,
    "Box, in logarithms": coins_in_box,
    "Ball": gaussian_in_ball,
    "Simplex": slope_on_simplex,
    "Simplex, in logarithms": counts_on_simplex,
    "Ordered": ordered_means,
    "Ordered, in logarithms": partial(ordered_means, sampler=partial(ReflectedHMC, transform=True)),
}
