"""Telling an improper prior by what its draws do on the lowest rung of a ladder."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.kernels.tempering import Replicas
from torch_srnl.target import Target
from torch_srnl.transforms.base import LOGARITHM, largest_logarithm
from torch_srnl.tuning.ladder import Ladder
from torch_srnl.tuning.rung_metric import RIDGE

_TELLING_SHARE = 0.25
"""The share of the ladders that must run off. A heavy tail takes a single one far now and then."""

_ENDLESS = 1e15
"""No proper prior takes a draw so many times farther out than the start."""

_LEAST_FORCE = 1e-5
"""Where a logarithm has left the dtype's range, the force that brings it back is a constant. It is
0.001 for a Gamma(0.001) prior, and none for one that cannot be normalised."""

_DEGENERATE = 1000 * RIDGE
"""Correlations with an eigenvalue below this belong to a ridge that has no end."""


def require_proper_prior(
    target: Target, start: Sequence[Tensor], state: Replicas, ladder: Ladder
) -> None:
    """Raise if the states on the lowest rung have run off, or have sunk into a wall."""
    foot = slice(state.headings.shape[1])
    u, gradient = state.position[foot], state.terms.prior.gradient[foot]
    reach = _ENDLESS * (1 + target.join(start).abs().amax(0))
    is_far = target.join(target.points(u)).abs() > reach
    is_adrift = (u.abs() > largest_logarithm(u.dtype)) & (u.sign() * gradient < _LEAST_FORCE)
    in_logs = torch.cat(
        [part.softplus_scales.repeat(part.rows) == LOGARITHM for part in target.parts]
    )
    shares = host_float64(is_far | (is_adrift & in_logs.to(u.device))).mean(0)
    if names := target.describe((shares > _TELLING_SHARE) | _along_ridge(ladder.metrics[0][0])):
        raise ValueError(
            f"tempering needs a proper prior, but draws of {names} from the prior grow without "
            "bound, or sink into a wall. Give it a prior with a finite scale, or a bounded set"
        )


def _along_ridge(metric: Tensor) -> Tensor | bool:
    """Flags for the columns of an endless ridge. Only a target of one part has a full metric."""
    if metric.ndim == 1:
        return False
    sds = metric.diagonal().sqrt()
    values, vectors = torch.linalg.eigh(metric / sds.outer(sds))
    shares = vectors[:, -1].square()
    return (values[0] < _DEGENERATE) & (shares > shares.max() / 2)
