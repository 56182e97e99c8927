"""The wall of a large matrix, which many singular values or eigenvalues cross in each step.

A layer of width 256 meets its wall dozens of times a step, so no rule can follow each contact. For
a set that `EigenSet.is_large`, the step is *folded* instead:

1. The step is taken as if that wall were not there.
2. A Cholesky factorisation tests its end. If that fails, the values that have crossed are found.
3. The end is mirrored, along M, in the tangent plane of each such value. The part of an overshoot
   that a force or the wall's curvature has caused is taken off, and not mirrored.
4. Another factorisation proves that the point is inside, or the fold is repeated.

A mirror's push is centred on the wall, so it has none of the bias of order ``sqrt(lr)`` that
clamping the values has. The kinetic kernel also redraws its velocity in the rows and columns of the
values near the wall. Folding carries no state from one step to the next.

The method has these limits:

- It narrows the law, by a share that grows with ``lr (rows + columns) / radius^2``. A skew narrows
  it further. The error has one sign in all entries, so a layer's squared norm shows it most.
- Where a strong force holds a value at the wall, its mean depth is about right, but the spread of
  that depth is too large.
- A skew above `_WEAK_SKEW` is folded only in short steps. The other steps go to the set's skew
  projection, which is far slower. So do overdamped steps that have no noise or another rule than
  the bridge.
- The exact kernel does not fold, but follows each bounce.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints.large import Division, LargeMatrix
from torch_srnl.constraints.tangents import Tangents
from torch_srnl.core.tensors import may_read, positive, surely_all
from torch_srnl.kernels.boundary import Confined, Path, at_wall, bridge, event_flags
from torch_srnl.kernels.geometry import Geometry
from torch_srnl.mobility import Mobility
from torch_srnl.mobility.preconditioner import DiagonalPreconditioner
from torch_srnl.solvers.conjugate import conjugate_gradients

_CONTRACTION = 0.1
"""Folds along a skewed M can diverge. They go along D alone, which always converges, once one of
them has left more than this share of the overshoot."""

_WEAK_SKEW = 2.0
"""The norm of the default J, as a multiple of D's least eigenvalue. A fold's bias grows as the
square of that norm, so a stronger J is folded only in the steps whose first fold contracts."""

_PASSES_WITHOUT_WAITING = 2
"""The number of folds in a step that never waits for its device."""

_DEEPEST = 0.5
"""The share of the inradius beyond which no value is mirrored, however wild its step."""

Contacts = Mapping[LargeMatrix, Tangents]
"""For each matrix that is at its wall, the tangent planes of the values that are there."""


class Fold(NamedTuple):
    """Folded points, and flags ``(B, 1)`` for those that had crossed and those that are done."""

    points: Tensor
    touched: Tensor
    is_done: Tensor


def fold_step(path: Path, drift: Tensor, geometry: Geometry, division: Division) -> Confined:
    """Bring an overdamped step back into a set that has large matrices.

    The bridge rule takes the rest of the set, and the steps that folding leaves undone.
    """
    region, mobility, cap = geometry.region, geometry.mobility, geometry.cap
    assert region is not None
    z, events = Confined.untouched(path.end)
    if division.rest is not None:
        z, events = bridge(path, division.rest, mobility, cap)
        z = division.onto_planes(z)
    contacts, frozen = find_contacts(z, division), at_wall(z, region, mobility)
    z, touched, is_done = fold(path._replace(end=z), drift, contacts, division, frozen, cap)
    events = events | event_flags(touched)
    if surely_all(is_done):
        return Confined(z, events)
    solved = bridge(path, region, mobility, cap)
    return Confined(z.where(is_done, solved.points), events.where(is_done, solved.events))


def find_contacts(
    z: Tensor, division: Division, noise_lengths: Mapping[LargeMatrix, Tensor] | None = None
) -> Contacts:
    """The tangent planes that z has crossed or, given ``noise_lengths``, that noise could cross."""
    contacts = {}
    for matrix in division.matrices:
        length = None if noise_lengths is None else noise_lengths[matrix]
        tangents = matrix.region.tangents(matrix.layout.take(z), length)
        if tangents is not None:
            contacts[matrix] = tangents
    return contacts


def fold(
    path: Path,
    drift: Tensor,
    contacts: Contacts,
    division: Division,
    mobility: Mobility,
    cap: int,
) -> Fold:
    """Fold the steps' ends, along M, until a Cholesky factor shows that they are inside.

    One fold is enough where M is a number for each matrix, and a band skew takes about three.

    Args:
        drift: the part of ``start - end`` that the gradient caused.
        contacts: the `find_contacts` of the steps' ends.
    """
    z = path.end
    excess = _total_overshoot(contacts, z)
    touched = is_oblique = excess > 0
    is_strong = mobility.skew.bound > _WEAK_SKEW * mobility.preconditioner.low
    is_refused = torch.zeros_like(touched)
    for number in range(cap if may_read(z) else min(cap, _PASSES_WITHOUT_WAITING)):
        if surely_all((excess == 0) | is_refused):
            break
        normals = torch.zeros_like(z)
        for matrix, tangents in contacts.items():
            depth = overshoot = (-tangents.depth).clamp_min(0)
            if not number:
                depth = overshoot * _mirrored_share(path, drift, matrix, tangents, mobility)
            depth = depth.clamp_max(_DEEPEST * matrix.region.inradius(z))
            matrix.layout.put(normals, _push(matrix, tangents, overshoot + depth, mobility, z))
        if mobility.symmetric or surely_all(is_oblique):
            z = z + mobility.apply(normals)
        else:
            z = z + mobility.apply(normals).where(is_oblique, mobility.diffuse(normals))
        moved = division._replace(matrices=list(contacts)) if mobility.diagonal else division
        contacts = find_contacts(z, moved)
        excess, before = _total_overshoot(contacts, z), excess
        is_oblique = is_oblique & (excess <= _CONTRACTION * before)
        if is_strong and not number:
            is_refused = touched & ~is_oblique
    outside = (excess != 0) | is_refused
    if division.rest is not None and not mobility.diagonal:  # the folds have moved the rest too
        outside = outside | (touched & ~division.rest.holds(z, 0.0).unsqueeze(-1))
    return Fold(z, touched, ~outside)


def redraw(
    velocity: Tensor, fresh: Tensor, contacts: Contacts, mobility: Mobility, cap: int
) -> Tensor:
    """Give the velocity the fresh one's components in the rows and columns of the contacts.

    The others keep their law given those, so this is a Gibbs step under ``N(0, T D)``.
    """

    def project(vectors: Tensor) -> Tensor:
        result = torch.zeros_like(vectors)
        for (_, layout), tangents in contacts.items():
            layout.put(result, tangents.rows_and_columns(layout.take(vectors)))
        return result

    change = project(fresh - velocity)
    if all(_is_isotropic(matrix, mobility, velocity) for matrix in contacts):
        return velocity + mobility.flatten(change)
    weights = conjugate_gradients(lambda each: project(mobility.diffuse(each)), change, cap)
    return velocity + mobility.diffuse(weights)


def noise_lengths(
    division: Division, mobility: Mobility, scale: float, like: Tensor
) -> dict[LargeMatrix, Tensor]:
    """The root mean square of each matrix's entries under ``N(0, scale^2 D)``."""
    return {each: scale * _mean_variance(each, mobility, like).sqrt() for each in division.matrices}


