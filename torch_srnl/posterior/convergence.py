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
from functools import lru_cache, wraps

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64

_FEWEST_DRAWS = 4
"""The fewest draws in a chain, since each of its halves needs two for a variance."""

_TAIL = 0.05
"""The tail ESS is the lesser of those of this quantile and of its mirror image."""

_RANK_OFFSET = 3 / 8
"""Blom's offset, in the map from ranks to normal scores."""

_NUMBERS_AT_ONCE = 1 << 20
"""Elements are taken in groups with about this many draws in all, which bounds the memory."""


def _for_each_element(diagnostic: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Give a diagnostic the module's interface. It is itself written for draws shaped
    ``(element, chain, draw)``, in float64 on the CPU."""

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
    """Split each chain into two. The middle draw of an odd number is left out."""
    half = draws.shape[-1] // 2
    return torch.cat([draws[..., :half], draws[..., -half:]], 1)


def _quantile(draws: Tensor, share: float) -> Tensor:
    return torch.from_numpy(np.quantile(draws.numpy(), share, axis=(1, 2), keepdims=True))


def _normal_scores(draws: Tensor) -> Tensor:
    """Replace each draw by the normal quantile of its rank among all chains.

    Tied draws, such as a rejection leaves, share their average rank.
    """
    pooled = draws.flatten(1).numpy()  # NumPy sorts several times as quickly as torch
    count, order = pooled.shape[1], pooled.argsort(-1)
    ordered, is_new = np.take_along_axis(pooled, order, -1), np.ones(pooled.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=is_new[:, 1:])
    firsts = np.flatnonzero(is_new)
    ties = np.diff(firsts, append=is_new.size)
    scores = np.empty_like(pooled)
    of_runs = _scores_of_ranks(count)[2 * (firsts % count) + ties - 1]
    np.put_along_axis(scores, order, of_runs.repeat(ties).reshape(pooled.shape), -1)
    return torch.from_numpy(scores).view_as(draws)


@lru_cache(maxsize=1)
def _scores_of_ranks(count: int) -> np.ndarray:
    """The normal scores of the ranks 1, 1.5, 2 and so on, among so many draws."""
    ranks = torch.linspace(1, count, 2 * count - 1, dtype=torch.float64, device="cpu")
    return torch.special.ndtri((ranks - _RANK_OFFSET) / (count + 1 - 2 * _RANK_OFFSET)).numpy()


def _scale_reduction(draws: Tensor) -> Tensor:
    """Gelman and Rubin's potential scale reduction factor."""
    length, means = draws.shape[-1], draws.mean(-1)
    within = (draws - means.unsqueeze(-1)).square().sum(-1).mean(-1) / (length - 1)
    return (means.var(-1) / within + (length - 1) / length).sqrt()


def _effective_size(draws: Tensor) -> Tensor:
    """The ESS, by Geyer's initial monotone sequence. That of a constant is its number of draws."""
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
    """The autocorrelation at each lag. Differences between the chains' means add to it."""
    length, means = draws.shape[-1], draws.mean(-1, keepdim=True)
    padded = 1 << (2 * length - 1).bit_length()
    power = torch.view_as_real(torch.fft.rfft(draws - means, padded)).square_().mean(1).sum(-1)
    covariances = torch.fft.irfft(power, padded)[:, :length] / length
    within, overall = covariances[:, :1] * length / (length - 1), covariances[:, :1] + means.var(1)
    correlations = 1 - (within - covariances) / overall
    correlations[:, 0] = 1
    return correlations
