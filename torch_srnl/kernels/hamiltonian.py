"""Hamiltonian Monte Carlo that bounces off the wall: kinetic dynamics under a Metropolis test."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import Capability
from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.core.tensors import dot, epsilon
from torch_srnl.kernels.base import Gradient, Info, MetropolisTest, Potential, State
from torch_srnl.kernels.boundary import event_flags, implicit
from torch_srnl.kernels.flight import Flight, fly
from torch_srnl.kernels.langevin import Dynamics
from torch_srnl.kernels.taming import OVERDAMPED, Limit, tame
from torch_srnl.noise import Noise
from torch_srnl.solvers import MAX_ITERATIONS
from torch_srnl.solvers.conjugate import conjugate_gradients
from torch_srnl.target import Segment, by_vector, join

DIVERGENT_ERROR = 1000.0
"""An error of the energy beyond this is a divergence, as in Stan and NumPyro."""

LENGTH_JITTER = 1 / 3
"""A trajectory's number of steps varies by this share, so that it cannot keep to a period."""

_STEP_JITTER = 0.2
"""Each chain's step is cut by the exponential of this times an Exp(1) draw. The rare short ones
free a chain from a place that is too stiff for the usual step."""


class Trajectory(NamedTuple):
    """Leapfrog steps so far. The flags and the energies are ``(B, k)``, on the CPU."""

    start: State
    end: State
    """With its velocity. A chain that is lost waits at its start."""

    scale: Tensor
    """``(B, 1)``: the factor on each chain's step, which its velocity carries."""

    kick: tuple[Tensor, Tensor]
    """The `Leapfrog.half_kick` at the end."""

    work: Tensor
    """The change of the kinetic energy."""

    is_alive: Tensor
    is_divergent: Tensor
    events: Tensor
    steps: int = 0

    @property
    def energy_error(self) -> Tensor:
        return energy_of(self.end) + self.work - energy_of(self.start)

    @property
    def acceptance(self) -> Tensor:
        """The probability with which the end would be accepted."""
        return (-self.energy_error).exp().clamp_max(1).where(self.is_alive, 0.0)


def energy_of(state: State) -> Tensor:
    """The potential energy of a state that has been evaluated."""
    if state.evaluation is None or state.evaluation.energy is None:
        raise ValueError("a Metropolis test needs a potential that gives each chain's energy")
    return state.evaluation.energy


def as_potential(gradient: Gradient) -> Potential:
    if isinstance(gradient, Tensor):
        raise TypeError("a trajectory takes several gradients, so it needs a potential")
    return gradient


