"""Kinetic Langevin dynamics with specular reflection at the wall."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torch_srnl.constraints import Capability
from torch_srnl.constraints.large import Division, divide
from torch_srnl.core.tensors import epsilon, may_read, surely_all
from torch_srnl.kernels.base import Gradient, Info, State, evaluate
from torch_srnl.kernels.boundary import Path, event_flags, implicit
from torch_srnl.kernels.flight import Flight, fly
from torch_srnl.kernels.folding import find_contacts, fold, noise_lengths, redraw
from torch_srnl.kernels.geometry import Geometry
from torch_srnl.kernels.langevin import Langevin
from torch_srnl.kernels.taming import KINETIC, TamingLimit
from torch_srnl.noise import Noise


@dataclass(frozen=True)
class Kinetic(Langevin):
    """The BAOAB splitting of Leimkuhler and Matthews, with its two half kicks joined.

    Over a time ``h = sqrt(2 lr)``::

        v = v - h D grad f(x)
        x, v = fly(x, v, h / 2)
        v = momentum * v + sqrt((1 - momentum^2) T) xi,    xi ~ N(0, D)
        x, v = fly(x, v, h / 2)

    With exact gradients and no wall, the positions have no bias on a Gaussian. The noise of
    minibatches heats the chain `noise_gain` times as much as an overdamped one with the same lr.

    A flight that would bounce more often than the geometry's cap turns back, and is flagged in
    `Info.events`. Flights pass through the walls of large matrices, which act once, at the end of
    the step: see `folding.py`.
    """

    momentum: float = 0.9
    bounces = True

    def __post_init__(self) -> None:
        region = self.geometry.region
        if region is not None and Capability.RAY_EXIT not in region.capabilities:
            raise ValueError(
                f"ReflectedSGHMC cannot reflect at the wall of {region}. It has only a projection: "
                "declare it as a LevelSet, or use SRNSGLD, PSGLD or ReflectedHMC"
            )

    @property
    def noise_gain(self) -> float:
        return (1 + self.momentum) / (1 - self.momentum)

    @property
    def kink_gain(self) -> float:
        """Twice the overdamped gain, as the velocity keeps the error of each crossing of a kink."""
        return 2 * super().kink_gain

    @property
    def taming(self) -> TamingLimit | None:
        return KINETIC

    def with_half_the_step(self) -> Kinetic:
        rates = self.rates._replace(lr=self.rates.lr / 4)
        return replace(self, rates=rates, momentum=math.sqrt(self.momentum))

    def init(self, position: Tensor, noise: Noise) -> State:
        return State(position, self._thermal_velocity(position, noise))

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        x, velocity = state.position, state.velocity
        if velocity is None:
            raise ValueError("a kinetic kernel needs a state with a velocity, as its init makes")
        division = divide(self.geometry.region, self.geometry.mobility)
        geometry, half_time = self.geometry.within(division.rest), math.sqrt(self.rates.lr / 2)
        evaluation = evaluate(gradient, x)
        energy_gradient = self.energy_gradient(x, evaluation.gradient)
        drift = self.rates.lr * geometry.mobility.apply(energy_gradient)
        size = self.measure(energy_gradient, drift)
        if half_time:
            velocity = velocity - drift.where(size.is_finite, 0.0) / half_time

        x, velocity, first_events = fly(geometry, _take_off(geometry, x), velocity, half_time)
        fresh = self._thermal_velocity(x, noise)
        velocity = (self.momentum * velocity).add_(fresh, alpha=math.sqrt(1 - self.momentum**2))
        x, velocity, second_events = fly(geometry, x, velocity, half_time)
        events = first_events | second_events

        x = geometry.mobility.onto_plane(x)
        if geometry.region is not None:  # rounding may leave a point just outside
            x = implicit(x, geometry.region, geometry.mobility, geometry.cap).points
        if division.matrices and half_time:
            x, drift = division.onto_planes(x), drift.where(size.is_finite, 0.0)
            x, velocity, folds = self._fold(state.position, x, velocity, drift, division, noise)
            events = events | folds
        return State(x, velocity), size.info(events, evaluation.loss)

    def _fold(
        self,
        x: Tensor,
        z: Tensor,
        velocity: Tensor,
        drift: Tensor,
        division: Division,
        noise: Noise,
    ) -> Flight:
        """Diffuse reflection: fold the step, and redraw the velocity of the values near the wall.

        Mirroring the velocity as well would not keep volume, and that error adds up for as long as
        the velocity lasts.
        """
        region, mobility, cap = self.geometry.region, self.geometry.mobility, self.geometry.cap
        assert region is not None
        step_noise = math.sqrt(2 * self.half_noise_variance)
        contacts = find_contacts(z, division, noise_lengths(division, mobility, step_noise, z))
        if contacts:
            # The velocity has its law in the middle of a kick, and half of the next one is to come.
            fresh = self._thermal_velocity(z, noise.branch("wall"))
            fresh = fresh.add_(drift, alpha=1 / math.sqrt(2 * self.rates.lr))
            velocity = redraw(velocity, fresh, contacts, mobility, cap)
        share = (1 + self.momentum) / 2  # of an overdamped step, after a redrawn velocity
        path = Path(x, z, share * self.half_noise_variance, noise)
        z, touched, is_done = fold(path, share * drift, contacts, division, mobility, cap)
        if not surely_all(is_done):
            z, events = implicit(z, region, mobility, cap)
            return Flight(z, velocity, events | event_flags(touched))
        return Flight(z, velocity, event_flags(touched))

    def _thermal_velocity(self, like: Tensor, noise: Noise) -> Tensor:
        """A draw from ``N(0, T D)``."""
        velocity = self.geometry.mobility.colour(noise.normal(like))
        temperature = self.rates.temperature
        return velocity if temperature == 1 else math.sqrt(temperature) * velocity


def _take_off(geometry: Geometry, x: Tensor) -> Tensor:
    """Project x on the set if it was put outside, from where a flight would bounce for ever."""
    region = geometry.region
    if region is None or not may_read(x) or region.holds(x, epsilon(x)).all():
        return x
    return implicit(x, region, geometry.mobility, geometry.cap).points
