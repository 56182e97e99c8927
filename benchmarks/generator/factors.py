"""Each kind of factor: one tensor with its set, its loss and its exact means and sds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

import torch_srnl as srnl
from generator import marginals
from generator.choices import Array, Choices
from generator.marginals import FARTHEST, MARGIN

LARGEST_DENSE = 300
"""The largest factor that may have a dense matrix of correlations."""

QUADRATURE_POINTS = 20_001
"""The size of the grid along the axis of a normal in a ball."""


@dataclass
class Factor:
    """One tensor's law. The arrays have the tensor's shape.

    Attributes:
        terms: maps the chains' tensors to the terms of their losses, with a first axis of chains.
        region: the set, or None.
        start: a plain guess.
        remote: a point inside the set that is far from the bulk, if the set has room for that.
    """

    words: str
    terms: Callable[[Tensor], Tensor]
    region: Any
    mean: Array
    sd: Array
    start: Array
    remote: Array

    def loss(self, x: Tensor) -> Tensor:
        return self.terms(x).flatten(1).sum(1, dtype=torch.float64)


def free(choose: Choices, size: int) -> Factor:
    """A linear map of independent coordinates, which may have heavy tails."""
    heavy = [marginals.student, marginals.laplace, marginals.logistic]
    law = (choose.among(heavy) if choose.chance(0.5) else marginals.normal)(choose, size)
    scales, scale_words = choose.scales(size)
    centre = scales * choose.rng.normal(0, 2, size)
    if choose.chance(0.3):
        count, words = 0, "independent"
    elif size <= LARGEST_DENSE and choose.chance(0.6):
        count, words = size, "dense correlations"
    else:
        count = min(size, int(choose.rng.integers(1, 6)))
        words = f"{count} stiff or soft directions"
    reach = choose.log_uniform(2, 10 if count == size else 30)
    axes, stretches = choose.directions(size, count), choose.log_uniform(1 / reach, reach, count)
    sd = scales * np.sqrt(law.variance * (1 + axes**2 @ (stretches**2 - 1)))
    shift, unit, along, shrink = choose.tensors(centre, scales, axes, 1 / stretches - 1)

    def terms(x: Tensor) -> Tensor:
        y = (x - shift) / unit
        return law.energy(y + (y @ along * shrink) @ along.T if count else y)

    remote = centre + FARTHEST * sd * choose.rng.uniform(-1, 1, size)
    words = f"free {law.words}, {words}{scale_words}"
    return Factor(words, terms, None, centre, sd, np.zeros(size), remote)


def _box(choose: Choices, law: marginals.Marginals, shifted: bool) -> Factor:
    size = len(law.mean)
    scales, words = choose.scales(size)
    scales = np.float32(scales).astype(float)  # so that the loss and the set agree on the wall
    corner = np.zeros(size)
    if shifted:
        scales, corner = scales * choose.signs(size), scales * choose.rng.normal(size=size)
    low, high = np.sort([corner + scales * law.low, corner + scales * law.high], axis=0)
    shift, unit = choose.tensors(corner, scales)
    return Factor(
        f"Box {law.words}{words}",
        lambda x: law.energy((x - shift) / unit),
        srnl.Box(low.tolist(), high.tolist()),
        corner + scales * law.mean,
        abs(scales) * np.sqrt(law.variance),
        corner + scales * law.start,
        corner + scales * law.remote,
    )


def box(choose: Choices, size: int) -> Factor:
    """Independent coordinates whose density is finite and positive at the wall."""
    law = marginals.uniform if choose.chance(0.2) else marginals.truncated_normal
    return _box(choose, law(choose, size), shifted=choose.chance(0.6))


def rates(choose: Choices, size: int) -> Factor:
    """Independent coordinates whose density vanishes or blows up at the wall."""
    law = choose.among([marginals.gamma, marginals.beta])
    return _box(choose, law(choose, size), shifted=False)


def coupled_box(choose: Choices, size: int) -> Factor:
    """A few bounded coordinates, and free normals whose means depend on them."""
    count = min(size - 1, int(choose.rng.integers(1, 6)))
    law = marginals.truncated_normal(choose, count)
    slopes = choose.rng.normal(size=(size - count, count)) / np.sqrt(count * law.variance)
    slopes *= choose.log_uniform(1, 10) / math.sqrt(size - count)
    scales, words = choose.scales(size)
    unit, weights, typical = choose.tensors(scales, slopes.T, law.mean)

    def terms(x: Tensor) -> Tensor:
        bounded, rest = (x / unit).split([count, size - count], -1)
        residuals = rest - (bounded - typical) @ weights
        return torch.cat([law.energy(bounded), residuals.square() / 2], -1)

    def joined(bounded: Array, rest: Any) -> Array:
        return scales * np.concatenate([bounded, np.broadcast_to(rest, size - count)])

    return Factor(
        f"Box on {count} that the rest follow, {law.words}{words}",
        terms,
        srnl.Box(joined(law.low, -math.inf).tolist(), joined(law.high, math.inf).tolist()),
        joined(law.mean, 0),
        joined(np.sqrt(law.variance), np.sqrt(1 + slopes**2 @ law.variance)),
        joined(law.start, 0),
        joined(law.remote, FARTHEST * choose.rng.uniform(-1, 1, size - count)),
    )


def polytope(choose: Choices, size: int) -> Factor:
    """A rotated box or orthant."""
    law = (marginals.uniform if choose.chance(0.3) else marginals.truncated_normal)(choose, size)
    scales, words = choose.scales(size, most_decades=2)
    edges = choose.rotation(size) * scales
    normals, bounded = np.linalg.inv(edges), np.isfinite(law.high)
    (inverse,) = choose.tensors(normals.T)
    return Factor(
        f"Polytope, rotated {law.words}{words}",
        lambda x: law.energy(x @ inverse),
        srnl.Polytope(np.r_[-normals, normals[bounded]], np.r_[-law.low, law.high[bounded]]),
        edges @ law.mean,
        np.sqrt(edges**2 @ law.variance),
        edges @ law.start,
        edges @ law.remote,
    )


class _InBall(NamedTuple):
    """The density ``exp(-precision * |y - peak|^2 / 2)`` in a ball about the origin."""

    words: str
    radius: float
    precision: float
    peak: Array
    axis: Array
    mean_along: float
    variance_along: float
    variance_across: float


def normal_in_ball(size: int, radius: float, offset: float) -> tuple[float, float, float]:
    """The mean and variance along the offset of a unit normal in a ball, and the variance across.

    Given the coordinate along the offset, the squared length of the rest is a truncated chi-square.
    """
    along = np.linspace(-radius, radius, QUADRATURE_POINTS)
    for _ in range(2):  # the second grid spans only the part that has mass
        room = np.maximum(radius**2 - along**2, 0)
        weights = stats.norm.pdf(along - offset) * stats.chi2.cdf(room, size - 1)
        grid, held = along, np.flatnonzero(weights > 1e-14 * weights.max())
        ends = grid[max(held[0] - 1, 0)], grid[min(held[-1] + 1, len(grid) - 1)]
        along = np.linspace(*ends, QUADRATURE_POINTS)
    total = weights.sum()
    mean = weights @ grid / total
    across = stats.norm.pdf(grid - offset) @ stats.chi2.cdf(room, size + 1) / total
    return mean, weights @ (grid - mean) ** 2 / total, across


def _in_ball(choose: Choices, size: int) -> _InBall:
    axis = choose.directions(size, 1)[:, 0]
    radius = math.sqrt(size) * choose.log_uniform(1, 4)
    if choose.chance(0.2):
        variance = radius**2 / (size + 2)
        return _InBall("uniform", radius, 0, 0 * axis, axis, 0, variance, variance)
    pressure, words = choose.pressure()
    radius -= min(pressure, 0)
    # Without the wall, the draws would lie at a distance of about sqrt(offset^2 + size).
    offset = math.sqrt((radius + pressure) ** 2 - size)
    moments = normal_in_ball(size, radius, offset)
    return _InBall(f"normal, {words}", radius, 1, offset * axis, axis, *moments)


def ball(choose: Choices, size: int) -> Factor:
    law, unit = _in_ball(choose, size), choose.unit()
    centre = unit * choose.rng.normal(size=size) * choose.chance(0.5)
    (peak,) = choose.tensors(centre + unit * law.peak)
    excess = law.variance_along - law.variance_across
    return Factor(
        f"Ball {law.words}",
        lambda x: (x - peak).square() * (law.precision / unit**2 / 2),
        srnl.Ball(unit * law.radius, centre.tolist() if centre.any() else None),
        centre + unit * law.mean_along * law.axis,
        unit * np.sqrt(law.variance_across + excess * law.axis**2),
        centre,
        centre - unit * (1 - MARGIN) * law.radius * law.axis,
    )


def ellipsoid(choose: Choices, size: int) -> Factor:
    """A linear map of a law in a ball."""
    law, (scales, words) = _in_ball(choose, size), choose.scales(size, most_decades=2)
    axes = choose.rotation(size) * scales * choose.log_uniform(0.5, 2, size)
    inverse, axis = np.linalg.inv(axes), axes @ law.axis
    centre = axes @ choose.rng.normal(size=size)
    peak, whiten = choose.tensors(centre + axes @ law.peak, inverse.T)
    excess = law.variance_along - law.variance_across
    return Factor(
        f"Ellipsoid {law.words}{words}",
        lambda x: ((x - peak) @ whiten).square() * (law.precision / 2),
        srnl.Ellipsoid(inverse.T @ inverse / law.radius**2, centre.tolist()),
        centre + law.mean_along * axis,
        np.sqrt(law.variance_across * (axes**2).sum(1) + excess * axis**2),
        centre,
        centre - (1 - MARGIN) * law.radius * axis,
    )


def l1_ball(choose: Choices, size: int) -> Factor:
    """A uniform or Laplace law. The norm is independent of the shares, which are Dirichlet."""
    unit = choose.unit()
    if choose.chance(0.3):
        words, rate, radius = "uniform", 0.0, float(size)
        norm_square = radius**2 * size / (size + 2)
    else:
        pressure, words = choose.pressure()
        pressure = min(pressure, math.sqrt(size) + 1)  # beyond this the law is all but uniform
        words = f"Laplace, {words if pressure < 0 else f'pressed {pressure:.1f} sd'}"
        rate, radius = 1 / unit, float(stats.gamma.ppf(stats.norm.sf(pressure), size))
        mass = special.gammainc([size, size + 2], radius)
        norm_square = size * (size + 1) * mass[1] / mass[0]
    sd = unit * math.sqrt(2 * norm_square / (size * (size + 1)))
    return Factor(
        f"L1Ball {words}",
        lambda x: rate * x.abs(),
        srnl.L1Ball(unit * radius),
        np.zeros(size),
        np.full(size, sd),
        np.zeros(size),
        np.eye(1, size)[0] * (1 - MARGIN) * unit * radius,
    )


def _dirichlet(choose: Choices, shape: tuple[int, ...], name: str, region: Any) -> Factor:
    flat = choose.chance(0.2)
    shapes, words = (np.ones(shape), "") if flat else choose.shapes(shape)
    total, (powers,) = shapes.sum(-1, keepdims=True), choose.tensors(shapes - 1)
    mean, start = shapes / total, np.full(shape, 1 / shape[-1])
    return Factor(
        f"{name} uniform" if flat else f"{name} Dirichlet({words})",
        (lambda x: 0 * x) if flat else (lambda x: -powers * x.log()),
        region,
        mean,
        np.sqrt(mean * (1 - mean) / (total + 1)),
        start,
        MARGIN * start + (1 - MARGIN) * np.eye(1, shape[-1])[0],
    )


def simplex(choose: Choices, size: int) -> Factor:
    return _dirichlet(choose, (size,), "Simplex", srnl.Simplex())


def simplex_rows(choose: Choices, size: int) -> Factor:
    columns = choose.among(_row_lengths(size))
    name = f"EachRow(Simplex) of {columns},"
    return _dirichlet(choose, (size // columns, columns), name, srnl.EachRow(srnl.Simplex()))


def _row_lengths(size: int) -> list[int]:
    return [length for length in range(2, min(size // 2, 20) + 1) if size % length == 0]


def order_statistics(choose: Choices, size: int) -> Factor:
    """Sorted logistic variables. Each is the log of a ratio of two Gamma variables."""
    unit, ranks = choose.unit(), np.arange(1, size + 1)
    law = marginals.logistic(choose, size)
    mean = unit * (special.digamma(ranks) - special.digamma(ranks[::-1]))
    sd = unit * np.sqrt(special.polygamma(1, ranks) + special.polygamma(1, ranks[::-1]))
    return Factor(
        "Ordered logistic",
        lambda x: law.energy(x / unit),
        srnl.Ordered(),
        mean,
        sd,
        unit * np.linspace(-1, 1, size),
        mean + FARTHEST * sd.min(),
    )


def ordered_gaps(choose: Choices, size: int) -> Factor:
    """A normal first element, and independent gaps."""
    if choose.chance(0.3):
        law = marginals.gamma(choose, size - 1, may_blow_up=False)
    else:
        law = marginals.truncated_normal(choose, size - 1, may_be_two_sided=False)
    unit = choose.unit()

    def terms(x: Tensor) -> Tensor:
        return torch.cat([(x[:, :1] / unit).square() / 2, law.energy(x.diff() / unit)], -1)

    return Factor(
        f"Ordered, gaps {law.words}",
        terms,
        srnl.Ordered(),
        unit * np.r_[0, law.mean].cumsum(),
        unit * np.sqrt(np.r_[1, law.variance].cumsum()),
        unit * np.r_[0, law.start].cumsum(),
        unit * np.r_[-FARTHEST, law.remote].cumsum(),
    )


class Kind(NamedTuple):
    """A kind of factor, how often it is chosen, and the sizes at which it is affordable."""

    make: Callable[[Choices, int], Factor]
    weight: float
    fits: Callable[[int], bool]


KINDS = (
    Kind(free, 4, lambda size: True),
    Kind(box, 3, lambda size: True),
    Kind(rates, 2, lambda size: True),
    Kind(coupled_box, 1, lambda size: size >= 2),
    Kind(ball, 2, lambda size: size >= 2),
    Kind(ellipsoid, 1.5, lambda size: 2 <= size <= 70),
    Kind(polytope, 1.5, lambda size: 2 <= size <= 70),
    Kind(l1_ball, 1, lambda size: 2 <= size <= 300),
    Kind(simplex, 1.5, lambda size: 2 <= size <= 1000),
    Kind(simplex_rows, 1.5, lambda size: size <= 1000 and bool(_row_lengths(size))),
    Kind(order_statistics, 0.75, lambda size: 2 <= size <= 70),
    Kind(ordered_gaps, 0.75, lambda size: 2 <= size <= 300),
)
"""Adding a kind changes the problem that each seed stands for, the reported ones included."""
