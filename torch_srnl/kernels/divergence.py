"""Telling a divergent step from a sound one, with no loss and no second gradient.

The measure is `Info.force_energy`, ``lr F' D F / 2 T`` for the force F. A step diverges if this
exceeds the dimension by `SLACK`, and is also `_SURGE` times the chain's usual value. A step size
that is always too large causes no such surge, so this test does not find it.
"""

from __future__ import annotations

import math

from torch import Tensor

from torch_srnl.core.tensors import Constant, on_host

SLACK = 10.0
"""A step can diverge only if its energy exceeds the dimension by this much. A sound step's energy
is about a tenth of the dimension."""

_SURGE = 25.0
"""A divergent step's energy is at least this multiple of the chain's usual one, which means five
times the usual force."""

_WILD_SURGE = 1e3
"""This multiple of the usual energy is reported at once. The drift is then thirty times the usual
one, and some twenty noise lengths or more."""

_MEMORY = 10
"""The usual energy is a geometric mean over about this many steps."""

_EVERY = 64
"""A step is looked at if it may have diverged, and otherwise one in this many."""

TOLERATED_DIVERGENCES = 2e-4
"""The share of the moves that may diverge without a warning. A sound run on a skewed law has a
divergence now and then, and recovers at once."""

_BY_CHANCE = 2
"""The divergences that are tolerated beyond that share, so that a short run is not blamed."""

TOLERATED_REJECTIONS = 1e-3
"""The share of the exact sampler's trajectories that may diverge. It rejects them."""


def are_too_many(divergences: int, moves: int, tolerated: float = TOLERATED_DIVERGENCES) -> bool:
    """Whether so many divergences among so many moves deserve a warning."""
    return divergences > tolerated * moves + _BY_CHANCE


class DivergenceTest:
    """A step diverges if its force is far too large for it, and far above the chain's usual one.

    The second condition spares a distant start, a wall that holds a steady force back, and the
    noise of minibatches, none of which comes suddenly.
    """

    def __init__(self, size: int | Tensor) -> None:
        """Take the size of the vectors, or each one's size as a tensor ``(B, 1)``.

        Where the sizes differ, the energies are rescaled so that one threshold serves them all.
        """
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
        """Flag the vectors whose step has diverged, and update their usual energies.

        Args:
            energy: each vector's `Info.force_energy`.
            energy_per_force: ``lr / T``. It is divided out, so that a scheduler causes no surge.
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
        """The number of vectors that `flags` marks. It stays on the device of the energies."""
        total = self.flags(energy, energy_per_force).sum()
        return int(total) if on_host(total) else total
