"""A rung's metric, from the way in which its gradient changes along each trajectory.

A law with several modes is far wider than any of them, so its covariance would be no use as a
metric. The changes show the curvature within the modes. The inverse of the covariance is added to
that, for the directions in which only a wall holds the law in.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.core.tensors import norm, positive
from torch_srnl.target import Part
from torch_srnl.tuning.metric import fit_dense, fit_diagonal
from torch_srnl.tuning.subspaces import plane_basis

_OUTLIER = 3.0
"""A change of the gradient counts as at most so many times the median one."""

RIDGE = 1e-13
"""This share of its diagonal keeps a matrix positive definite in float64."""

_FEWEST_MOVES = 8
"""With fewer moves than this, the metric stays as it is."""


def fit_rung(part: Part, x: Tensor, moves: Tensor, changes: Tensor, previous: Tensor) -> Tensor:
    """Fit a metric to positions, moves and the gradient's changes, all ``(rows, size)``."""
    is_dense = previous.ndim == 2
    variances = previous.diagonal() if is_dense else previous
    sizes = norm(changes * variances.sqrt())
    has_moved = moves.any(-1) & sizes[:, 0].isfinite()
    if (count := int(has_moved.sum()) // 2 * 2) < _FEWEST_MOVES:
        return previous
    moves, changes, sizes = (each[has_moved][:count] for each in (moves, changes, sizes))
    limit = _OUTLIER * sizes.median().clamp_min(1.0)
    weights = (limit / positive(sizes)).clamp_max(1.0)
    x = x - x.mean(0)
    if not is_dense:
        precisions = x.square().mean(0).reciprocal().nan_to_num(posinf=0.0)
        return fit_diagonal(weights * moves, weights * (changes + moves * precisions), previous)
    changes = changes + moves @ _precision(part, x, previous)
    moves, changes = ((weights * each).unflatten(0, (2, -1)) for each in (moves, changes))
    fitted = fit_dense(part, moves, changes, previous)
    return fitted + (RIDGE * fitted.diagonal()).diag()


def _precision(part: Part, x: Tensor, previous: Tensor) -> Tensor:
    """The draws' precision within the set's plane, with any new correlations shrunk."""
    basis = plane_basis(part)
    root = torch.linalg.cholesky(basis.mT @ previous @ basis)
    whiten = torch.linalg.solve_triangular(root, basis.mT, upper=False)
    white = x @ whiten.mT
    covariance = white.mT @ white / len(x)
    diagonal = covariance.diagonal().clamp_min(torch.finfo(torch.float32).eps)
    shrunk = covariance.lerp(diagonal.diag(), len(root) / (len(root) + len(x)))
    return whiten.mT @ torch.linalg.solve(shrunk, whiten)
