"""Taming a force that grows without bound toward the wall, as where a density vanishes.

A step takes the force at its start for the whole of its way. A force like ``1 / depth`` falls off
far sooner than that, so it would throw a point that has landed near the wall far away. Taming
limits the depth that one step's drift may gain. A drift toward the wall is left alone, and so is
one that is short beside the noise or beside the point's depth.

With h the depth, d the gain that the drift asks for, and s the noise length, the gain is at most:

- ``max(s, sqrt(2 h d))`` in the overdamped and the exact kernel (`OVERDAMPED`);
- ``max(s / 10, 3 h / 4)`` in the kinetic kernel (`KINETIC`).

The excess is taken off the force along that face's normal. A move along a curved wall loses depth,
its *sag*, and the drift may make up for that as well. A large matrix is tamed at one tangent plane
a step. Nothing is tamed at T = 0, or under the boundary rules other than the bridge.

Taming adds a small bias to the Langevin kernels. The exact kernel's Metropolis test removes it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import Box, ConvexSet
from torch_srnl.constraints.large import LargeMatrix, divide
from torch_srnl.core.precision import narrowed
from torch_srnl.core.tensors import dot, may_read, positive, surely_all
from torch_srnl.mobility import Mobility

DRIFT_SAG = 0.1
"""The most that is allowed for the drift's own sag, as a share of the inradius."""

PASSES = 3
"""The most rounds of taming. Taking a huge force off leaves its rounding error, which the next
round takes off."""

CONJUGATE_STEPS = 6
"""The number of steps of conjugate gradients that split a force among the faces."""

SINGULAR = 1e-5
"""A smaller curvature in those steps is only rounding, in a direction in which redundant faces
cancel."""

RIDGE = 0.25
"""The ridge penalty on a face, for each squared noise length of depth. A face that is two noise
lengths away is then assigned half of the force along its normal."""


class TamingLimit(NamedTuple):
    """The depth that a drift may gain, if it would gain ``gain`` untamed.

    That is ``sqrt(root * depth * gain)`` or ``linear * depth``, whichever has a factor, and at
    least ``noise_lengths`` of the noise.
    """

    noise_lengths: float
    root: float
    linear: float

    def __call__(self, gain: Tensor, depth: Tensor, noise_length: Tensor) -> Tensor:
        """The gain that is allowed at each face."""
        by_depth = (
            (self.root * depth * gain.clamp_min(0)).sqrt() if self.root else self.linear * depth
        )
        return torch.maximum(by_depth, self.noise_lengths * noise_length)


OVERDAMPED = TamingLimit(noise_lengths=1.0, root=2.0, linear=0.0)
"""Allows the depth that a force like ``1 / depth`` would reach from the wall itself in one step."""

KINETIC = TamingLimit(noise_lengths=0.1, root=0.0, linear=0.75)
"""Is stricter, since a kick lasts for many steps. These numbers gave the least errors on Gamma
laws."""


def tame(
    energy_gradient: Tensor,
    x: Tensor,
    region: ConvexSet,
    mobility: Mobility,
    lr: float,
    half_noise_variance: float,
    limit: TamingLimit,
) -> Tensor:
    """The gradient g at x, less the normal parts that would take ``x - lr D g`` too deep."""
    matrices, rest = divide(region, mobility)
    if matrices:
        step = lr, half_noise_variance, limit
        if rest is not None:
            energy_gradient = tame(energy_gradient, x, rest, mobility, *step)
        return _tame_matrices(energy_gradient, x, matrices, mobility, *step)
    faces = region.face_count(x.shape[-1])
    if type(region) is Box and mobility.has_diagonal_noise:
        return _tame_coordinates(
            energy_gradient, x, region, mobility, lr, half_noise_variance, limit
        )
    for _ in range(PASSES if faces > 1 else faces):
        drift = -lr * mobility.diffuse(energy_gradient)
        squared_length = -lr * region.inner(energy_gradient, drift)  # in the metric of D
        if surely_all(~(squared_length > 2 * half_noise_variance * limit.noise_lengths**2)):
            break
        excess = _excess_normals(
            x, drift, squared_length, region, mobility, half_noise_variance, limit
        )
        if excess is None:
            break
        energy_gradient = energy_gradient + excess / lr
    return energy_gradient


def noise_probe(mobility: Mobility, like: Tensor) -> Tensor:
    """One fixed vector ``(1, d)`` as long as a typical draw from ``N(0, D)``."""

    def compute() -> Tensor:
        generator = torch.Generator().manual_seed(0)
        bits = torch.randint(2, (1, like.shape[-1]), generator=generator, device="cpu")
        return mobility.colour(narrowed(2.0 * bits - 1, like))

    return mobility.cached("noise probe", compute)


