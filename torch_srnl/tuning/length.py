"""The number of leapfrog steps that gives the most effective samples for each gradient.

Like the ChEES criterion (Hoffman, Radul and Sountsov, 2021) it looks at how far a trajectory moves
the squares as well as the coordinates. Each point of a long trajectory stands for a shorter one, so
one window tries all lengths at once.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.precision import host_array, host_float64
from torch_srnl.kernels.hamiltonian import LENGTH_JITTER, Trajectory

_MOST_COORDINATES = 256
"""The most coordinates that are followed. In a larger target they are evenly spaced."""

_RESOLUTION = 1.1
"""The ratio of neighbouring candidates for the length."""

_AS_GOOD = 0.95
"""The longest candidate with this share of the best is taken: slow tails hide from one jump."""


class JumpDistances:
    """Gathers the expected squared jumps after each number of steps."""

    def __init__(self, start: Tensor) -> None:
        self._stride = -(-start.shape[1] // _MOST_COORDINATES)
        self._origin = host_float64(start[:, :: self._stride]).mean(0).numpy()
        self._starts: list[np.ndarray] = []
        self._sums: list[np.ndarray] = []

    def add(self, trajectory: Trajectory) -> None:
        """Call this after each leapfrog step."""
        if trajectory.steps == 1:
            self._starts.append(self._picked(trajectory.launch.start.position))
        before, after = self._starts[-1], self._picked(trajectory.end.position)
        with np.errstate(all="ignore"):
            jump, middle = np.square(after - before) * trajectory.acceptance, after + before
            # The jump of a square about any centre follows from these three.
            sums = np.array([jump, jump * middle, jump * np.square(middle)]).sum(1)
        if trajectory.steps > len(self._sums):
            self._sums.append(np.zeros_like(sums))
        self._sums[trajectory.steps - 1] += sums

    def longest_length(self) -> float:
        """The longest mean length that the trajectories have covered."""
        return float(self._candidates()[-1])

    def best_length(self) -> float:
        """The mean length at which the worst coordinate or square mixes best for each gradient."""
        starts = torch.from_numpy(np.concatenate(self._starts))
        centre, lengths = starts.mean(0), self._candidates()
        plain, first, second = torch.from_numpy(np.stack(self._sums, 1)) / len(starts)
        jumps = torch.cat([plain, second - 4 * centre * first + 4 * centre**2 * plain], -1)
        variances = torch.cat([starts - centre, (starts - centre).square()], -1).var(
            0, correction=0
        )
        if not variances.any():
            return 1.0
        weights = torch.stack([_step_counts(float(length), len(jumps)) for length in lengths])
        correlations = (
            (1 - weights @ jumps / (2 * variances))[:, variances > 0].amax(-1).clamp(0, 1)
        )
        efficiencies = (1 - correlations) / (1 + correlations) / lengths
        return float(lengths[efficiencies >= _AS_GOOD * efficiencies.max()][-1])

    def _candidates(self) -> Tensor:
        lengths = _RESOLUTION ** torch.arange(100, dtype=torch.float64, device="cpu")
        return lengths[lengths <= max(len(self._sums) / (1 + LENGTH_JITTER), 1)]

    def _picked(self, position: Tensor) -> np.ndarray:
        picked = position if self._stride == 1 else position[:, :: self._stride]
        return host_array(picked) - self._origin


def _step_counts(length: float, most: int) -> Tensor:
    """The probability of each number of steps from 1 on, for a mean length."""
    jitters = torch.linspace(
        -LENGTH_JITTER, LENGTH_JITTER, 4 * most, dtype=torch.float64, device="cpu"
    )
    counts = torch.arange(1, most + 1, device="cpu")
    lengths = (length * (1 + jitters)).clamp(1, most).unsqueeze(-1)
    return (1 - (lengths - counts).abs()).clamp_min(0).mean(0)
