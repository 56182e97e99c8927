"""The number of leapfrog steps that gives the most effective samples for each gradient.

Like the ChEES criterion (Hoffman, Radul and Sountsov, 2021) it looks at how far a trajectory moves
the squares as well as the coordinates. Each point of a long trajectory stands for a shorter one, so
one window tries all lengths at once.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.kernels.hamiltonian import LENGTH_JITTER, Point, Proposal
from torch_srnl.tuning.target import Target

_MOST_COORDINATES = 256
_RESOLUTION = 1.1
"""The ratio of neighbouring candidates."""

_AS_GOOD = 0.95
"""The longest candidate with this share of the best is taken: slow tails hide from one jump."""


class Jumps:
    """Gathers the expected squared jumps after each number of steps."""

    def __init__(self, target: Target, start: Point) -> None:
        self._stride = -(-target.size // _MOST_COORDINATES)
        self._origin = self._picked(start).mean(0)
        self._starts: list[Tensor] = []
        self._sums: list[Tensor] = []

    def watch(self, start: Point, trajectory: Iterable[Proposal]) -> Iterator[Proposal]:
        before = self._picked(start) - self._origin
        self._starts.append(before)
        for number, proposal in enumerate(trajectory):
            after = self._picked(proposal.point) - self._origin
            jump, middle = (after - before).square() * proposal.acceptance, after + before
            # The jump of a square about any centre follows from these three.
            sums = torch.stack([jump, jump * middle, jump * middle.square()]).sum(1)
            if number == len(self._sums):
                self._sums.append(0 * sums)
            self._sums[number] += sums
            yield proposal

    def longest_length(self) -> float:
        """The longest mean length that the trajectories have covered."""
        return float(self._candidates()[-1])

    def best_length(self) -> float:
        starts = torch.cat(self._starts)
        centre, lengths = starts.mean(0), self._candidates()
        plain, first, second = torch.stack(self._sums, 1) / len(starts)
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

    def _picked(self, point: Point) -> Tensor:
        return host_float64(point.position[:, :: self._stride])


def _step_counts(length: float, most: int) -> Tensor:
    """The probability of each number of steps from 1 on, for a mean length."""
    jitters = torch.linspace(
        -LENGTH_JITTER, LENGTH_JITTER, 4 * most, dtype=torch.float64, device="cpu"
    )
    counts = torch.arange(1, most + 1, device="cpu")
    lengths = (length * (1 + jitters)).clamp(1, most).unsqueeze(-1)
    return (1 - (lengths - counts).abs()).clamp_min(0).mean(0)
