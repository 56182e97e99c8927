"""Telling a divergent step from a sound one, with no loss and no second gradient."""

from __future__ import annotations

import math

from torch import Tensor

from torch_srnl.core.tensors import Constant, on_host

SLACK = 10.0
"""A sound step's energy is about a tenth of the dimension. Divergence needs the dimension itself,
and this much more."""

_SURGE = 25.0
"""It also needs this multiple of the chain's usual energy: a force five times the usual one."""

_WILD_SURGE = 1e3
"""A drift thirty times the usual one, and some twenty noise lengths or more."""

_MEMORY = 10
"""The usual energy is a geometric mean over about this many steps."""

_EVERY = 64
"""A step is looked at if it may have diverged, and otherwise one in this many."""

TOLERATED_DIVERGENCES = 2e-4
"""As a share of the moves. A sound run on a skewed law has one now and then, and recovers at once.
A wild one throws the chain far off, and is never tolerated."""

_BY_CHANCE = 2
"""The divergences that are tolerated beyond that share, so that a short run is not blamed."""


TOLERATED_REJECTIONS = 1e-3
"""The same share for the exact sampler, which rejects a divergent trajectory."""


def are_too_many(divergences: int, moves: int, tolerated: float = TOLERATED_DIVERGENCES) -> bool:
    return divergences > tolerated * moves + _BY_CHANCE


class DivergenceTest:
    """A step diverges if its force is far too large for it, and far above the chain's usual one.

    The second condition spares a distant start, a wall that holds a steady force back, and the
    noise of minibatches, none of which comes suddenly.
    """

    def __init__(self, size: int | Tensor) -> None:
        """Vectors of several sizes, ``(B, 1)``, have their energies scaled to the smallest's."""
        self._floor, self._unseen = SLACK + (size if isinstance(size, int) else int(size.min())), 0
        self._factors = None if isinstance(size, int) else Constant(self._floor / (SLACK + size))
        self._log_usual: Tensor | None = None
        self.was_wild = False

    def is_due(self, largest_energy: float) -> bool:
        """Whether `flags` needs to see a step. If not, it is noted as a calm one."""
        if largest_energy > self._floor or self._unseen >= _EVERY or self._log_usual is None:
            return True
        self._unseen += 1
        return False

    def flags(self, energy: Tensor, energy_per_force: float) -> Tensor:
        """Which of the vectors' `Info.force_energy` are divergent.

        Args:
            energy_per_force: ``lr / T``, so that a scheduler's changes are no surge.
        """
        if self._factors is not None:
            energy = energy * self._factors.like(energy)
        level = (
            energy.nan_to_num(0.0, 0.0).clamp_min(self._floor / _SURGE) / energy_per_force
        ).log()
        usual = level if self._log_usual is None else self._log_usual.to(level)
        if self._unseen >= _MEMORY:
            usual = usual.clamp_max(math.log(self._floor / energy_per_force))
        self._log_usual = usual.lerp(level, 0.5 if self._unseen >= _EVERY else 1 / _MEMORY)
        self._unseen = 0
        surge = (level - usual).where(energy > self._floor, 0.0)
        self.was_wild = on_host(surge) and bool((surge > math.log(_WILD_SURGE)).any())
        return surge > math.log(_SURGE)

    def count(self, energy: Tensor, energy_per_force: float) -> int | Tensor:
        """The number of `flags`. It stays on the device that the energies are on."""
        total = self.flags(energy, energy_per_force).sum()
        return int(total) if on_host(total) else total