def _mean_variance(matrix: LargeMatrix, mobility: Mobility, like: Tensor) -> Tensor:
    covariance = mobility.covariance(like).block(matrix.layout)
    return covariance.entries(matrix.layout.take(like)).mean(-1, keepdim=True)


def _mirrored_share(
    path: Path, drift: Tensor, matrix: LargeMatrix, tangents: Tangents, mobility: Mobility
) -> Tensor:
    """The share of each overshoot that becomes depth, which is 1 if noise alone has caused it.

    A plain mirror would turn the steady pull of a force, or of the wall's curvature, into depth. Of
    the last line's two terms, one gives the exact mean depth at a flat wall under a weak pull, and
    the other under a strong one.
    """
    take, variance = matrix.layout.take, _mean_variance(matrix, mobility, path.end)
    pull = tangents.slopes(take(drift)) + matrix.region.bend * path.half_noise_variance * variance
    noise = tangents.slopes(take(path.start) - take(path.end)) - pull
    ratio = (pull.clamp_min(0) / positive(noise.abs())).nan_to_num(math.inf)
    return 1 / torch.maximum(1 + 1.5 * ratio, 2 * ratio.square())


def _push(
    matrix: LargeMatrix, tangents: Tangents, gains: Tensor, mobility: Mobility, like: Tensor
) -> Tensor:
    """The weighted sum of normals that, multiplied by M, adds ``gains`` to the depths.

    Each gain is met if D is a number, and otherwise their weighted mean is.
    """
    normal = tangents.normal_sum(gains)
    if _is_isotropic(matrix, mobility, like):
        return normal / mobility.preconditioner.terms(like)[0][matrix.layout.start]
    variance = mobility.covariance(like).block(matrix.layout).along(normal)
    return normal * (gains.square().sum(-1, keepdim=True) / positive(variance))


def _is_isotropic(matrix: LargeMatrix, mobility: Mobility, like: Tensor) -> bool:
    """Whether D is one number for all the matrix's entries, none of which is fixed."""

    def compute() -> bool:
        preconditioner = mobility.preconditioner
        if matrix.region.has_fixed_entries or not isinstance(
            preconditioner, DiagonalPreconditioner
        ):
            return False
        diagonal = preconditioner.diagonal.value.expand(like.shape[-1])[matrix.layout.span]
        return bool(diagonal.min() == diagonal.max())

    return mobility.cached(("isotropic", matrix.layout), compute)


def _total_overshoot(contacts: Contacts, like: Tensor) -> Tensor:
    total = torch.zeros_like(like[:, :1])
    for (_, layout), tangents in contacts.items():
        depths = tangents.depth.clamp_max(0).sum(-1)
        total = total - depths.view(len(like), layout.count).sum(-1, keepdim=True)
    return total
