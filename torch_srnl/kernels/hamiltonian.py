"""Hamiltonian Monte Carlo that bounces off the wall: kinetic dynamics under a Metropolis test."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_srnl.constraints import Capability
from torch_srnl.core.precision import host_array, host_float64, narrowed
from torch_srnl.core.tensors import dot, epsilon
from torch_srnl.kernels.base import Gradient, Info, MetropolisTest, Potential, State
from torch_srnl.kernels.boundary import event_flags, implicit
from torch_srnl.kernels.flight import Flight, fly
from torch_srnl.kernels.langevin import Dynamics
from torch_srnl.kernels.taming import OVERDAMPED, TamingLimit, tame
from torch_srnl.noise import Noise
from torch_srnl.solvers import MAX_ITERATIONS
from torch_srnl.solvers.conjugate import conjugate_gradients
from torch_srnl.target import Segment, by_vector, join

DIVERGENT_ERROR = 1000.0
"""An error of the energy beyond this is a divergence, as in Stan and NumPyro."""

LENGTH_JITTER = 1 / 3
"""A trajectory's number of steps varies by this share, so that it cannot keep to a period."""

_STEP_JITTER = 0.2
"""Each chain's step is multiplied by a uniform draw to this power. The rare short steps free a
chain from a place that is too stiff for the usual one."""

_CAPPED = slice(2, 3)
"""The column of `Info.events` that flags a flight at its cap on bounces."""

Vectors: TypeAlias = Any
"""Tensors ``(B, d)``. A back end may use NumPy's arrays instead, if it overrides the private
methods of `Hamiltonian` that make and move them."""


class Launch(NamedTuple):
    """What stays the same along a trajectory. The arrays are ``(B, 1)``."""

    start: State
    energy: np.ndarray
    white: list[Tensor]
    """For each segment, the standard normal draw that its velocity was made from."""

    squared_scale: Vectors
    """``(B, 1)``: the square of the factor on each chain's step, which its velocity carries."""


class Trajectory(NamedTuple):
    """The leapfrog steps so far. Each chain's scalars are in NumPy's arrays, which are quicker."""

    launch: Launch
    end: State
    """Where the chains are now. One that is no longer alive waits at its start."""

    velocity: Vectors
    kick: tuple[Vectors, Vectors]
    """The `Leapfrog.half_kick` at the end."""

    work: np.ndarray
    """The change of the kinetic energy. This and the next three are ``(B, 1)``."""

    energy_error: np.ndarray
    is_alive: np.ndarray
    """False once a chain is certain to be rejected: it has diverged, left the set or hit a cap."""

    is_divergent: np.ndarray
    """Whether its energy, though finite, has been off by more than `DIVERGENT_ERROR`."""

    events: np.ndarray
    steps: int = 0

    @property
    def acceptance(self) -> np.ndarray:
        """The probability with which the end would be accepted."""
        return np.exp(-np.fmax(self.energy_error, 0)) * self.is_alive


def _energy_of(state: State) -> np.ndarray:
    if state.evaluation is None or state.evaluation.energy is None:
        raise ValueError("a Metropolis test needs a potential that gives each chain's energy")
    return host_array(state.evaluation.energy)


def as_potential(gradient: Gradient) -> Potential:
    """The argument itself if it is a potential. A tensor is refused."""
    if isinstance(gradient, Tensor):
        raise TypeError("a trajectory takes several gradients, so it needs a potential")
    return gradient


