"""A skew of O(d) cost on top of a diagonal D: 2x2 blocks, of one strength where D is the identity.

It turns each direction into a partner. That speeds the soft directions up if their partners are
stiffer, as for a smooth curve, whose partner is jagged. It costs little if a few directions are so
much stiffer than the rest that they alone limit the step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.skew import BlockSkew

_STRENGTHS = (0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0)

_UNSEEN = 1.3
"""Only a few pairs are measured. On a smooth curve, the worst one adds this much more."""

_WORTHWHILE = 1.5
"""The least predicted gain. The prediction is rough, and a skew adds to a wall's bias."""


class Pair(NamedTuple):
    """The curvatures along a direction and along its partner, in units of ``step * D``."""

    own: float
    partner: float

    def rate(self, strength: float) -> float:
        """Of the slower of the two modes."""
        gap, product = (self.partner - self.own) / 2, self.own * self.partner
        return (self.own + self.partner) / 2 - math.sqrt(max(gap**2 - strength**2 * product, 0))

    def stiffness(self, strength: float) -> float:
        """The lone curvature that would limit the step as much; see `paired_skew`."""
        added = 2 * strength**2 * self.own * self.partner / (self.own + self.partner)
        return max(self) + _UNSEEN * added


def partners(vectors: Tensor) -> Tensor:
    return BlockSkew(1.0).apply(vectors)


def best_strength(soft: Pair, stiff: list[Pair]) -> tuple[float, float]:
    """The strength, or zero if none is worthwhile, and the factor by which it shortens the step."""

    def shortening(strength: float) -> float:
        return max(pair.stiffness(strength) for pair in stiff) / max(map(max, stiff))

    strength = max(_STRENGTHS, key=lambda each: soft.rate(each) / shortening(each))
    if soft.rate(strength) / shortening(strength) < _WORTHWHILE * soft.own:
        return 0.0, 1.0
    return strength, shortening(strength)


def block_skew(strength: float, diagonal: Tensor) -> BlockSkew:
    pairs = len(diagonal) // 2
    return BlockSkew(strength * torch.sqrt(diagonal[::2][:pairs] * diagonal[1::2]))
