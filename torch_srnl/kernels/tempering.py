"""Non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022).

Rung k of a ladder has the law ``prior * likelihood^beta[k]`` on the set, from 0 up to 1. A step
offers swaps to the even pairs of rungs, and the next step to the odd pairs. A state whose swap is
accepted is therefore offered another in the same direction, and travels until one is rejected.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_srnl.kernels.base import Info, State
from torch_srnl.kernels.hamiltonian import Hamiltonian, uniforms
from torch_srnl.noise import Noise
from torch_srnl.target import Evaluation
from torch_srnl.target.redraw import redrawn
from torch_srnl.target.tempered import TemperedTarget, Terms

# A state's heading along its ladder.
FROM_THE_START = 0  # it has not been at the prior yet
RISING = 1  # it has been at the prior, and not at the top since
FALLING = 2  # it has been at the prior, and then at the top

# How a state moves in one step. The first three are columns of `Tempering.scales`.
LONG = 0  # by a trajectory with its rung's longest step size
MIDDLE = 1  # by one with the middle step size
SHORT = 2  # by one with the shortest
REDRAWN = 3  # by an exact draw in place of a trajectory, at the prior only

_REDRAWN_SHARE = 0.25
"""The share of the prior's states that are offered an exact draw in a step. The others move by
trajectories, since a draw may hardly ever land in a small set."""

_SEEDS = 2**53
"""The number of seeds that a uniform draw in float64 can stand for."""

_SHARES_UP_TO = (0.6, 0.8)
"""The shares of the trajectories that take the long step, and the long or the middle one. A rung's
modes may differ in width, and no one step size would move them all."""


class Replicas(NamedTuple):
    """The states of independent ladders. The batch holds them rung by rung, from the prior up."""

    position: Tensor
    terms: Terms

    headings: np.ndarray
    """``(rungs, ladders)``: `FROM_THE_START`, `RISING` or `FALLING`, to count round trips by."""

    parity: int = 0
    """Whether the next swaps are those of the odd pairs."""

    @property
    def losses(self) -> np.ndarray:
        """Minus the log likelihood, ``(rungs, ladders)``."""
        return self.terms.losses.reshape(self.headings.shape)

    def take(self, rungs: np.ndarray) -> Replicas:
        """Rearrange each ladder's states. ``rungs``, ``(rungs, ladders)``, names their sources."""
        rows = rungs * rungs.shape[1] + np.arange(rungs.shape[1])
        index = torch.from_numpy(rows.ravel())
        position = self.position[index.to(self.position.device)]
        return Replicas(position, self.terms.take(index), self.headings.take(rows), self.parity)


class Scan(NamedTuple):
    """What happened in one step. The arrays are ``(rungs, ladders)``."""

    start: State
    """Where the trajectories began, after the swaps and the exact draws."""

    moves: Info
    """How the trajectories went."""

    levels: np.ndarray
    """How each state moved: `LONG`, `MIDDLE`, `SHORT` or `REDRAWN`."""

    round_trips: int


def swap_chances(betas: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """The probability of accepting a swap, for each pair of neighbouring rungs and each ladder."""
    with np.errstate(invalid="ignore", over="ignore"):
        log_ratios = np.diff(betas)[:, None] * np.diff(losses, axis=0)
    return np.exp(np.fmin(log_ratios, 0.0))


@dataclass(frozen=True)
class Tempering:
    """Swaps neighbours, and then moves every state by the exact kernel for its rung's law.

    Attributes:
        scales: ``(rungs, 3)``: the factors on each rung's step, from `LONG` to `SHORT`.
    """

    inner: Hamiltonian
    betas: np.ndarray
    scales: np.ndarray

    def step(self, state: Replicas, target: TemperedTarget, noise: Noise) -> tuple[Replicas, Scan]:
        state, round_trips = self._swap(state, noise.branch("swap"))
        shape = state.headings.shape
        levels = np.searchsorted(_SHARES_UP_TO, uniforms(noise.branch("level"), math.prod(shape)))
        levels = levels.reshape(shape)
        scales = np.take_along_axis(self.scales, levels, 1)
        position = _redraw(state.position, levels, target, noise.branch("redraw"))
        rests = (levels == REDRAWN).reshape(-1, 1)
        betas, proposed = self.betas.repeat(shape[1]), state.terms
        at_start = state.terms.tempered(betas)

        def tempered(u: Tensor) -> Evaluation:
            """A redrawn state rests, and only takes its new terms from the others' gradients."""
            nonlocal proposed  # the last point that is evaluated is the proposal
            found = (proposed := target(u)).tempered(betas)
            return at_start.where(torch.from_numpy(rests), found) if rests.any() else found

        start = State(position, evaluation=at_start)
        end, info = self.inner.step(start, tempered, noise, scales.reshape(-1, 1) * ~rests)
        assert info.test is not None
        assert proposed.prior.energy is not None
        has_moved = torch.from_numpy(info.test.is_accepted) & proposed.prior.energy.isfinite()
        position = end.position.where(has_moved.to(position.device), state.position)
        state = state._replace(position=position, terms=proposed.where(has_moved, state.terms))
        return state, Scan(start, info, levels, round_trips)

    def _swap(self, state: Replicas, noise: Noise) -> tuple[Replicas, int]:
        """Offer swaps to every other pair of rungs, and count the completed round trips."""
        chances = swap_chances(self.betas, state.losses)
        is_accepted = uniforms(noise, chances.size).reshape(chances.shape) < chances
        is_accepted[1 - state.parity :: 2] = False
        sources = np.indices(state.headings.shape)[0]
        sources[:-1] += is_accepted
        sources[1:] -= is_accepted
        state = state.take(sources)
        at_prior, at_top = state.headings[0], state.headings[-1]
        round_trips = int((at_prior == FALLING).sum())
        at_prior[:] = RISING
        at_top[at_top == RISING] = FALLING
        return state._replace(parity=1 - state.parity), round_trips


def _redraw(position: Tensor, levels: np.ndarray, target: TemperedTarget, noise: Noise) -> Tensor:
    """Offer exact draws to some of the prior's states, and mark those in ``levels``.

    A trajectory would cross neither the gaps between a prior's modes nor its heavy tails.
    """
    if target.prior_draws is None:
        return position
    seed, *coins = uniforms(noise, 1 + levels.shape[1])[:, 0]
    chosen = np.flatnonzero(np.less(coins, _REDRAWN_SHARE))
    if not len(chosen):
        return position
    levels[0, chosen], rows = REDRAWN, torch.from_numpy(chosen).to(position.device)
    draws = target.prior_draws(len(chosen), int(seed * _SEEDS))
    return position.index_copy(0, rows, redrawn(target.whole, position[rows], draws))