def _tame_coordinates(
    energy_gradient: Tensor,
    x: Tensor,
    box: Box,
    mobility: Mobility,
    lr: float,
    half_noise_variance: float,
    limit: TamingLimit,
) -> Tensor:
    """Tame in a box under a diagonal D, where each coordinate concerns only the face it leaves."""
    variance = positive(mobility.covariance(x).entries(x))
    gain = lr * variance * energy_gradient.abs()
    noise_length = (2 * half_noise_variance * variance).sqrt()
    if surely_all(gain <= limit.noise_lengths * noise_length):
        return energy_gradient
    above, below = box.depth(x).clamp_min(0).chunk(2, -1)
    allowed = limit(gain, above.where(energy_gradient < 0, below), noise_length)
    is_excessive = (gain > allowed) & (gain < math.inf)
    return torch.where(is_excessive, energy_gradient * (allowed / gain), energy_gradient)


def _tame_matrices(
    energy_gradient: Tensor,
    x: Tensor,
    matrices: list[LargeMatrix],
    mobility: Mobility,
    lr: float,
    half_noise_variance: float,
    limit: TamingLimit,
) -> Tensor:
    """Each large matrix is tamed at one tangent plane, as at a flat face."""
    force, tamed = -energy_gradient, energy_gradient
    velocity = mobility.diffuse(force)
    for region, layout in matrices:
        plane = region.opposing(layout.take(x), layout.take(force))
        gain, depth = lr * plane.slopes(layout.take(velocity)), plane.depth.clamp_min(0)
        if surely_all(~(gain > limit(gain, depth, torch.zeros_like(gain)))):
            continue
        normal = plane.normal_sum(torch.ones_like(gain))
        variance = positive(mobility.covariance(x).block(layout).along(normal))
        excess = gain - limit(gain, depth, (2 * half_noise_variance * variance).sqrt())
        weight = (excess.clamp_min(0) / (lr * variance)).nan_to_num(0.0, 0.0)
        tamed = tamed.clone() if tamed is energy_gradient else tamed
        layout.put(tamed, layout.take(tamed) + (weight * normal).nan_to_num(0.0))
    return tamed


def _excess_normals(
    x: Tensor,
    drift: Tensor,
    squared_length: Tensor,
    region: ConvexSet,
    mobility: Mobility,
    half_noise_variance: float,
    limit: TamingLimit,
) -> Tensor | None:
    """The sum of inward normals to add to ``lr`` times the gradient, or None if none is needed.

    D spreads one face's force over the others' depths. So a face is tamed only if the drift gains
    too much depth there, and the force along its own normal is the cause.
    """
    gain, depth = region.slopes(x, drift), region.depth(x).clamp_min(0)
    variance = positive(region.normal_variance(x, mobility.covariance(x)))
    noise_length = (2 * half_noise_variance * variance).sqrt()
    if surely_all(~(gain > limit(gain, depth, noise_length))):
        return None

    # At a curved wall, an inward drift also has to make up for the sag of moves along the wall.
    sag = region.sag(x, math.sqrt(2 * half_noise_variance) * noise_probe(mobility, x))
    along_wall = (squared_length - gain.square() / variance).clamp_min(0)
    drift_sag = sag * along_wall / (2 * half_noise_variance * region.dimension(x.shape[-1]))
    sag = sag + drift_sag.nan_to_num(0.0).clamp_max(DRIFT_SAG * region.inradius(x))
    suspect = gain - sag > limit(gain - sag, depth, noise_length)
    if surely_all(~suspect):
        return None

    if gain.shape[-1] > 1:
        ridge = RIDGE * (depth / noise_length).square()
        gain = _own_gains(x, gain, variance, ridge, region, mobility)
    else:  # a level function's normal need not be the one that its variance refers to
        normal = region.normal_sum(x, torch.ones_like(gain))
        variance = positive(region.inner(normal, mobility.diffuse(normal)))
    excess = (gain - sag - limit(gain - sag, depth, noise_length)).clamp_min(0)
    weights = (excess / variance).where(suspect, 0.0).nan_to_num(0.0, 0.0)
    return None if may_read(x) and not weights.any() else region.normal_sum(x, weights)


def _own_gains(
    x: Tensor, gain: Tensor, variance: Tensor, ridge: Tensor, region: ConvexSet, mobility: Mobility
) -> Tensor:
    """The depth that each face gains from the force along its own normal.

    The force is written as a sum of normals by ridge regression, in which near faces cost least.
    The normal equations are solved by conjugate gradients, scaled to a unit diagonal.
    """
    ridge = ridge.nan_to_num(posinf=1 / torch.finfo(x.dtype).tiny)
    scale = variance.rsqrt() * (1 + ridge).rsqrt()
    ridge_share = ridge / (1 + ridge)

    def product(weights: Tensor) -> Tensor:
        moved = mobility.diffuse(region.normal_sum(x, scale * weights))
        return scale * region.slopes(x, moved) + ridge_share * weights

    size = positive((scale * gain).abs().amax(-1, keepdim=True))  # so that no square overflows
    direction = residual = scale * gain / size
    weights, squared = torch.zeros_like(residual), dot(residual, residual)
    for _ in range(CONJUGATE_STEPS):
        image = product(direction)
        curvature = dot(direction, image)
        length = (squared / curvature).where(curvature > SINGULAR * dot(direction, direction), 0.0)
        weights, residual = weights + length * direction, residual - length * image
        squared, previous = dot(residual, residual), squared
        direction = residual + squared / positive(previous) * direction
    return variance * scale * weights * size
