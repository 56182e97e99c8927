"""Whether a ladder has mixed, and whether its top has forgotten the start."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import positive
from torch_srnl.kernels.tempering import FROM_THE_START, Replicas
from torch_srnl.tuning.mixing import autocorrelation_time

_MOST_WATCHED = 32
"""The most coordinates that are followed. In a larger target they are evenly spaced."""


class LadderWatch:
    """Follows some coordinates over the steps of one round."""

    def __init__(self) -> None:
        self._tops: list[Tensor] = []
        self._sums: list[Tensor] = []
        self._is_fresh: list[np.ndarray] = []
        self._losses: list[np.ndarray] = []

    def add(self, state: Replicas) -> None:
        stride = math.ceil(state.position.shape[1] / _MOST_WATCHED)
        x = host_float64(state.position[:, ::stride]).unflatten(0, state.headings.shape)
        if not self._tops:
            self._centre = x.flatten(0, 1).median(0).values
            self._scale = positive((x - self._centre).flatten(0, 1).abs().median(0).values)
        self._tops.append(x[-1].clone())
        self._sums.append(((x - self._centre) / self._scale).atan().sum(0))
        self._is_fresh.append(state.headings[-1] != FROM_THE_START)
        self._losses.append(state.losses[-1])

    def mixing_time(self) -> float:
        """The longest autocorrelation time of the top rung, and of sums over all the rungs.

        Swaps alone make one rung look well mixed, as they bring it other states. They leave a sum
        as it is, so that shows how fast the states themselves change.
        """
        return max(map(autocorrelation_time, (self._tops, self._sums)))

    def memory_of_start(self) -> float:
        """In sds: the most by which the states that have never been at the prior shift a mean."""
        values = np.column_stack([torch.cat(self._tops).numpy(), np.concatenate(self._losses)])
        is_fresh, sds = np.concatenate(self._is_fresh), values.std(0)
        if not is_fresh.any():
            return math.inf
        shifts = np.abs(values.mean(0) - values[is_fresh].mean(0))
        return float((shifts[sds > 0] / sds[sds > 0]).max(initial=0.0))
