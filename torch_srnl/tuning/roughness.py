"""What a target's mean Hessian leaves out: curvature that varies, and kinks that have none."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.tuning.curvature import Curvature
from torch_srnl.tuning.record import Trace

_NEARLY_GAUSSIAN = 0.1
"""The most that either may add, as a share of the curvature in any direction."""

_HEATING = 1.5
"""The force's variance equals the mean curvature in the exact law, and this multiple in a walk."""

_NOISE_MARGIN = 3.0
"""The gradient's noise is measured on few batches, so this multiple of it is put down to chance."""

_EXPONENTIAL_TAILS = 2.0
"""A step widens a Laplace law twice as much as a Gaussian whose force varies as much."""


class Roughness(NamedTuple):
    extra: Tensor
    """The curvature to add, so that a step which suits that Gaussian suits the target."""
    gaussian: bool


def roughness(
    curvature: Curvature, precision: Tensor, basis: Tensor, trace: Trace, noise: Tensor
) -> Roughness:
    """Works in the coordinates, along the columns of ``basis``, that make ``precision`` white.

    A step errs most where the curvature H is largest, so H is weighted by itself:
    ``E[H E[H]^-1 H]``. Kinks show as variance of the force that H does not account for.
    """
    root = torch.linalg.cholesky(basis.mT @ precision @ basis)
    whiten, colour = torch.linalg.solve_triangular(root, basis.mT, upper=False), basis @ root

    def white(matrix: Tensor) -> Tensor:
        return whiten @ matrix @ whiten.mT

    deviations = white(curvature.sizes - curvature.sizes.mean(0))
    varying = (deviations @ deviations).mean(0)

    positions, forces = (host_float64(each).flatten(0, 1) for each in trace[:2])
    residuals = forces - (positions - positions.mean(0)) @ curvature.signed.mean(0)
    unexplained = white(_covariance(residuals) - _NOISE_MARGIN * noise)
    values, vectors = torch.linalg.eigh(unexplained)
    surplus = white(_covariance(forces) - _NOISE_MARGIN * noise - _HEATING * curvature.mean_size)
    kinks = values.minimum((vectors * (surplus @ vectors)).sum(0)).clamp_min(0)

    largest = max(float(values[-1]), float(torch.linalg.eigvalsh(varying)[-1]))
    extra = varying + vectors * (_EXPONENTIAL_TAILS * kinks) @ vectors.mT
    return Roughness(colour @ extra @ colour.mT, largest < _NEARLY_GAUSSIAN)


def _covariance(rows: Tensor) -> Tensor:
    return torch.atleast_2d(rows.mT.cov())
