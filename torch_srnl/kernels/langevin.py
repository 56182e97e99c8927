"""What the overdamped and the kinetic kernel share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_srnl.core.tensors import dot
from torch_srnl.kernels.base import Gradient, Info, State
from torch_srnl.kernels.geometry import Geometry
from torch_srnl.noise import Noise


class Rates(NamedTuple):
    """The numbers that a scheduler may change between steps."""

    lr: float
    num_data: float = 1.0
    weight_decay: float = 0.0
    temperature: float = 1.0

    def force(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient of ``f = num_data * loss + weight_decay * |x|^2 / 2``."""
        force = gradient if self.num_data == 1 else self.num_data * gradient
        return force.add(x, alpha=self.weight_decay) if self.weight_decay else force


@dataclass(frozen=True)
class Langevin:
    """A kernel that samples ``exp(-f / T)`` on a set, with a bias that vanishes with lr.

    Use ``dataclasses.replace`` to get one with other settings.
    """

    geometry: Geometry
    rates: Rates

    @property
    def noise_gain(self) -> float:
        """How many times as much as in an overdamped step the gradient's noise heats the chain."""
        return 1.0

    @property
    def bounces(self) -> bool:
        """Whether it meets the wall by bouncing, so that its step must resolve the law's depth."""
        return False

    def init(self, position: Tensor, noise: Noise) -> State:
        raise NotImplementedError

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        raise NotImplementedError


def squared_lengths(drift: Tensor) -> Tensor:
    """`Info.squared_drift`: infinite for a vector that holds NaN too."""
    return dot(drift, drift).nan_to_num(math.inf, math.inf)
