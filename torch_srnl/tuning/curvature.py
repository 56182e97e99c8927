"""A small target's curvature and gradient noise, measured as float64 matrices on the CPU."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, matmul
from torch_srnl.core.tensors import epsilon, identity
from torch_srnl.tuning.settings import Settings, colour
from torch_srnl.tuning.target import Target

_CONVEX = 1e-3
"""Negative curvature above this, after scaling each coordinate's to one, is more than rounding."""

_FEWEST_CHAINS, _MOST_CHAINS, _ENTRIES = 16, 64, 1 << 16
"""Within these limits, as many chains are measured as have that many entries in their Hessians."""

_ROUGH_CALLS, _THOROUGH_CALLS = 8, 32
"""The fewest batches from which the noise is estimated. The chains may all share one batch."""


class Curvature(NamedTuple):
    """The Hessian at some points."""

    points: Tensor
    signed: Tensor
    """At each point, ``(points, size, size)``."""
    sizes: Tensor
    """The same, with negative curvature counted by its size."""
    floor: Tensor
    """A diagonal: negative curvature shows how little any smaller one can be trusted."""
    convex: bool

    @property
    def mean_size(self) -> Tensor:
        return self.sizes.mean(0) + self.floor.diag()

    def coupling(self, matrix: Tensor) -> float:
        """The largest covariance of ``trace(matrix H)`` with a coordinate, in that one's sds."""
        traces, offsets = (self.signed * matrix).sum((1, 2)), self.points - self.points.mean(0)
        covariances = (traces - traces.mean()) @ offsets / len(offsets)
        return float((covariances / offsets.square().mean(0).sqrt()).nan_to_num(0.0).abs().max())


def gradient_noise(target: Target, x: Tensor, *, thorough: bool) -> Tensor:
    """The covariance of the force over batches."""
    if not target.noisy:
        return torch.zeros(target.size, target.size, dtype=torch.float64, device="cpu")
    draws_a_dimension, fewest = (4, _THOROUGH_CALLS) if thorough else (1, _ROUGH_CALLS)
    calls = max(4 + draws_a_dimension * (target.size + 4) // target.chains, fewest)
    forces = torch.stack([target.force(x) for _ in range(calls)])
    errors = host_float64((forces - forces.mean(0)).flatten(0, 1))
    return errors.mT @ errors / (len(errors) - target.chains)


def measure_curvature(
    target: Target, points: list[Tensor], settings: Settings, noise: Tensor
) -> Curvature:
    where, hessians = _hessians(target, points, settings, noise)
    found = _curvature_of(where, hessians, epsilon(points[0]))
    if found.convex or all(part.geometry.mobility.plane is None for part in target.parts):
        return found
    # A loss may be concave only across a set's plane, as -log det is across symmetric matrices.
    within = _along_planes(target, _along_planes(target, hessians).mT)
    return _curvature_of(where, within, epsilon(points[0]))


def _curvature_of(where: Tensor, hessians: Tensor, precision: float) -> Curvature:
    sizes = hessians.abs().diagonal(dim1=-2, dim2=-1).mean(0)
    curved = sizes > precision**4 * sizes.max()
    scale = sizes.where(curved, sizes[curved].min() if curved.any() else 1.0).sqrt()
    values, vectors = torch.linalg.eigh(hessians / torch.outer(scale, scale))
    doubt = float(-values[:, 0].clamp_max(0).mean())
    absolute = vectors * values.abs().unsqueeze(1) @ vectors.mT
    involved = scale * hessians.any(0).any(0)  # elsewhere, rounding must not pass for curvature
    absolute, convex = absolute * torch.outer(involved, involved), doubt < _CONVEX
    return Curvature(where, hessians, absolute, (0 if convex else doubt) * involved**2, convex)


def _hessians(
    target: Target, points: list[Tensor], settings: Settings, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Points and Hessians: one for each step and chain or, with minibatches, for each chain."""
    x = points[-1]
    directions = 2 * colour(target, settings, identity(x))  # about one posterior sd long
    if not target.exact_products:  # a difference must not vanish in rounding
        reach = matmul(directions.abs(), x.abs().amax(0)) / directions.square().sum(-1)
        directions = directions * (epsilon(x) ** 0.5 * reach).clamp_min(1.0).unsqueeze(-1)
    wide = host_float64(directions)
    level = float((wide @ noise * wide).sum(-1).mean().sqrt())
    chains = min(max(_ENTRIES // target.size**2, _FEWEST_CHAINS), _MOST_CHAINS)
    found = []
    for point in points * (2 if target.noisy else 1):
        product = target.linearise(point, level)
        rows = [product(direction.expand_as(point))[:chains] for direction in directions]
        found.append(torch.linalg.solve(wide, host_float64(torch.stack(rows, 1))))
    hessians = torch.stack(found).nan_to_num(0.0, 0.0, 0.0)
    if target.noisy and target.chains < _FEWEST_CHAINS:
        hessians = hessians.mean(0)
    elif target.noisy:  # what the chains have in common on one batch is mostly that batch's
        hessians = hessians[0] - hessians[0].mean(0) + hessians.mean((0, 1))
    else:
        hessians = hessians.flatten(0, 1)
    where = host_float64(torch.cat([point[:chains] for point in points]))[: len(hessians)]
    return where, (hessians + hessians.mT) / 2


def _along_planes(target: Target, rows: Tensor) -> Tensor:
    pieces = [
        part.geometry.mobility.flatten(rows[..., part.columns].reshape(-1, part.size))
        for part in target.parts
    ]
    return torch.cat([piece.view(*rows.shape[:-1], -1) for piece in pieces], -1)
