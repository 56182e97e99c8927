"""R-hat, effective sample sizes and Monte Carlo errors of many elements at once.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and tests hold
them to ArviZ's values. ArviZ takes seconds to import and visits the elements one by one, which is
too slow for a run that checks its own progress.

Each function takes draws shaped ``(chain, draw, element)``, and gives one number for each element.
That is NaN if the chains are too short, or if one of the element's draws is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import wraps

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64

_FEWEST_DRAWS = 4
"""Each half of a chain needs two for a variance."""

_TAIL = 0.05
"""The tail ESS is the lesser of those of this quantile and of its mirror image."""

_RANK_OFFSET = 3 / 8
"""Blom's, in the map from ranks to normal scores."""

_NUMBERS_AT_ONCE = 1 << 20
"""Elements are taken in groups with about this many draws in all, which bounds the memory."""


def _for_each_element(diagnostic: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The diagnostic itself is given ``(element, chain, draw)``, in float64 on the CPU."""

    @wraps(diagnostic)
    def apply(draws: Tensor) -> Tensor:
        chains, length, elements = draws.shape
        if length < _FEWEST_DRAWS or not elements:
            return torch.full((elements,), math.nan, dtype=torch.float64, device="cpu")
        results = []
        for group in draws.split(max(_NUMBERS_AT_ONCE // (chains * length), 1), -1):
            values = host_float64(group).movedim(-1, 0).contiguous()
            results.append(diagnostic(values).masked_fill(values.isnan().any((1, 2)), math.nan))
        return torch.cat(results)

    return apply


@_for_each_element
def r_hat(draws: Tensor) -> Tensor:
    """The larger of the split R-hats of the ranks, and of the ranks of distances to the median."""
    if draws.shape[1] == 1:  # the two halves of a lone chain stand for two chains
        draws = _halves(draws)
    halves = _halves(draws)
    distances = (halves - _quantile(halves, 0.5)).abs()
    return torch.fmax(*(_scale_reduction(_normal_scores(each)) for each in (halves, distances)))


@_for_each_element
def bulk_ess(draws: Tensor) -> Tensor:
    """The effective sample size of the ranks' normal scores."""
    return _effective_size(_normal_scores(_halves(draws)))


@_for_each_element
def tail_ess(draws: Tensor) -> Tensor:
    """The lesser of the effective sample sizes of the 5% and the 95% quantile."""
    below = ((draws <= _quantile(draws, share)).double() for share in (_TAIL, 1 - _TAIL))
    return torch.minimum(*(_effective_size(_halves(each)) for each in below))


@_for_each_element
def mean_ess(draws: Tensor) -> Tensor:
    """The effective sample size of the mean."""
    return _effective_size(_halves(draws))


@_for_each_element
def mean_mcse(draws: Tensor) -> Tensor:
    """The Monte Carlo standard error of the mean."""
    return draws.flatten(1).std(-1) / _effective_size(_halves(draws)).sqrt()


def _halves(draws: Tensor) -> Tensor:
    """Each chain as two. The middle draw of an odd number is left out."""
    half = draws.shape[-1] // 2
    return torch.cat([draws[..., :half], draws[..., -half:]], 1)


def _quantile(draws: Tensor, share: float) -> Tensor:
    return torch.from_numpy(np.quantile(draws.numpy(), share, axis=(1, 2), keepdims=True))


def _normal_scores(draws: Tensor) -> Tensor:
    """Tied draws, such as a rejection leaves, share their average rank."""
    pooled = draws.flatten(1)
    order = torch.from_numpy(pooled.numpy().argsort(-1))  # NumPy's sort is several times as quick
    ordered = pooled.gather(-1, order)
    below, through = (torch.searchsorted(ordered, ordered, side=s) for s in ("left", "right"))
    ranks = (below + through + 1).double() / 2
    scores = torch.special.ndtri((ranks - _RANK_OFFSET) / (pooled.shape[1] + 1 - 2 * _RANK_OFFSET))
    return torch.empty_like(pooled).scatter_(-1, order, scores).view_as(draws)


def _scale_reduction(draws: Tensor) -> Tensor:
    length, means = draws.shape[-1], draws.mean(-1)
    within = (draws - means.unsqueeze(-1)).square().sum(-1).mean(-1) / (length - 1)
    return (means.var(-1) / within + (length - 1) / length).sqrt()


def _effective_size(draws: Tensor) -> Tensor:
    """By Geyer's initial monotone sequence. A constant has as many effective draws as draws."""
    _, chains, length = draws.shape
    correlations, total = _autocorrelations(draws), chains * length
    count = max((length - 1) // 2, 1)
    even, odd = correlations[:, : 2 * count].unflatten(1, (count, 2)).unbind(-1)
    pairs = (even + odd).cummin(-1).values
    is_summed = pairs > 0
    is_summed[:, -1] = False
    # The next even lag counts once, which steadies the estimate for antithetic chains.
    even = even.where(pairs >= 0, even.clamp_min(0))
    next_even = even.gather(-1, is_summed.sum(-1, keepdim=True))[:, 0]
    time = 2 * pairs.where(is_summed, 0.0).sum(-1) - 1 + next_even
    time = time.clamp_min(1 / math.log10(total))
    return (total / time).masked_fill((draws == draws[:, :1, :1]).all((1, 2)), total)


def _autocorrelations(draws: Tensor) -> Tensor:
    """At each lag, over all the chains. Differences between their means count as correlation."""
    length, means = draws.shape[-1], draws.mean(-1, keepdim=True)
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = torch.fft.rfft(draws - means, padded)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
    covariances = torch.fft.irfft(power, padded)[:, :length] / length
    within, overall = covariances[:, :1] * length / (length - 1), covariances[:, :1] + means.var(1)
    correlations = 1 - (within - covariances) / overall
    correlations[:, 0] = 1
    return correlations
