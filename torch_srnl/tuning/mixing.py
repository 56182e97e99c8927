"""How well the chains of a window mixed, and whether they agree."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import positive
from torch_srnl.kernels.divergence import SLACK
from torch_srnl.tuning.window import Draws

_LARGEST_RHAT = 1.3
"""The largest R-hat of chains that agree. A window is short, so this is laxer than a run's."""

_OUTLYING = 8.0
"""A chain strays if it is so many sds from the others. R-hat hardly notices one among many."""

_STEADY = 0.9
"""A gradient is steady if it has one sign in this share of the draws. In a mode that is a half."""

_WATCHED = 8
"""The number of columns whose autocorrelation is measured. They are the slowest ones so far."""

_MOST_CHAINS = 64
"""The most chains in which it is measured."""

_TAIL = 0.05
"""The share of the draws in each tail whose mixing counts, as in the tail ESS."""


class Agreement(NamedTuple):
    """How well the chains agree, in each column of a window's draws."""

    disagreement: Tensor
    """The variance between half chains, over the most that R-hat and chance allow."""

    is_stray: Tensor
    """Whether one chain lies far from the others."""

    is_in_a_tail: Tensor
    """For each chain too: whether it strays with a gradient that points steadily back."""

    is_travelling: Tensor
    """Whether the chains went on losing energy along it."""

    slowness: Tensor
    """The autocorrelation time in draws, were it the same at all lags."""

    @property
    def is_apart(self) -> Tensor:
        return (self.disagreement > 1) | self.is_stray

    def slowest(self) -> Tensor:
        """The indices of the columns that mix worst."""
        rank = self.slowness * (1 + self.disagreement)
        return rank.topk(min(_WATCHED, len(rank))).indices


def compare_chains(draws: Draws) -> Agreement:
    """Split R-hat in Gelman and Rubin's first form. The one on ranks would hide progress."""
    x = draws.positions
    means, variances = x.mean(2), x.var(2)
    within = positive(variances.mean((0, 1)))
    slowness = (4 * within / x.diff(dim=2).square().mean((0, 1, 2))).nan_to_num(0.0, 0.0)
    # The largest of so many chi-squared draws, by the bound of Laurent and Massart (2000).
    ratio = math.log(20 * x.shape[-1]) / (2 * x.shape[1] - 1)
    by_chance = (1 + 2 * math.sqrt(ratio) + 2 * ratio) * slowness / x.shape[2]
    allowed = by_chance.clamp_min(_LARGEST_RHAT**2 - 1)
    offsets = means[1] - means[1].median(0).values
    strays = offsets.square() > _OUTLYING**2 * variances[1].maximum(within) * allowed.clamp_min(1)
    is_pulled_back = (draws.gradients[1] * offsets[:, None] > 0).double().mean(1) > _STEADY
    # The falls along correlated columns may be large and yet cancel.
    falls = (draws.gradients.mean((0, 2)) * (x[0, :, 0] - x[1, :, -1])).mean(0)
    return Agreement(
        means.flatten(0, 1).var(0) / within / allowed,
        strays.any(0),
        strays & is_pulled_back,
        falls.minimum(falls.sum()) > 2 * SLACK,
        slowness,
    )


def autocorrelation_time(trace: list[Tensor]) -> float:
    """Steps for an effective sample of the slowest column's bulk or tails, after Geyer (1992)."""
    x = host_float64(torch.stack(trace, -1)[:_MOST_CHAINS]).transpose(0, 1)
    pooled = x.flatten(1).contiguous()
    ordered = pooled.sort().values
    below, up_to = (torch.searchsorted(ordered, pooled, right=ties) for ties in (False, True))
    below, up_to = (ranks.view(x.shape).double() / pooled.shape[1] for ranks in (below, up_to))
    scores = torch.special.ndtri((below + up_to) / 2)  # the ranks' normal scores, as in `summary`
    series = torch.cat([scores, (below < _TAIL).double(), (up_to > 1 - _TAIL).double()])
    series, steps = series - series.mean((1, 2), keepdim=True), len(trace)
    power = torch.fft.rfft(series, 2 * steps).abs().square().mean(1)
    covariances = torch.fft.irfft(power)[:, : steps - steps % 2]
    covariances = covariances / torch.arange(steps, steps % 2, -1, device="cpu")
    pairs = (covariances / covariances[:, :1]).nan_to_num(0.0).unflatten(1, (-1, 2)).sum(-1)
    return max(float((2 * pairs.cummin(1).values.clamp_min(0).sum(1) - 1).max()), 1.0)