@dataclass(frozen=True)
class Leapfrog(Dynamics):
    """One segment's part of the integrator, over a time ``sqrt(2 lr T)`` for the energy f / T."""

    is_exact = bounces = True

    @property
    def taming(self) -> TamingLimit | None:
        return OVERDAMPED

    @property
    def time(self) -> float:
        """The duration of one leapfrog step."""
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
        """The change of the velocity in half a kick, and the impulse that causes it.

        The gradient is tamed at the wall. That keeps the law, as any function of the position
        would.
        """
        region, mobility = self.geometry.region, self.geometry.mobility
        if region is not None and (step := self.half_noise_variance):
            energy_gradient = tame(energy_gradient, x, region, mobility, step, step, OVERDAMPED)
        impulse = energy_gradient * (-self.time / 2)
        return mobility.apply(impulse), impulse

    def fly(self, x: Tensor, velocity: Tensor) -> tuple[Flight, Tensor]:
        """One step's flight, and whether it ends in the set.

        In a set without ``ray_exit`` it goes straight through the wall, and is to be rejected.
        """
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

    A `step` is `launch`, some calls of `leapfrog`, and `test`. The `State` keeps its evaluation for
    the next step, and `Info.test` has the verdict.

    A leapfrog step is half a kick, a flight, and half a kick. Flights keep the kinetic energy, so
    its change is the work of the kicks, and needs no inverse of D.

    A trajectory is rejected if one of its flights hits the cap on bounces. Its reverse would hit
    the cap too, so this keeps the law.

    Attributes:
        integrators: one for each of the segments.
        leapfrog_steps: the mean number of leapfrog steps in a trajectory.
    """

    segments: Sequence[Segment]
    integrators: Sequence[Leapfrog]
    leapfrog_steps: float

    def init(self, position: Tensor, noise: Noise) -> State:
        return State(position)

    def step(
        self, state: State, gradient: Gradient, noise: Noise, scale: np.ndarray | float = 1.0
    ) -> tuple[State, Info]:
        """One trajectory and its test. ``scale`` multiplies the step size, for each chain."""
        potential = as_potential(gradient)
        jitter, rounding = uniforms(noise.branch("length"), 2)[:, 0].tolist()
        length = self.leapfrog_steps * (1 + LENGTH_JITTER * (2 * jitter - 1))
        trajectory = self.launch(state, potential, noise, scale)
        for _ in range(max(math.floor(length + rounding), 1)):
            trajectory = self.leapfrog(trajectory, potential)
        return self.test(trajectory, noise)

    def launch(
        self, state: State, potential: Potential, noise: Noise, scale: np.ndarray | float = 1.0
    ) -> Trajectory:
        """A trajectory of no steps, with a fresh velocity."""
        x = state.position
        start = State(x, evaluation=state.evaluation or potential(x))
        cuts = uniforms(noise.branch("step"), len(x)) ** _STEP_JITTER
        factor = self._as_vectors(scale * cuts, x)
        white = [noise.branch(k).normal(each.take(x)) for k, each in enumerate(self.segments)]
        launch = Launch(start, _energy_of(start), white, factor * factor)
        with np.errstate(all="ignore"):
            velocity, kick = factor * self._colour(white), self._half_kick(start, launch)
        zeros, flags = np.zeros((len(x), 1)), np.zeros((len(x), 3), bool)
        never = flags[:, :1]
        return Trajectory(launch, start, velocity, kick, zeros, zeros, ~never, never, flags)

    def leapfrog(self, trajectory: Trajectory, potential: Potential) -> Trajectory:
        """The trajectory with one more step, for one gradient."""
        launch, end, velocity, kick, work, _, alive, diverged, events, steps = trajectory
        with np.errstate(all="ignore"):
            work = work + self._work(velocity, *kick)
            x, velocity, is_valid, flags = self._fly(end.position, velocity + kick[0])
        if flags is not None:
            events, is_valid = events | (flags & alive), is_valid & ~flags[:, _CAPPED]
        alive = alive & is_valid
        if not alive.all():
            x = x.where(torch.from_numpy(alive).to(x.device), launch.start.position)
        end = State(x, evaluation=potential(x))
        with np.errstate(all="ignore"):
            kick, energy = self._half_kick(end, launch), _energy_of(end)
            work, velocity = work + self._work(velocity, *kick), velocity + kick[0]
            error = energy - launch.energy + work
        is_sound = alive & (np.abs(error) < DIVERGENT_ERROR)
        if not is_sound.all():
            diverged = diverged | (alive & ~is_sound & np.isfinite(energy))
            end = end.where(torch.from_numpy(is_sound), launch.start)
            velocity, kick = (
                self._halt(velocity, is_sound),
                (self._halt(kick[0], is_sound), kick[1]),
            )
        return Trajectory(
            launch, end, velocity, kick, work, error, is_sound, diverged, events, steps + 1
        )

    def test(self, trajectory: Trajectory, noise: Noise) -> tuple[State, Info]:
        """The Metropolis test of the trajectory's end."""
        launch, acceptance = trajectory.launch, trajectory.acceptance
        accepted = uniforms(noise.branch("test"), len(acceptance)) < acceptance
        test = MetropolisTest(
            acceptance,
            accepted,
            trajectory.is_divergent,
            trajectory.steps,
            partial(self._total_energy, launch, np.where(accepted, trajectory.energy_error, 0.0)),
        )
        state = trajectory.end.where(torch.from_numpy(accepted), launch.start)
        no_drift = torch.from_numpy(np.zeros(accepted.shape))
        return state, Info(no_drift, torch.from_numpy(trajectory.events), no_drift, test=test)

    def _total_energy(self, launch: Launch, error: np.ndarray) -> np.ndarray:
        """The Hamiltonian at the launch, plus each chain's ``error``."""
        total = launch.energy + error
        for white, each in zip(launch.white, self.integrators, strict=True):
            mobility = each.geometry.mobility
            if not each.time:  # a segment that stands still has no momentum
                continue
            if mobility.plane is None:
                terms = np.square(host_array(white), dtype=np.float64) / 2
            else:
                terms = host_array(each.kinetic_energy(mobility.colour(white)))
            total = total + terms.reshape(len(total), -1).sum(-1, keepdims=True)
        return total

    def _as_vectors(self, values: np.ndarray, like: Tensor) -> Vectors:
        return narrowed(torch.from_numpy(values), like)

    def _colour(self, white: Sequence[Tensor]) -> Vectors:
        """Turn standard normal draws into velocities from ``N(0, D)``."""
        pairs = zip(self.integrators, white, strict=True)
        return join(self.segments, [each.geometry.mobility.colour(z) for each, z in pairs])

    def _half_kick(self, state: State, launch: Launch) -> tuple[Vectors, Vectors]:
        assert state.evaluation is not None
        x, gradient = state.position, state.evaluation.gradient
        pairs = (each.half_kick(s.take(x), s.take(gradient)) for s, each in self._parts())
        kicks, impulses = zip(*pairs, strict=True)
        return launch.squared_scale * join(self.segments, kicks), join(self.segments, impulses)

    def _work(self, velocity: Vectors, kick: Vectors, impulse: Vectors) -> np.ndarray:
        """The change of the kinetic energy that a kick causes."""
        return host_array(dot(impulse, velocity.add(kick, alpha=0.5)))

    def _halt(self, vectors: Vectors, is_moving: np.ndarray) -> Vectors:
        """Zero the vectors of the chains that are not moving."""
        return vectors.where(torch.from_numpy(is_moving).to(vectors.device), 0.0)

    def _fly(
        self, x: Tensor, velocity: Vectors
    ) -> tuple[Tensor, Vectors, np.ndarray, np.ndarray | None]:
        """The new position and velocity, whether they can be used, and any events."""
        pairs = self._parts()
        flights, inside = zip(
            *(each.fly(s.take(x), s.take(velocity)) for s, each in pairs), strict=True
        )
        positions, velocities, events = zip(*flights, strict=True)
        end = join(self.segments, positions)
        valid = by_vector(inside, x).all(1) & (0 * end).sum(-1, keepdim=True).isfinite()
        flags = host_array(by_vector(events, x).any(1))
        return end, join(self.segments, velocities), host_array(valid), flags

    def _parts(self) -> Iterator[tuple[Segment, Leapfrog]]:
        return zip(self.segments, self.integrators, strict=True)


def uniforms(noise: Noise, count: int) -> np.ndarray:
    """Draws between 0 and 1, shaped ``(count, 1)``."""
    like = torch.empty(count, 1, dtype=torch.float64, device="cpu")
    return np.exp(-host_array(noise.exponential(like, 1)))
