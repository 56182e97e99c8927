"""The metric D from draws and their gradients, as in nutpie (Seyboldt, Carlson and Carpenter).

It is the geometric mean of the draws' covariance and the inverse covariance of the gradients, the D
with ``D Cov(gradient) D = Cov(x)``. For a Gaussian the two sampling errors cancel, whether or not
the chains have mixed. That one formula is applied to each coordinate for a diagonal, to a few
directions for a low rank, and to all directions for a dense D.

Samples here are centred, ``(2, rows, size)``. The directions are found in one half and their
variances in the other, so that chance makes none of them stiff or soft.

A group that is one vector gets a dense D up to ``dense_limit`` parameters. Beyond that it gets a
diagonal, plus the directions that stand out from it, plus a dense block for its smallest tensors.
Correlations are kept only if they gain more than `cost_over_diagonal`. A group of several tensors
or rows gets a diagonal for each tensor, which its rows share. Correlations between groups are
ignored.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import Ball, Box, ConvexSet
from torch_srnl.constraints.base import PIVOTING_SIZE
from torch_srnl.core.tensors import identity, positive
from torch_srnl.mobility import LowRankPreconditioner, as_preconditioner
from torch_srnl.target import Part
from torch_srnl.transforms.product import factors_of
from torch_srnl.tuning.settings import Matrix
from torch_srnl.tuning.subspaces import leading_directions, plane_basis, plane_normals

MOST_GROWTH = 100.0
"""The most by which a variance grows in one fit, as it does where the gradient never varies."""

FIRST_GROWTH = 4.0
"""The same for a coordinate's variance that did not grow by half as much in the last fit. Among
many coordinates some always lie in a tail, where a few draws make them look far wider."""

_RIDGE = 1e-6
"""A ridge, as a share of the sample's variance. It keeps the old metric where that says nothing."""

_LOW_RANK_NUMBERS = 1 << 15
"""The most numbers in a low-rank D, which is half of a dense one at the usual limit."""

_LEAST_RANK = 16
"""However large it is, a low-rank D may have this many directions."""

_DENSE_BLOCK = 32
"""The most entries of small tensors whose correlations are all fitted, in a part of any size."""

_ROWS_AN_AXIS = 4
"""The draws that each of those entries needs."""

_WORTH_A_DIRECTION = 2.0
"""The factor by which a direction must be stiffer or softer than the diagonal makes it."""

_PRODUCT_COST = 4.0
"""About how many times as long a step takes with products by a matrix as with a diagonal."""

_SLOW_RETURN = 10.0
"""About how many times as long a return to a large set takes with a diagonal as with a number."""


class Metric(NamedTuple):
    """Estimates of the covariance of one part's vectors."""

    diagonal: Tensor
    full: Matrix | None = None
    """One with correlations, if they gain more than they cost."""

    room: Tensor | float = MOST_GROWTH
    """The factor by which each entry of the diagonal may grow in the next fit."""

    @property
    def best(self) -> Matrix:
        return self.diagonal if self.full is None else self.full


def fit_diagonal(x: Tensor, gradients: Tensor, previous: Tensor) -> Tensor:
    """Fit a diagonal D. If the last axis holds several vectors, they share the least variances."""
    axes = tuple(range(x.ndim - 1))
    spread, steepness = (each.square().sum(axes).view(-1, len(previous)) for each in (x, gradients))
    squared_precision = (steepness / spread).where(spread > 0, previous**-2)
    return (squared_precision.amax(0) + (MOST_GROWTH * previous) ** -2).rsqrt()


def fit_dense(part: Part, x: Tensor, gradients: Tensor, previous: Matrix) -> Tensor:
    """Fit a dense D. Across the set's plane it has no effect, and gets a typical variance."""
    basis, normals = plane_basis(part), plane_normals(part)
    before = basis.mT @ as_preconditioner(previous).apply(basis.mT).mT
    matrix = basis @ _geometric_mean(x @ basis, gradients @ basis, before) @ basis.mT
    nearby = normals.square() @ matrix.diagonal()
    matrix = matrix + normals.mT * nearby.where(nearby > 0, matrix.diagonal().max()) @ normals
    return (matrix + matrix.mT) / 2


