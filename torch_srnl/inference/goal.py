"""The goal of `sample`: enough effective draws, from chains that agree."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch_srnl.posterior import Samples
from torch_srnl.posterior.checked import Convergence, convergence_of

_FIRST_LOOK = 100
"""The draws of each chain at the first check. Even independent draws need about so many for an
R-hat of 1.01."""

_MARGIN = 1.1
"""A run aims this much beyond what seems needed, so that the next look is likely the last."""

_LEAST_GROWTH = 1.2
"""The least factor by which the draws grow between looks, since each look reads them all."""

_MOST_GROWTH = 4.0
"""The largest such factor, since a short run gives a poor forecast."""


@dataclass
class ConvergenceGoal:
    """A `Goal` for the ESS and R-hat, which plans each look at the draws from the last.

    It assumes that twice the draws double the ESS, and halve ``R-hat^2 - 1``.
    """

    ess: float
    r_hat: float
    max_draws: int
    _last: tuple[int, Convergence] | None = None

    @property
    def first(self) -> int:
        return min(_FIRST_LOOK, self.max_draws)

    def wanted(self, samples: Samples) -> int:
        if self.is_met(samples):
            return samples.draws
        needed = self._needed(samples)
        growth = max(_MARGIN * needed, _LEAST_GROWTH) if needed < _MOST_GROWTH else _MOST_GROWTH
        return min(math.ceil(growth * samples.draws), self.max_draws)

    def is_met(self, samples: Samples) -> bool:
        return not self._faults(samples)

    def measure(self, samples: Samples) -> Convergence:
        """The worst ESS and R-hat, which are cached until there are more draws."""
        if self._last is None or self._last[0] != samples.draws:
            self._last = samples.draws, convergence_of(samples)
        return self._last[1]

    def shortfall(self, samples: Samples) -> str:
        """For a message: how the draws miss the goal."""
        return ", and ".join(self._faults(samples))

    def _needed(self, samples: Samples) -> float:
        """The factor on the draws that would meet the goal."""
        found = self.measure(samples)
        return max(self.ess / found.ess, (found.r_hat**2 - 1) / (self.r_hat**2 - 1))

    def _faults(self, samples: Samples) -> list[str]:
        found = self.measure(samples)
        if math.isnan(found.ess + found.r_hat):
            return ["they are too few to judge, or do not vary"]
        faults = []
        if not found.r_hat <= self.r_hat:
            faults.append(f"{found.most_apart} has R-hat {found.r_hat:.3f} (above {self.r_hat:g})")
        if found.ess < self.ess:
            faults.append(f"{found.slowest} has an ESS of {found.ess:.0f} (below {self.ess:g})")
        return faults
