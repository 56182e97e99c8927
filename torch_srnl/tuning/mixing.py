"""How well the chains of a rehearsal mixed, and whether they agree."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.posterior.diagnostics import diagnose
from torch_srnl.tuning.record import Trace
from torch_srnl.tuning.target import Target

_LARGEST_RHAT = 1.3
"""A rehearsal is short, so it is held to less than a finished run."""

_CLOSING = 0.7
"""A run three times as long leaves a third of ``R-hat^2 - 1``, if it is heading for none."""

_OUTLYING = 8.0
"""In sds of one chain, from the others. R-hat hardly notices one stray chain among many."""

_TIMES_NEEDED, _LEAST_ESS = 8, 40
"""A measured autocorrelation time is good to a factor of 2 if the chains span this many of it,
and hold this many effective samples."""

_MOST_ELEMENTS, _MOST_CHAINS = 32, 64


class Mixing(NamedTuple):
    """Of the worst parameter. The autocorrelation time is in steps, and NaN if it is not known."""

    r_hat: float
    autocorrelation_time: float
    has_stray_chain: bool

    @property
    def is_complete(self) -> bool:
        """Whether a longer run would tell no more."""
        known = not math.isnan(self.autocorrelation_time)
        return known and self.r_hat <= _LARGEST_RHAT and not self.has_stray_chain

    def disagrees(self, shorter: Mixing | None) -> bool:
        """Chains that are only slow come closer in a longer run, unlike those in other modes."""
        excess = self.r_hat**2 - 1
        closing = shorter is not None and excess < _CLOSING * (shorter.r_hat**2 - 1)
        return self.has_stray_chain or (self.r_hat > _LARGEST_RHAT and not closing)


def measure_mixing(target: Target, trace: Trace) -> Mixing:
    u = trace.positions[:_MOST_CHAINS]
    x = host_float64(target.to_parameters(u.flatten(0, 1)).view(u.shape))
    x = x[..., x.std((0, 1)) > 0]
    if not x.numel():
        return Mixing(1.0, math.nan, False)
    roughness = x.diff(dim=1).var((0, 1)) / x.var((0, 1))
    draws = x[..., roughness.argsort()[:_MOST_ELEMENTS]].numpy()  # the slowest ones
    ess = min(np.nanmin(diagnose(draws, "ess", method)) for method in ("bulk", "tail"))
    time = float(x.shape[0] * x.shape[1] / ess)
    known = x.shape[1] >= _TIMES_NEEDED * time and ess >= _LEAST_ESS
    time = time * trace.thin if known else math.nan
    return Mixing(_r_hat(trace.positions), time, bool(strays(trace.positions, _OUTLYING).any()))


def _r_hat(draws: Tensor) -> float:
    """Gelman and Rubin's first form. The one on ranks saturates, and so would hide progress."""
    between, within = draws.mean(1).var(0, correction=0), draws.var(1).mean(0)
    return math.sqrt(1 + float((between / within).nan_to_num(0.0).max()))


def strays(draws: Tensor, sds_away: float) -> Tensor:
    """Flags for the chains that lie this far from most others, in the sds of one chain."""
    means, sds = draws.mean(1), draws.std(1)
    distances = (means - means.median(0).values).abs()
    return (distances > sds_away * torch.maximum(sds.median(0).values, sds)).any(-1)