def fit_low_rank(
    part: Part, x: Tensor, gradients: Tensor, diagonal: Tensor, previous: Matrix | None
) -> LowRankPreconditioner | None:
    """Fit a diagonal plus low rank; None if no direction stands out from the diagonal."""
    known = diagonal.new_zeros(0, len(diagonal))
    rank = max(_LOW_RANK_NUMBERS // len(diagonal), _LEAST_RANK)
    if isinstance(previous, LowRankPreconditioner):  # its directions must not blur the diagonal
        white = previous.whiten(x), previous.whiten_gradients(gradients)
        diagonal = previous.base.diagonal.value * fit_diagonal(*white, torch.ones_like(diagonal))
        known = previous.vectors.mT
    x, gradients = x / diagonal.sqrt(), gradients * diagonal.sqrt()
    # The Fisher divergence from a standard normal law is the mean square of this difference.
    misfit = leading_directions(gradients[0] - x[0], rank)
    axes = _axes_of_small_tensors(part, min(_DENSE_BLOCK, x.shape[1] // _ROWS_AN_AXIS))
    basis = torch.linalg.qr(torch.cat([known, axes, misfit]).mT).Q
    before = identity(basis)
    if isinstance(previous, LowRankPreconditioner):
        before.diagonal()[: previous.rank] = previous.values
    values, vectors = torch.linalg.eigh(_geometric_mean(x @ basis, gradients @ basis, before))
    excess = values.log().abs().nan_to_num(0.0)
    kept = excess.argsort(descending=True)[: rank + len(axes)]
    kept = kept[excess[kept].exp() > _WORTH_A_DIRECTION]
    if not len(kept):
        return None
    return LowRankPreconditioner(diagonal, basis @ vectors[:, kept], values[kept])


def gain_over_diagonal(part: Part, full: Matrix, diagonal: Tensor) -> float:
    """How many times as fast the slowest direction mixes, at a step that suits the stiffest."""
    if isinstance(full, LowRankPreconditioner):
        return max(float(full.values.max()), 1.0) / min(float(full.values.min()), 1.0)
    basis = plane_basis(part)
    root = torch.linalg.cholesky(basis.mT * diagonal @ basis)
    whiten = torch.linalg.solve_triangular(root, basis.mT, upper=False)
    spectrum = torch.linalg.eigvalsh(whiten @ full @ whiten.mT)
    return float(spectrum[-1] / positive(spectrum[0]))


def cost_over_diagonal(part: Part, active_faces: float, dense: bool = True) -> float:
    """About how many times as long a step takes with a D or a J that couples the coordinates.

    It is counted, not timed, so that a seed gives the same settings on every run. A product with
    the matrix outweighs a small step's overhead beyond `PIVOTING_SIZE`. A Box or a Ball loses its
    fused return, which takes a product for each face instead. With a low rank any return iterates.
    """
    if part.size <= PIVOTING_SIZE:
        return 0.0
    if not dense:
        return _PRODUCT_COST * (1 + _SLOW_RETURN * active_faces)
    return _PRODUCT_COST + active_faces * isinstance(part.remaining, Ball | Box)


def pooled_on_costly_sets(
    region: ConvexSet | None, diagonal: Tensor, worth: float = _SLOW_RETURN
) -> Tensor:
    """Make the diagonal constant, in place, on each large set whose return it would slow down.

    A set keeps its diagonal if the entries differ by the factor ``worth`` or more.
    """
    for _, _, member in factors_of(region, len(diagonal)) if region else ():
        if member is not None and not isinstance(member.region, Ball | Box):
            own = diagonal[member.layout.span]
            if len(own) > PIVOTING_SIZE and own.max() < worth * own.min():
                own.fill_(float(own.reciprocal().mean().reciprocal()))
    return diagonal


def _axes_of_small_tensors(part: Part, most: int) -> Tensor:
    """Unit rows for the coordinates of the smallest tensors, which usually hold hyperparameters.

    Among thousands of coordinates, a few draws would not show their directions.
    """
    tensors = torch.arange(part.size, device="cpu").split(list(part.widths.values()))
    columns: list[int] = []
    for own in sorted(tensors, key=len):
        if len(columns) + len(own) > most:
            break
        columns += own.tolist()
    axes = torch.zeros(len(columns), part.size, dtype=torch.float64, device="cpu")
    axes[range(len(columns)), columns] = 1.0
    return axes


def _geometric_mean(x: Tensor, gradients: Tensor, previous: Tensor) -> Tensor:
    """The D with ``D Cov(gradient) D = Cov(x)``.

    The work is done where ``previous`` is the identity, which keeps it well conditioned.
    """
    root = torch.linalg.cholesky(previous)
    x = torch.linalg.solve_triangular(root.mT, x, upper=True, left=False)
    gradients = gradients @ root
    ridge = positive(_RIDGE * x.square().sum(1).mean())
    spread, steepness = (each[0].mT @ each[0] + ridge * identity(x) for each in (x, gradients))
    width = _function(spread, torch.sqrt)
    mean = width @ _function(width @ steepness @ width, torch.rsqrt) @ width
    directions = torch.linalg.eigh(mean).eigenvectors
    spread, steepness = ((each[1] @ directions).square().sum(0) + ridge for each in (x, gradients))
    variances = (spread / steepness).sqrt().clamp(MOST_GROWTH**-2, MOST_GROWTH)
    coloured = root @ directions
    return coloured * variances @ coloured.mT


def _function(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """A function of a symmetric matrix that is positive but for rounding, up to a factor."""
    values, vectors = torch.linalg.eigh(matrix / matrix.diagonal().max())
    return vectors * function(values.clamp_min(torch.finfo(values.dtype).eps)) @ vectors.mT
