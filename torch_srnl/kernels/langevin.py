"""What the overdamped, the kinetic and the Hamiltonian dynamics share."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.tensors import dot
from torch_srnl.kernels.base import Gradient, Info, State
from torch_srnl.kernels.geometry import Geometry
from torch_srnl.kernels.taming import TamingLimit, tame
from torch_srnl.noise import Noise
from torch_srnl.target import Weights

BOUNCE_GAIN = 4.0
"""Bounces shift the mean of an exponential law this many times as much as the same step widens a
Gaussian of the same sd."""


class Rates(NamedTuple):
    """The numbers that a scheduler may change between steps."""

    lr: float
    num_data: float = 1.0
    weight_decay: float = 0.0
    temperature: float = 1.0

    @property
    def weights(self) -> Weights:
        return Weights(self.num_data, self.weight_decay, self.temperature)


class DriftSize(NamedTuple):
    """The size of a step's drift: `Info.squared_drift` and `Info.force_energy`."""

    squared: Tensor
    energy: Tensor

    @property
    def is_finite(self) -> Tensor:
        return self.squared < math.inf

    def info(self, events: Tensor, loss: Tensor | None = None) -> Info:
        return Info(self.squared, events, self.energy, loss)


@dataclass(frozen=True)
class Dynamics:
    """The settings of a motion that keeps ``exp(-f / T)`` on a set, and what a warm-up asks of it.

    Use ``dataclasses.replace`` to get one with other settings.
    """

    geometry: Geometry
    rates: Rates

    is_exact: ClassVar[bool] = False
    """Whether a Metropolis test removes the step's bias."""

    bounces: ClassVar[bool] = False
    """Whether it meets the wall by bouncing, and not by a return to the set."""

    @property
    def noise_gain(self) -> float:
        """How many times as much as in an overdamped step the gradient's noise heats the chain."""
        return 1.0

    @property
    def kink_gain(self) -> float:
        """The weight, in the step's bias, of the gradient's variance that comes from kinks in f.

        Variance that comes from curvature has weight 1. This value makes the bias right for a
        Laplace law, where half of the variance is of that kind.
        """
        return 3.0

    def wall_gain(self, bias: float) -> float:
        """The factor by which a wall raises the stiffness that limits the step, for this ``bias``.

        It compares a law that presses on a wall with a Gaussian of the same width. It is 1 for a
        rule that is exact at one flat face under a constant force.
        """
        return BOUNCE_GAIN

    @property
    def half_noise_variance(self) -> float:
        """``lr T``: half the variance of an overdamped step's noise, where D is the identity."""
        return self.rates.lr * self.rates.temperature

    @property
    def taming(self) -> TamingLimit | None:
        """The limit on the depth that the drift may gain in one step, or None for no limit."""
        return None

    def energy_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient of f, tamed at the wall."""
        region, mobility = self.geometry.region, self.geometry.mobility
        energy_gradient, limit = self.rates.weights.gradient(x, gradient), self.taming
        if mobility.plane is not None:
            energy_gradient = mobility.plane.without_fixed(energy_gradient)
        if region is None or limit is None or not self.half_noise_variance:
            return energy_gradient
        return tame(
            energy_gradient, x, region, mobility, self.rates.lr, self.half_noise_variance, limit
        )


@dataclass(frozen=True)
class Langevin(Dynamics):
    """A kernel that takes one gradient a step, with a bias that vanishes with lr."""

    def init(self, position: Tensor, noise: Noise) -> State:
        raise NotImplementedError

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        raise NotImplementedError

    def with_half_the_step(self) -> Langevin:
        """The same motion, of which two steps take as long as one of this."""
        return replace(self, rates=self.rates._replace(lr=self.rates.lr / 2))

    def measure(self, energy_gradient: Tensor, drift: Tensor) -> DriftSize:
        """Measure the drift, which is ``lr M energy_gradient``. NaN counts as infinite."""
        squared = dot(drift, drift).nan_to_num(math.inf, math.inf)
        if not self.rates.temperature:
            return DriftSize(squared, torch.zeros_like(squared))
        return DriftSize(squared, dot(energy_gradient, drift) / (2 * self.rates.temperature))
