"""What the overdamped and the kinetic kernel share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.tensors import dot
from torch_srnl.kernels.base import Gradient, Info, State
from torch_srnl.kernels.geometry import Geometry
from torch_srnl.kernels.taming import Limit, tame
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


class DriftSize(NamedTuple):
    """`Info.squared_drift`, which is infinite for NaN too, and `Info.force_energy`."""

    squared: Tensor
    energy: Tensor

    @property
    def is_finite(self) -> Tensor:
        return self.squared < math.inf

    def info(self, events: Tensor, loss: Tensor | None = None) -> Info:
        return Info(self.squared, events, self.energy, loss)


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

    @property
    def heat(self) -> float:
        """``lr T``: half the variance of an overdamped step's noise, where D is the identity."""
        return self.rates.lr * self.rates.temperature

    @property
    def taming(self) -> Limit | None:
        """On the depth that the drift may gain in one step; None for no limit."""
        return None

    def force(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient of f, tamed at the wall."""
        region, mobility = self.geometry.region, self.geometry.mobility
        force, limit = self.rates.force(x, gradient), self.taming
        if mobility.plane is not None:
            force = mobility.plane.without_fixed(force)
        if region is None or limit is None or not self.heat:
            return force
        return tame(force, x, region, mobility, self.rates.lr, self.heat, limit)

    def measure(self, force: Tensor, drift: Tensor) -> DriftSize:
        """Of the drift ``lr M force``."""
        squared = dot(drift, drift).nan_to_num(math.inf, math.inf)
        if not self.rates.temperature:
            return DriftSize(squared, torch.zeros_like(squared))
        return DriftSize(squared, dot(force, drift) / (2 * self.rates.temperature))
