"""Skew-reflected overdamped Langevin dynamics: the paper's update."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from torch_srnl.constraints.large import divide
from torch_srnl.kernels.base import Gradient, Info, State, evaluate
from torch_srnl.kernels.boundary import BOUNDARY_RULES, Confined, Path, choose_rule
from torch_srnl.kernels.folding import fold_step
from torch_srnl.kernels.langevin import Langevin
from torch_srnl.kernels.taming import OVERDAMPED, TamingLimit
from torch_srnl.noise import Noise

_OVERSHOOT = 0.5826
"""A projection acts as a wall that is this many noise lengths further out (Siegmund, 1979)."""


@dataclass(frozen=True)
class Overdamped(Langevin):
    """An Euler step, and a return to the set::

        z = x - lr M grad f(x) + sqrt(2 lr T) xi,    xi ~ N(0, D)
        x = z, brought back into the set along M times the inward normal

    Attributes:
        boundary: the rule for that return. ``"auto"`` is replaced by the best that the set allows.
    """

    boundary: str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "boundary", choose_rule(self.boundary, self.geometry.region))

    @property
    def taming(self) -> TamingLimit | None:
        return OVERDAMPED if self.boundary == "bridge" else None

    def wall_gain(self, bias: float) -> float:
        if self.boundary == "project":  # its error goes as the square root of the step
            return _OVERSHOOT**2 * 8 / bias
        return 1.0 if self.boundary == "bridge" else super().wall_gain(bias)

    def init(self, position: Tensor, noise: Noise) -> State:
        return State(position)

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        x = state.position
        evaluation = evaluate(gradient, x)
        energy_gradient = self.energy_gradient(x, evaluation.gradient)
        drift = self.rates.lr * self.geometry.mobility.at(x).apply(energy_gradient)
        z, size = self.propose(x, drift, noise), self.measure(energy_gradient, drift)
        position, events = self.confine(x, z.where(size.is_finite, x), drift, noise)
        return State(position), size.info(events, evaluation.loss)

    def propose(self, x: Tensor, drift: Tensor, noise: Noise) -> Tensor:
        """The Euler step z, for the drift ``lr M grad f(x)``."""
        mobility = self.geometry.mobility
        move = -drift  # added to x last, or a drift below the spacing of x would be rounded away
        if half_noise_variance := self.half_noise_variance:
            move.add_(mobility.colour(noise.normal(x)), alpha=math.sqrt(2 * half_noise_variance))
            divergence = mobility.divergence(x)  # which keeps the law if J depends on the state
            if divergence is not None:
                move.add_(divergence, alpha=half_noise_variance)
        return move.add_(x)

    def confine(self, x: Tensor, z: Tensor, drift: Tensor, noise: Noise) -> Confined:
        """Bring the steps from x to z back into the set."""
        region, mobility = self.geometry.region, self.geometry.mobility
        if region is None:
            return Confined.untouched(z)
        z = mobility.onto_plane(z)  # or rounding would add up over the steps
        path = Path(x, z, self.half_noise_variance, noise)
        division = divide(region, mobility)
        if division.matrices and self.boundary == "bridge" and self.half_noise_variance:
            return fold_step(path, drift, self.geometry, division)
        return BOUNDARY_RULES[self.boundary](path, region, mobility, self.geometry.cap)
