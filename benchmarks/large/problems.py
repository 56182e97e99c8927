"""Each energy is written once, for torch with a leading axis of chains and for JAX without one."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_srnl as srnl

Array = Any
POSITIVE, UNIT = srnl.Box(0, math.inf), srnl.Box(0, 1)
CORRELATIONS = srnl.PositiveSemidefinite(unit_diagonal=True)
SIMPLICES = srnl.EachRow(srnl.Simplex())


class Library(NamedTuple):
    """What the energies need of torch or of JAX."""

    np: Any
    log_ndtr: Callable[[Array], Array]
    array: Callable[[np.ndarray], Array]
    """Makes a float32 array."""


TORCH = Library(torch, torch.special.log_ndtr, lambda values: torch.tensor(values).float())


class Problem(NamedTuple):
    energy: Callable[..., Array]
    """Minus the log density, from the named parameters."""

    starts: dict[str, np.ndarray]
    sets: dict[str, Any]


def _blurred(image: Array, library: Any) -> Array:
    """The mean of each 3 x 3 neighbourhood, on a torus."""
    for axis in (-2, -1):
        image = (image + library.roll(image, 1, axis) + library.roll(image, -1, axis)) / 3
    return image


def _scene(side: int, rng: np.random.Generator) -> np.ndarray:
    """Bright patches on a black ground, with a few of them saturated."""
    return (3 * _blurred(_blurred(rng.normal(size=(side, side)), np), np)).clip(0, 1)


def _squared_slopes(image: Array, library: Any) -> Array:
    return sum((image - library.roll(image, 1, axis)) ** 2 for axis in (-2, -1))


def gaussian_deblurring(side: int, lib: Library, rng: np.random.Generator) -> Problem:
    noise_sd, smoothness = 0.02, 100.0
    seen = lib.array(_blurred(_scene(side, rng), np) + noise_sd * rng.normal(size=(side, side)))

    def energy(image: Array) -> Array:
        misfit = ((_blurred(image, lib.np) - seen) / noise_sd) ** 2
        return (misfit + smoothness * _squared_slopes(image, lib.np)).sum((-2, -1)) / 2

    return Problem(energy, {"image": np.full((side, side), 0.5)}, {"image": UNIT})


def poisson_deblurring(side: int, lib: Library, rng: np.random.Generator) -> Problem:
    """The prior is the total variation, with its kink rounded."""
    photons, background, weight, rounding = 200.0, 2.0, 5.0, 0.02
    counts = lib.array(rng.poisson(photons * _blurred(_scene(side, rng), np) + background))

    def energy(image: Array) -> Array:
        rates = (photons * _blurred(image, lib.np) + background) / (counts + 1)
        variation = lib.np.sqrt(_squared_slopes(image, lib.np) + rounding**2)
        misfit = (counts + 1) * (rates - 1) - counts * lib.np.log(rates)
        return (misfit + weight * variation).sum((-2, -1))

    return Problem(energy, {"image": np.full((side, side), 0.5)}, {"image": UNIT})


def truncated_normals(size: int, lib: Library, rng: np.random.Generator) -> Problem:
    """Independent ones, from hard pressed to hardly touched."""
    means = lib.array(rng.uniform(-3, 3, size))
    return Problem(lambda x: ((x - means) ** 2).sum(-1) / 2, {"x": np.ones(size)}, {"x": POSITIVE})


def correlated_orthant(size: int, lib: Library, rng: np.random.Generator) -> Problem:
    """Every pair has the same correlation."""
    correlation = 0.5
    shared = correlation / (1 - correlation + size * correlation)

    def energy(x: Array) -> Array:
        mean = x.mean(-1)
        spread = ((x - mean[..., None]) ** 2).sum(-1)
        return (spread + size * (1 - size * shared) * mean**2) / (2 - 2 * correlation)

    return Problem(energy, {"x": np.ones(size)}, {"x": POSITIVE})


def simplex_rows(rows: int, lib: Library, rng: np.random.Generator) -> Problem:
    """The shares of three sources, from one noisy reading of each row."""
    noise_sd, shares = 0.2, rng.dirichlet(np.full(3, 0.5), rows)
    seen = lib.array(shares + noise_sd * rng.normal(size=shares.shape))

    def energy(shares: Array) -> Array:
        return (((shares - seen) / noise_sd) ** 2).sum((-2, -1)) / 2

    return Problem(energy, {"shares": np.full((rows, 3), 1 / 3)}, {"shares": SIMPLICES})


def hierarchy(groups: int, lib: Library, rng: np.random.Generator) -> Problem:
    """Non-negative effects from a truncated normal law, each measured with its own error."""
    truth = rng.normal(0.5, 1.0, 4 * groups)
    errors = rng.uniform(0.2, 0.8, groups)
    seen = lib.array(truth[truth > 0][:groups] + errors * rng.normal(size=groups))
    errors = lib.array(errors)

    def energy(effects: Array, mean: Array, sd: Array) -> Array:
        misfit = ((effects - seen) / errors) ** 2 + ((effects - mean) / sd) ** 2
        constant = groups * (lib.np.log(sd) + lib.log_ndtr(mean / sd))
        return misfit.sum(-1) / 2 + (constant + (mean**2 + sd**2) / 2).sum(-1)

    starts = {"effects": np.ones(groups), "mean": np.zeros(1), "sd": np.ones(1)}
    return Problem(energy, starts, {"effects": POSITIVE, "sd": POSITIVE})


def _lkj(correlations: Array, concentration: float, library: Any) -> tuple[Array, Array]:
    """The Cholesky factor, and the energy of an LKJ law."""
    root = library.linalg.cholesky(correlations)
    return root, 2 * (1 - concentration) * library.log(library.linalg.diagonal(root)).sum(-1)


def lkj(side: int, lib: Library, rng: np.random.Generator) -> Problem:
    def energy(correlations: Array) -> Array:
        return _lkj(correlations, 2.0, lib.np)[1]

    return Problem(energy, {"correlations": np.eye(side)}, {"correlations": CORRELATIONS})


def varying_slopes(groups: int, lib: Library, rng: np.random.Generator) -> Problem:
    """Each group has four correlated coefficients and ten rows. The model is non-centred."""
    side, rows = 4, 10
    truth = rng.multivariate_normal(np.ones(side), (np.eye(side) + 1) / 4, groups)
    inputs = rng.normal(size=(groups, rows, side))
    seen = lib.array((inputs * truth[:, None]).sum(-1) + rng.normal(size=(groups, rows)))
    inputs = lib.array(inputs)

    def energy(white: Array, means: Array, sds: Array, correlations: Array) -> Array:
        root, prior = _lkj(correlations, 2.0, lib.np)
        slopes = means[..., None, :] + sds[..., None, :] * (white @ root.mT)
        misfit = ((inputs * slopes[..., None, :]).sum(-1) - seen) ** 2
        squares = misfit.sum((-2, -1)) + (white**2).sum((-2, -1))
        return prior + (squares + (means**2 / 4 + sds**2).sum(-1)) / 2

    starts = {"white": np.zeros((groups, side)), "means": np.zeros(side), "sds": np.ones(side)}
    sets = {"sds": POSITIVE, "correlations": CORRELATIONS}
    return Problem(energy, starts | {"correlations": np.eye(side)}, sets)


PROBLEMS = {
    "gaussian-128": partial(gaussian_deblurring, 128),
    "gaussian-256": partial(gaussian_deblurring, 256),
    "poisson-128": partial(poisson_deblurring, 128),
    "poisson-256": partial(poisson_deblurring, 256),
    "truncated-5000": partial(truncated_normals, 5000),
    "simplices-1500": partial(simplex_rows, 1500),
    "orthant-1000": partial(correlated_orthant, 1000),
    "hierarchy-1000": partial(hierarchy, 1000),
    "lkj-10": partial(lkj, 10),
    "slopes-100": partial(varying_slopes, 100),
}


def problem_of(name: str, lib: Library) -> Problem:
    """The number in a name may be any size."""
    kind, _, size = name.partition("-")
    make = next(each.func for key, each in PROBLEMS.items() if key.startswith(f"{kind}-"))
    return make(int(size), lib, np.random.default_rng(0))