@dataclass(frozen=True)
class Leapfrog(Dynamics):
    """One segment's part of the integrator, over a time ``sqrt(2 lr T)`` for the energy f / T."""

    is_exact = bounces = True

    @property
    def taming(self) -> Limit | None:
        return OVERDAMPED

    @property
    def time(self) -> float:
        return math.sqrt(2 * self.half_noise_variance)

    def kinetic_energy(self, velocity: Tensor) -> Tensor:
        """``v' D^-1 v / 2`` within the set's plane, shaped ``(B, 1)``, in float64 on the CPU."""
        mobility, velocity = self.geometry.mobility, host_float64(velocity)
        if mobility.plane is None:
            return dot(velocity, mobility.preconditioner.solve(velocity)) / 2
        momentum = conjugate_gradients(
            mobility.diffuse,
            mobility.flatten(velocity),
            MAX_ITERATIONS,
            lambda vectors: mobility.flatten(mobility.preconditioner.solve(vectors)),
        )
        return dot(velocity, momentum) / 2

    def half_kick(self, x: Tensor, energy_gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The change of the velocity, and the impulse that causes it.

        It is tamed at the wall: any function of the position keeps the law.
        """
        region, mobility = self.geometry.region, self.geometry.mobility
        if region is not None and (step := self.half_noise_variance):
            energy_gradient = tame(energy_gradient, x, region, mobility, step, step, OVERDAMPED)
        impulse = energy_gradient * (-self.time / 2)
        return mobility.apply(impulse), impulse

    def fly(self, x: Tensor, velocity: Tensor) -> tuple[Flight, Tensor]:
        """The flight, and whether it is inside: it goes straight through a wall with no exit."""
        geometry, region = self.geometry, self.geometry.region
        inside = torch.ones_like(x[:, :1], dtype=torch.bool)
        if region is not None and Capability.RAY_EXIT not in region.capabilities:
            end = geometry.mobility.onto_plane(x + self.time * velocity)
            inside = region.holds(end, epsilon(end)).unsqueeze(-1)
            return Flight(end, velocity, event_flags(~inside)), inside
        flight = fly(geometry, x, velocity, self.time)
        if region is None:
            return flight, inside
        end = geometry.mobility.onto_plane(flight.position)  # rounding may leave it just outside
        end = implicit(end, region, geometry.mobility, geometry.cap).points
        return flight._replace(position=end), inside


@dataclass(frozen=True)
class Hamiltonian:
    """Draws a velocity, takes some leapfrog steps, and accepts their end or stays.

    A leapfrog step is half a kick, a flight, and half a kick. Flights keep the kinetic energy, so
    its change is the work of the kicks, and needs no inverse of D.

    A trajectory is rejected if one of its flights hits the cap on bounces. Its reverse would hit
    the cap too, so this keeps the law.

    Attributes:
        leapfrog_steps: their mean number.
    """

    segments: Sequence[Segment]
    integrators: Sequence[Leapfrog]
    leapfrog_steps: float

    def init(self, position: Tensor, noise: Noise) -> State:
        return State(position)

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        gradient = as_potential(gradient)
        jitter, rounding = _uniforms(noise.branch("length"), 2)[:, 0].tolist()
        length = self.leapfrog_steps * (1 + LENGTH_JITTER * (2 * jitter - 1))
        trajectory = self.launch(state, gradient, noise)
        for _ in range(max(math.floor(length + rounding), 1)):
            trajectory = self.leapfrog(trajectory, gradient)
        return self.test(trajectory, noise)

    def launch(
        self, state: State, potential: Potential, noise: Noise, scale: Tensor | float = 1.0
    ) -> Trajectory:
        """A trajectory of no steps, with a fresh velocity. ``scale`` is on each chain's step."""
        x = state.position
        start = State(x, evaluation=state.evaluation or potential(x))
        scale = narrowed(scale * _uniforms(noise.branch("step"), len(x)) ** _STEP_JITTER, x)
        end = start._replace(velocity=scale * self._draw_velocity(x, noise))
        work = torch.zeros_like(energy_of(start))
        never, kick = work.bool(), self._half_kick(start, scale)
        return Trajectory(start, end, scale, kick, work, ~never, never, never.repeat(1, 3))

    def leapfrog(self, trajectory: Trajectory, potential: Potential) -> Trajectory:
        """The trajectory with one more step, for one gradient."""
        start, end, scale, (kick, impulse), work, alive, diverged, events, steps = trajectory
        assert end.velocity is not None
        work = work + host_float64(dot(impulse, end.velocity + kick / 2))
        x, velocity, flags, inside = self._fly(end.position, end.velocity + kick)
        events, alive = events | (flags & alive), alive & inside & ~flags[:, 2:]
        x = x if alive.all() else x.where(alive.to(x.device), start.position)
        end = State(x, evaluation=potential(x))
        kick, impulse = self._half_kick(end, scale)
        work, velocity = work + host_float64(dot(impulse, velocity + kick / 2)), velocity + kick
        alive = alive & energy_of(end).isfinite()
        error = energy_of(end) + work - energy_of(start)
        diverged = diverged | (alive & ~(error.abs() < DIVERGENT_ERROR))
        alive = alive & ~diverged
        if not alive.all():
            end, moving = end.where(alive, start), alive.to(x.device)
            velocity, kick = velocity.where(moving, 0.0), kick.where(moving, 0.0)
        end = end._replace(velocity=velocity)
        return Trajectory(
            start, end, scale, (kick, impulse), work, alive, diverged, events, steps + 1
        )

    def test(self, trajectory: Trajectory, noise: Noise) -> tuple[State, Info]:
        """The Metropolis test of the trajectory's end."""
        acceptance, no_drift = trajectory.acceptance, torch.zeros_like(trajectory.work)
        accepted = _uniforms(noise.branch("test"), len(acceptance)) < acceptance
        test = MetropolisTest(
            acceptance, accepted, trajectory.is_divergent, trajectory.energy_error, trajectory.steps
        )
        state = trajectory.end.where(accepted, trajectory.start)
        return state, Info(no_drift, trajectory.events, no_drift, test=test)

    def total_energy(self, start: State, test: MetropolisTest, noise: Noise) -> Tensor:
        """The Hamiltonian of the state that `step` chose, given that step's start and noise.

        A chain that was rejected is at its start, with the velocity that was drawn there.
        """
        total = energy_of(start) + test.energy_error.where(test.is_accepted, 0.0)
        velocity = self._draw_velocity(start.position, noise)
        for segment, each in self._parts():
            if each.time:  # a segment that stands still has no momentum
                kinetic = each.kinetic_energy(segment.take(velocity))
                total = total + kinetic.view(len(total), -1).sum(-1, keepdim=True)
        return total

    def _draw_velocity(self, like: Tensor, noise: Noise) -> Tensor:
        pieces = [
            each.geometry.mobility.colour(noise.branch(number).normal(segment.take(like)))
            for number, (segment, each) in enumerate(self._parts())
        ]
        return join(self.segments, pieces)

    def _half_kick(self, state: State, scale: Tensor) -> tuple[Tensor, Tensor]:
        assert state.evaluation is not None
        x, gradient = state.position, state.evaluation.gradient
        pairs = (each.half_kick(s.take(x), s.take(gradient)) for s, each in self._parts())
        kicks, impulses = zip(*pairs, strict=True)
        return scale.square() * join(self.segments, kicks), join(self.segments, impulses)

    def _fly(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The new position and velocity, and on the CPU the events and whether it is inside."""
        pairs = self._parts()
        flights, inside = zip(
            *(each.fly(s.take(x), s.take(velocity)) for s, each in pairs), strict=True
        )
        positions, velocities, events = zip(*flights, strict=True)
        end = join(self.segments, positions)
        valid = by_vector(inside, x).all(1) & (0 * end).sum(-1, keepdim=True).isfinite()
        return end, join(self.segments, velocities), by_vector(events, x).any(1).cpu(), valid.cpu()

    def _parts(self) -> Iterator[tuple[Segment, Leapfrog]]:
        return zip(self.segments, self.integrators, strict=True)


def _uniforms(noise: Noise, count: int) -> Tensor:
    """``(count, 1)``, in float64 on the CPU."""
    like = torch.empty(count, 1, dtype=torch.float64, device="cpu")
    return (-noise.exponential(like, 1)).exp()
