"""A small target's curvature and gradient noise, measured as float64 matrices on the CPU."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, matmul
from torch_srnl.core.tensors import epsilon, identity
from torch_srnl.tuning.report import Measurements
from torch_srnl.tuning.settings import Settings, colour
from torch_srnl.tuning.target import Target

_FLAT = 1e-6
"""Curvature below this, after scaling each coordinate's to one, is taken for rounding."""

_CONVEX = 1e-3
"""Negative curvature above this, on the same scale, is more than rounding."""

_CHAINS_MEASURED = 16

_ROUGH_CALLS, _THOROUGH_CALLS = 8, 32
"""The fewest batches from which the noise is estimated. The chains may all share one batch."""


def gradient_noise(target: Target, x: Tensor, *, thorough: bool) -> Tensor:
    """The covariance of the force over batches."""
    if not target.noisy:
        return torch.zeros(target.size, target.size, dtype=torch.float64, device="cpu")
    draws_a_dimension, fewest = (4, _THOROUGH_CALLS) if thorough else (1, _ROUGH_CALLS)
    calls = max(4 + draws_a_dimension * (target.size + 4) // target.chains, fewest)
    forces = torch.stack([target.force(x) for _ in range(calls)])
    errors = host_float64((forces - forces.mean(0)).flatten(0, 1))
    return errors.mT @ errors / (len(errors) - target.chains)


def mean_hessian(
    target: Target, points: list[Tensor], settings: Settings, noise: Tensor, measured: Measurements
) -> Tensor:
    """A positive definite stand-in for the Hessian, averaged over the points and the chains.

    Negative curvature counts by its size, and shows how little any smaller one can be trusted.
    Unless the sets bound it, a flat direction is given the softest other curvature.
    """
    hessians = _hessians(target, points, settings, noise)
    sizes = hessians.diagonal(dim1=-2, dim2=-1).abs().mean(0)
    curved = sizes > epsilon(points[0]) ** 2 * sizes.max()
    scale = sizes.where(curved, sizes[curved].min() if curved.any() else 1.0).sqrt()
    values, vectors = torch.linalg.eigh(hessians / torch.outer(scale, scale))
    doubt = float(-values[:, 0].clamp_max(0).mean())
    absolute = vectors * values.abs().unsqueeze(1) @ vectors.mT
    values, vectors = torch.linalg.eigh(absolute.mean(0))
    flat = values < _FLAT
    planes = ((part.rows, part.geometry.mobility.plane) for part in target.parts)
    equations = sum(rows * plane.rank for rows, plane in planes if plane is not None)
    measured.flat_directions = max(int(flat.sum()) - equations, 0)
    measured.convex = doubt < _CONVEX
    if any(part.geometry.scales.radius == math.inf for part in target.parts):
        values = values.where(~flat, 1.0 if flat.all() else values[~flat].min())
    return vectors * values.clamp_min(max(doubt, _FLAT**2)) @ vectors.mT * torch.outer(scale, scale)


def _hessians(target: Target, points: list[Tensor], settings: Settings, noise: Tensor) -> Tensor:
    """One for each point and chain; those of minibatches are averaged over the points."""
    x = points[-1]
    directions = 2 * colour(target, settings, identity(x))  # about one posterior sd long
    if not target.exact_products:  # a difference must not vanish in rounding
        reach = matmul(directions.abs(), x.abs().amax(0)) / directions.square().sum(-1)
        directions = directions * (epsilon(x) ** 0.5 * reach).clamp_min(1.0).unsqueeze(-1)
    wide = host_float64(directions)
    level = float((wide @ noise * wide).sum(-1).mean().sqrt())
    found = []
    for point in points * (2 if target.noisy else 1):
        product = target.linearise(point, level)
        rows = [product(direction.expand_as(point))[:_CHAINS_MEASURED] for direction in directions]
        found.append(torch.linalg.solve(wide, host_float64(torch.stack(rows, 1))))
    hessians = torch.stack(found).nan_to_num(0.0, 0.0, 0.0)
    hessians = hessians.mean(0) if target.noisy else hessians.flatten(0, 1)
    return (hessians + hessians.mT) / 2
