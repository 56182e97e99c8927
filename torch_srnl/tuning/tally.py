"""Running sums over a ladder's steps, from which the evidence and the ladder's health follow."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from torch_srnl.kernels.tempering import SHORT, Scan, swap_chances

_BATCHES = 32
"""The sums are kept for up to so many stretches of the run. They double in length when it fills."""

_UNITS = 32
"""The standard error rests on so many sums if it can. With fewer ladders than that, each is cut
into stretches."""

_FEWEST_UNITS = 8
"""With fewer sums there is no standard error yet."""

_TRIPS_A_STRETCH = 8
"""Stretches with so many round trips are nearly independent."""


class Estimate(NamedTuple):
    """A Monte Carlo estimate with its standard error."""

    value: float
    standard_error: float


@dataclass
class Tally:
    """The running sums of a tempered run.

    The evidence is the product of the ratios of neighbouring rungs' normalising constants.

    Each ratio is Bennett's (1976) bridge between the two rungs' draws. Any offset gives a
    consistent estimate, and one near minus the logarithm of the ratio gives the best.

    Attributes:
        bridges: ``(batch, side, gap, ladder)``: sums over the lower and the upper rung's draws.
        rejections: for each gap, the sum of the chances that a swap is rejected.
        acceptances: for each rung, the sum of the chances that a trajectory is accepted.
        short_moves: for each rung, the trajectories with the short step.
        divergences: those of them that diverged.
    """

    betas: np.ndarray
    offsets: np.ndarray
    bridges: np.ndarray
    rejections: np.ndarray
    acceptances: np.ndarray
    short_moves: np.ndarray
    divergences: np.ndarray
    scans: int = 0
    round_trips: int = 0
    batch_length: int = 1

    @classmethod
    def after(cls, betas: np.ndarray, losses: np.ndarray) -> Tally:
        """An empty tally, whose offsets suit these earlier losses ``(scan, rung, ladder)``."""
        typical = np.ma.median(np.ma.masked_invalid(losses.swapaxes(0, 1)), (1, 2))
        typical = typical.filled(typical[1:].max())
        offsets = np.diff(betas) * (typical[:-1] + typical[1:]) / 2
        bridges = np.zeros((_BATCHES, 2, len(offsets), losses.shape[-1]))
        return cls(betas, offsets, bridges, np.zeros(len(offsets)), *np.zeros((3, len(betas))))

    @property
    def moves(self) -> int:
        """The number of moves that each rung has made, over all the ladders."""
        return self.scans * self.bridges.shape[-1]

    def add(self, losses: np.ndarray, scan: Scan) -> None:
        if self.scans == _BATCHES * self.batch_length:
            merged = self.bridges[::2] + self.bridges[1::2]
            self.bridges = np.concatenate([merged, np.zeros_like(merged)])
            self.batch_length *= 2
        gaps, offsets = np.diff(self.betas)[:, None], self.offsets[:, None]
        sides = [offsets - gaps * losses[:-1], gaps * losses[1:] - offsets]
        self.bridges[self.scans // self.batch_length] += expit(sides)
        test, is_short = scan.moves.test, scan.levels == SHORT
        assert test is not None
        self.rejections += (1 - swap_chances(self.betas, losses)).sum(1)
        self.acceptances += test.acceptance.reshape(losses.shape).sum(1)
        self.short_moves += is_short.sum(1)
        self.divergences += (is_short & test.is_divergent.reshape(losses.shape)).sum(1)
        self.scans, self.round_trips = self.scans + 1, self.round_trips + scan.round_trips

    def log_evidence(self) -> Estimate:
        """The log evidence. Its standard error comes from the spread of independent ladders."""
        used, ladders = math.ceil(self.scans / self.batch_length), self.bridges.shape[-1]
        totals = self.bridges.sum((0, 3))
        if not totals.all():
            return Estimate(math.nan, math.inf)
        value = (np.log(totals[0] / totals[1]) - self.offsets).sum()
        lower, upper = (self.bridges[:used] / totals[..., None]).sum(2).swapaxes(0, 1)
        most = max(self.round_trips // (_TRIPS_A_STRETCH * ladders), 1)
        stretches = np.array_split(lower - upper, min(math.ceil(_UNITS / ladders), most, used))
        shares = np.array([each.sum(0) for each in stretches])
        variance = shares.size * shares.var(ddof=1) if shares.size >= _FEWEST_UNITS else math.inf
        return Estimate(float(value), math.sqrt(variance))
