"""A correlation or covariance matrix, through the Cholesky factor of its correlations."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_srnl.core.precision import narrowed, widened
from torch_srnl.core.tensors import identity
from torch_srnl.transforms.base import CLEARANCE, Transform, least_depth

_LARGEST_RIDGE = 2.0**-4
"""The cap on the ridge. Half precision has too few digits to keep every large matrix off the
wall."""

_NEAREST_START = 1 / 8
"""A matrix too near the wall for any coordinates counts as this share of the ridge farther in."""


class _Factors(NamedTuple):
    """The parts from which x is built, each shaped ``(..., side, side)``."""

    partial: Tensor
    """The partial correlations, below the diagonal."""

    lengths: Tensor
    """What is left of each row's unit length, before each column."""

    root: Tensor
    """The Cholesky factor of the correlations."""

    scales: Tensor
    """The products of the sds."""


class CholeskyTransform(Transform):
    """Below its diagonal, u holds the inverse tanh of the partial correlations, as in Stan.

    Its diagonal holds the logarithms of a covariance matrix's sds. The other entries of u have no
    effect on x, and are given a standard normal law. A ridge of a few units of rounding keeps the
    correlations positive definite in their dtype. It is a linear map, so it changes no density.
    """

    def __init__(self, side: int, unit_diagonal: bool, dtype: torch.dtype) -> None:
        self._side, self._has_sds = side, not unit_diagonal
        self._ridge = min(CLEARANCE * side * torch.finfo(dtype).eps, _LARGEST_RIDGE)
        self._largest_log_sd = -math.log(least_depth(dtype)) / 2

    def forward(self, u: Tensor) -> Tensor:
        _, _, root, scales = self._factors(self._matrices(u))
        below = (1 - self._ridge) * (root @ root.mT).tril(-1)
        return narrowed(((below + below.mT + identity(root)) * scales).flatten(-2), u)

    def inverse(self, x: Tensor) -> Tensor:
        correlations, sds = self._correlations(x)
        least = torch.linalg.eigvalsh(correlations)[..., :1, None]
        ridge = (least - _NEAREST_START * self._ridge).clamp_max(self._ridge)
        root = torch.linalg.cholesky_ex((correlations - ridge * identity(sds)) / (1 - ridge)).L
        rest = _sums_after(root.square()).sqrt()
        u = (root / rest).asinh().tril(-1) + sds.log().diag_embed()
        return narrowed(u.flatten(-2), x)

    def pull_back(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor, temperature: float
    ) -> Tensor:
        matrices, gradient = self._matrices(u), self._matrices(energy_gradient)
        partial, lengths, root, scales = self._factors(matrices)
        below = (gradient + gradient.mT).tril(-1) * scales
        on_root = (1 - self._ridge) * (below + below.mT) @ root
        pulled = on_root * lengths / matrices.cosh().square()
        pulled = pulled - partial * (_sums_after(on_root * root) - temperature * self._powers(root))
        pulled = pulled.tril(-1) + temperature * self._idle(matrices)
        if self._has_sds:
            on_sds = ((gradient + gradient.mT) * self._matrices(x)).sum(-1)
            pulled = pulled + (on_sds - temperature * (self._side + 1)).diag_embed()
        return narrowed(pulled.flatten(-2), u)

    def pull_back_with_energy(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The energy includes that of the entries that have no effect."""
        matrices = self._matrices(u)
        terms = (self._powers(matrices) * _log_sech(matrices)).tril(-1)
        terms = terms - self._idle(matrices).square() / 2
        if self._has_sds:
            terms = terms + (self._side + 1) * matrices * identity(matrices)
        return self.pull_back(u, x, energy_gradient, 1.0), narrowed(-terms.flatten(-2), u)

    def distances(self, x: Tensor) -> Tensor:
        """The least eigenvalue of the correlations, in the units of each entry."""
        correlations, sds = self._correlations(x)
        least = torch.linalg.eigvalsh(correlations)[..., :1]
        return narrowed(least * _outer(sds).flatten(-2), x)

    def least_distances(self, x: Tensor) -> Tensor:
        return narrowed(self._ridge * _outer(self._correlations(x)[1]).flatten(-2), x)

    def _matrices(self, vectors: Tensor) -> Tensor:
        return widened(vectors).unflatten(-1, (self._side, self._side))

    def _factors(self, u: Tensor) -> _Factors:
        partial, logs = u.tanh().tril(-1), _log_sech(u).tril(-1)
        lengths = (logs.cumsum(-1) - logs).exp()
        log_sds = u.diagonal(0, -2, -1).clamp(-self._largest_log_sd, self._largest_log_sd)
        scales = _outer((log_sds * self._has_sds).exp())
        return _Factors(partial, lengths, (partial + identity(u)) * lengths, scales)

    def _correlations(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The correlations of x, and its sds. NaN counts as zero, as LAPACK would refuse it."""
        matrices = self._matrices(x).nan_to_num(0.0, 0.0, 0.0)
        sds = matrices.diagonal(0, -2, -1).clamp_min(math.exp(-2 * self._largest_log_sd)).sqrt()
        below = ((matrices + matrices.mT) / (2 * _outer(sds))).tril(-1)
        return below + below.mT + identity(sds), sds if self._has_sds else torch.ones_like(sds)

    def _powers(self, like: Tensor) -> Tensor:
        """The power of each column's hyperbolic secants in the Jacobian (Lewandowski et al.,
        2009)."""
        return torch.arange(self._side, 0, -1, dtype=like.dtype, device=like.device)

    def _idle(self, u: Tensor) -> Tensor:
        """The entries that have no effect on x, and zero for the others."""
        return u.triu(int(self._has_sds))


def _log_sech(u: Tensor) -> Tensor:
    return math.log(2) - u.abs() - softplus(-2 * u.abs())


def _sums_after(matrices: Tensor) -> Tensor:
    """For each entry, the sum of those to its right, as far as the diagonal."""
    return matrices.roll(-1, -1).tril(-1).flip(-1).cumsum(-1).flip(-1)


def _outer(vectors: Tensor) -> Tensor:
    return vectors.unsqueeze(-1) * vectors.unsqueeze(-2)
