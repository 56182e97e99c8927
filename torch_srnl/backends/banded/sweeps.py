"""The skew projection on a box for a tridiagonal M, by projected under-relaxation."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.backends.band import relaxation
from torch_srnl.backends.banded.operator import Band
from torch_srnl.core.tensors import may_wait

_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-10}
"""The error that is allowed in the pushes, as a share of their size."""

_SPARE = 10
"""The pushes count as found if the last sweep leaves this many tolerances in doubt."""


class RedBlackSweeps:
    """Updates the even coordinates and the odd ones in turn.

    Its unknowns are the moves ``D push``. Each half is stored with a zero before and after it.
    """

    def __init__(self, band: Band, links: Tensor) -> None:
        self._band, self._factor = band, relaxation(band.coupling)
        if links.stride(0) == 0 and band.isotropic:  # one number serves the whole line
            after = self._factor * links[0] / band.isotropic
            self._weights = [(-after, after)] * 2
            return
        diagonal, zero = band.diagonal.expand(len(links) + 1), links.new_zeros(1)
        before = torch.cat([zero, -self._factor * links / diagonal[:-1]])
        after = torch.cat([self._factor * links / diagonal[1:], zero])
        self._weights = [(before[k::2].contiguous(), after[k::2].contiguous()) for k in (0, 1)]

    def solve(self, least: Tensor, most: Tensor, cap: int) -> tuple[Tensor, Tensor]:
        """The pushes that move a point by ``least`` to ``most``, and flags for unsolved lines."""
        least, most, tolerance = least.flatten(1), most.flatten(1), _TOLERANCES[least.dtype]
        limits = [[-self._factor * each[:, k::2] for each in (most, least)] for k in (0, 1)]
        padded = least.new_zeros(2, len(least), limits[0][0].shape[1] + 2)
        halves = [padded[k, :, 1 : 1 + limits[k][0].shape[1]] for k in (0, 1)]
        sweeps = max(math.ceil(math.log(tolerance, max(1 - self._factor, tolerance))), 2)
        sweeps = sweeps if may_wait() else sweeps + sweeps // 4
        for done in range(0, cap, sweeps):
            for _ in range(min(sweeps, cap - done) - 1):
                self._sweep(padded, halves, limits)
            earlier = padded.clone()
            self._sweep(padded, halves, limits)
            change, size = (each.norm(dim=(0, 2)) for each in (earlier.sub_(padded), padded))
            unsolved = change > _SPARE * tolerance * self._factor * size
            if not (may_wait() and unsolved.any()):
                break
        push = torch.empty_like(least)
        push[:, ::2], push[:, 1::2] = halves
        return push if self._band.isotropic == 1 else push / self._band.diagonal, unsolved[:, None]

    def _sweep(self, padded: Tensor, halves: list[Tensor], limits: list[list[Tensor]]) -> None:
        for k, (own, (before, after)) in enumerate(zip(halves, self._weights, strict=True)):
            others, count = padded[1 - k, :, k:], own.shape[1]
            own.mul_(1 - self._factor).addcmul_(before, others[:, :count], value=-1)
            own.addcmul_(after, others[:, 1 : count + 1], value=-1)
            own.sub_(own.clamp(*limits[k]))
