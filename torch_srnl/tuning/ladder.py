"""The settings of a ladder, and where its rungs go so that all swaps are rejected equally often."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import erfinv
from torch import Tensor

from torch_srnl.backends import fastest_hamiltonian
from torch_srnl.kernels.rungs import RungHamiltonian
from torch_srnl.kernels.tempering import Tempering, swap_chances
from torch_srnl.target import Target
from torch_srnl.tuning.settings import Slot, scaled, settings_of

_BARRIER_OF_A_GAP = 0.45
"""The barrier between neighbouring rungs that is aimed at. It rejects 43% of the swaps. A half is
best if each state is drawn afresh (Syed et al., 2022)."""

_MOST_REJECTED = 0.995
"""The highest rate of rejected swaps that a short round can measure."""

FEWEST_RUNGS = 8
"""The fewest rungs. They cost little more than two, and leave room for a mode not yet met."""

_MOST_RUNGS = 128
"""The most rungs, however high the barrier."""

_MOST_GROWTH = 1.5
"""The most by which one fit multiplies the rungs, as states still on their way inflate a barrier.
"""

_FIRST_RATIO = 3.0
"""The ratio of neighbouring betas in the first ladder."""

_LEAST_BETA = 1e-30
"""The least positive beta, which float32 can still hold."""

_TRAJECTORY_TIME = 2.0
"""The duration of a trajectory in the metric's units, which is about a quarter of a Gaussian's
period. The metric's variances are half of that Gaussian's."""

_LEAPFROG_STEPS = (2.0, 32.0)
"""The fewest and the most leapfrog steps in a trajectory. Swaps cost nothing, so many short
trajectories beat a few long ones."""

_SLOW_SHARE = 0.25
"""This share of the rungs may have a step too short for that time."""


class Ladder(NamedTuple):
    """Each rung's law, metric and steps, from the prior up.

    Attributes:
        metrics: for each part, a covariance for each rung, ``(rungs, size)`` if they are diagonal.
        steps: ``(rungs, 2)``: the logarithms of the long step, and of the short one's share of it.
    """

    betas: np.ndarray
    metrics: Sequence[Tensor]
    steps: np.ndarray

    @property
    def leapfrog_steps(self) -> float:
        step = math.exp(np.quantile(self.steps[:, 0], _SLOW_SHARE))
        return float(np.clip(_TRAJECTORY_TIME / step, *_LEAPFROG_STEPS))

    def scales(self, steps: np.ndarray) -> np.ndarray:
        """The `Tempering.scales` that give this ladder's kernel other steps."""
        return np.exp(steps[:, :1] - self.steps[:, :1] + steps[:, 1:] * [0.0, 0.5, 1.0])

    def kernel(self, target: Target, slots: Sequence[Slot]) -> Tempering:
        """The tempering kernel with these rungs' metrics and steps."""
        rungs, groups, length = [], [slot.group for slot in slots], self.leapfrog_steps
        for log_step, *covariances in zip(self.steps[:, 0], *self.metrics, strict=True):
            settings = scaled(settings_of(covariances, groups), math.exp(2 * log_step) / 2)
            triples = zip(slots, target.parts, settings, strict=True)
            integrators = [slot.with_setting(part, setting) for slot, part, setting in triples]
            rungs.append(fastest_hamiltonian(target.segments, integrators, length))
        return Tempering(RungHamiltonian.of(rungs), self.betas, self.scales(self.steps))

    def at(self, betas: np.ndarray) -> Ladder:
        """The ladder at other betas. Precisions are interpolated linearly, as for a Gaussian."""
        places = np.interp(betas, self.betas, np.arange(len(self.betas)))
        below = np.minimum(places.astype(int), len(self.betas) - 2)
        shares = (places - below)[:, None]
        steps = (1 - shares) * self.steps[below] + shares * self.steps[below + 1]
        lower, weights = torch.from_numpy(below), torch.from_numpy(shares)
        metrics = []
        for covariances in self.metrics:
            precisions = _inverse(covariances)
            own = weights.view(-1, *[1] * (covariances.ndim - 1))
            metrics.append(_inverse((1 - own) * precisions[lower] + own * precisions[lower + 1]))
        return Ladder(betas, metrics, steps)


def first_betas(losses: np.ndarray) -> np.ndarray:
    """A first geometric ladder, from the losses ``(scan, rung, ladder)`` at its two ends.

    A loss is minus the log likelihood.
    """
    at_prior = losses[:, 0][np.isfinite(losses[:, 0])]
    spread = np.median(at_prior) - losses.min() if at_prior.size else 0.0
    spread = np.clip(spread, _FIRST_RATIO, 1 / _LEAST_BETA)
    return np.append(
        0.0, np.geomspace(1 / spread, 1, math.ceil(math.log(spread, _FIRST_RATIO)) + 1)
    )


def barriers(betas: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Each gap's share of the communication barrier, from losses ``(scan, rung, ladder)``.

    That is its rate of rejections, if the rate is small. A large one is corrected as it would be
    for Gaussian losses. States with no likelihood are left out, as no rung could help them up.
    """
    losses = losses.swapaxes(0, 1).reshape(len(betas), -1)
    counts = np.isfinite(losses[:-1])
    rejections = ((1 - swap_chances(betas, losses)) * counts).sum(1) / counts.sum(1).clip(1)
    return 2 / math.sqrt(math.pi) * erfinv(rejections.clip(0, _MOST_REJECTED))


def even_betas(betas: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """As many betas as these `barriers` call for, placed so that all gaps have the same barrier."""
    heights = np.append(0.0, np.cumsum(gaps + np.finfo(np.float32).eps))
    wanted = math.ceil(heights[-1] / _BARRIER_OF_A_GAP) + 1
    count = max(min(wanted, math.ceil(_MOST_GROWTH * len(betas)), _MOST_RUNGS), FEWEST_RUNGS)
    levels = np.linspace(0, heights[-1], count)[1:]
    placed = np.exp(np.interp(levels, heights[1:], np.log(betas[1:])))
    # Beta is linear in the barrier across a low first gap. A high one spans orders of magnitude.
    placed *= np.minimum(levels / heights[1], 1.0) ** max(2 * gaps[0], 1.0)
    return np.unique([0.0, *placed[:-1].clip(_LEAST_BETA), 1.0])


def _inverse(matrices: Tensor) -> Tensor:
    if matrices.ndim == 2:
        return matrices.reciprocal()
    inverses = torch.cholesky_inverse(torch.linalg.cholesky(matrices))
    return (inverses + inverses.mT) / 2
