"""Taming, the bridge rule and flights in a box."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.backends.banded.operator import Band
from torch_srnl.backends.banded.sweeps import RedBlackSweeps
from torch_srnl.constraints import FAR, Box
from torch_srnl.core.precision import narrowed
from torch_srnl.core.tensors import may_wait, positive
from torch_srnl.kernels.boundary import LEAST_DRAW, bridge_margin
from torch_srnl.kernels.taming import TamingLimit
from torch_srnl.noise import Noise

_LONGEST_ORDINARY = 30.0
"""The longest path, in noise lengths, that takes the quick formula for the margins. Along a longer
one, the shorter of its rise and its fall is lost in rounding."""


class BoxRules:
    """What a box does to a step, on vectors that `Rows` has laid out."""

    def __init__(self, box: Box, band: Band, like: Tensor, cap: int) -> None:
        self._box, self._band, self._rows, self._cap = box, band, band.rows, cap
        self._low, self._high = (narrowed(bound, like) for bound in (box.low, box.high))
        self._width, self._narrowest = self._high - self._low, float((box.high - box.low).min())
        farthest = self._rows.by_size(lambda size: box.length_scales(size).radius / 2, like)
        self._farthest = self._rows.spread(farthest)
        self._sweeps = None if band.links is None else RedBlackSweeps(band, band.links)

    def tame(
        self, scaled_gradient: Tensor, x: Tensor, noise_variance: float, limit: TamingLimit
    ) -> Tensor:
        """Tame ``lr`` times the gradient, perhaps in place, as `torch_srnl.kernels.taming` does."""
        operands = scaled_gradient, x, self._low, self._high, self._band.diagonal
        if not may_wait():
            return _tamed(*operands, noise_variance=noise_variance, limit=limit)
        whitened = scaled_gradient if self._band.isotropic else self._band.root * scaled_gradient
        least = limit.noise_lengths * math.sqrt(noise_variance / (self._band.isotropic or 1))
        if not torch.linalg.vector_norm(whitened, math.inf).nan_to_num(math.inf) > least:
            return scaled_gradient
        chosen = (whitened.abs() > least).flatten().nonzero()[:, 0]  # they are few
        few = [each.flatten()[chosen] for each in operands[:2]]
        few += [each if each.numel() == 1 else each[chosen % len(each)] for each in operands[2:]]
        scaled_gradient.view(-1)[chosen] = _tamed(*few, noise_variance=noise_variance, limit=limit)
        return scaled_gradient

    def confine(
        self, x: Tensor, move: Tensor, noise_variance: float, noise: Noise
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The end of the step, and flags for a contact and for a solve that was cut short."""
        band, rows, z = self._band, self._rows, x + move
        draws = noise.exponential(x.flatten(1), x[0].numel()).view_as(x).clamp_min_(LEAST_DRAW)
        threshold = rows.masked(draws.mul_(noise_variance / 2 * band.diagonal))
        floor, ceiling = self._shrunk(x, move, threshold, noise_variance)
        y = z.clamp(floor, ceiling)
        touched = rows.any(y != z)
        if self._sweeps is None or (may_wait() and not touched.any()):
            return y, touched, None
        push, unsolved = self._sweeps.solve(floor - z, ceiling - z, self._cap)
        y = band.add_skew(z, push.view_as(z)).clamp_(floor, ceiling)
        return y, touched, touched & rows.from_lines(unsolved)

    def fly(self, x: Tensor, velocity: Tensor, time: float) -> tuple[Tensor, Tensor, Tensor]:
        end, direction = self._box.fold(x.add(velocity, alpha=time))
        return end, direction * velocity, self._rows.any(direction < 0)

    def _shrunk(
        self, x: Tensor, move: Tensor, threshold: Tensor, noise_variance: float
    ) -> tuple[Tensor, Tensor]:
        """The floor and the ceiling of the bridge rule.

        The path goes ``rise`` above x and as far below z, and ``fall`` below x and as far above z.
        """
        low, high, band = self._low, self._high, self._band
        span = move.square().add_(threshold, alpha=4).sqrt_()
        rise = span.lerp(move, 0.5)
        fall = rise - move
        noise_length = math.sqrt(noise_variance * band.mobility.preconditioner.high)
        longest = min(self._narrowest / 4, _LONGEST_ORDINARY * noise_length)
        if may_wait() and longest and not span.amax().nan_to_num(math.inf) >= longest:
            # No path is a runaway, and no two margins meet.
            if band.links is None:  # so only the margins of touched faces matter
                return rise.add_(low), high - fall
            floor = low.addcdiv(threshold, positive(fall.clamp_(min=x - low)))
            return floor, high.addcdiv(threshold, positive(rise.clamp_(min=high - x)), value=-1)
        above = self._margin(x - low, fall, threshold)
        below = self._margin(high - x, rise, threshold)
        share = (self._width / positive(above + below)).clamp_max_(1)
        return low.addcmul(share, above), high.addcmul(share, below, value=-1).clamp_(min=low)

    def _margin(self, depth: Tensor, reach: Tensor, threshold: Tensor) -> Tensor:
        depth = depth.clamp_(0, FAR)
        return bridge_margin(depth, (reach - depth).clamp_min_(0), threshold, self._farthest)


def _tamed(*operands: Tensor, noise_variance: float, limit: TamingLimit) -> Tensor:
    scaled_gradient, x, low, high, variance = operands
    gain, depth = (
        variance * scaled_gradient.abs(),
        torch.where(scaled_gradient < 0, x - low, high - x).clamp_(0, FAR),
    )
    allowed = limit(gain, depth, (noise_variance * variance).sqrt())
    return torch.where(
        (gain > allowed) & (gain < math.inf), scaled_gradient * (allowed / gain), scaled_gradient
    )
