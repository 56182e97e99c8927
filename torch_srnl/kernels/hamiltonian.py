"""Hamiltonian Monte Carlo that bounces off the wall: kinetic dynamics under a Metropolis test."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import Capability
from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.core.tensors import dot, epsilon
from torch_srnl.kernels.boundary import event_flags, implicit
from torch_srnl.kernels.flight import Flight, fly
from torch_srnl.kernels.joint import Segment, by_vector, join
from torch_srnl.kernels.langevin import Langevin
from torch_srnl.kernels.taming import OVERDAMPED, tame
from torch_srnl.noise import Noise
from torch_srnl.solvers import MAX_ITERATIONS
from torch_srnl.solvers.conjugate import conjugate_gradients

DIVERGENT_ERROR = 1000.0
"""An error of the energy beyond this is a divergence, as in Stan and NumPyro."""

LENGTH_JITTER = 1 / 3
"""A trajectory's number of steps varies by this share, so that it cannot keep to a period."""

_STEP_JITTER = 0.2
"""Each chain's step is cut by the exponential of this times an Exp(1) draw. The rare short ones
free a chain from a place that is too stiff for the usual step."""


class Point(NamedTuple):
    """Positions ``(B, d)``, with what is known there. It is the kernel's state."""

    position: Tensor
    force: Tensor
    """The gradient of the energy."""
    energy: Tensor
    """``(B, 1)``: minus the log density, in float64 on the CPU."""
    loss: Tensor
    """``(B, 1)``: the user's part of it, in the same form."""

    def where(self, chosen: Tensor, other: Point) -> Point:
        pairs = zip(self, other, strict=True)
        return Point(*(ours.where(chosen.to(ours.device), theirs) for ours, theirs in pairs))


Energy = Callable[[Tensor], Point]


class Proposal(NamedTuple):
    """A trajectory so far. All but the point are ``(B, k)`` on the CPU."""

    point: Point
    acceptance: Tensor
    """The probability with which the point would be accepted."""
    is_divergent: Tensor
    events: Tensor
    """The flags of `Info.events`."""
    energy_error: Tensor
    """The change of the Hamiltonian since the start. It means nothing if the acceptance is zero."""


class Transition(NamedTuple):
    """What happened in one step of `Hamiltonian`."""

    proposal: Proposal
    is_accepted: Tensor
    leapfrog_steps: int


@dataclass(frozen=True)
class Leapfrog(Langevin):
    """One segment's part of the integrator, over a time ``sqrt(2 lr T)`` for the energy f / T."""

    @property
    def bounces(self) -> bool:
        return True

    @property
    def time(self) -> float:
        return math.sqrt(2 * self.heat)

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

    def half_kick(self, x: Tensor, force: Tensor) -> tuple[Tensor, Tensor]:
        """The change of the velocity, and the impulse that causes it.

        It is tamed at the wall: any function of the position keeps the law.
        """
        region, mobility = self.geometry.region, self.geometry.mobility
        if region is not None and self.heat:
            force = tame(force, x, region, mobility, self.heat, self.heat, OVERDAMPED)
        impulse = force * (-self.time / 2)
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

    def init(self, position: Tensor, energy: Energy) -> Point:
        return energy(position)

    def step(self, state: Point, energy: Energy, noise: Noise) -> tuple[Point, Transition]:
        jitter, rounding = _uniforms(noise.branch("length"), 2)[:, 0].tolist()
        length = self.leapfrog_steps * (1 + LENGTH_JITTER * (2 * jitter - 1))
        steps = max(math.floor(length + rounding), 1)
        for proposal in self.trajectory(state, energy, noise, steps):  # noqa: B007
            pass
        return self.test(state, proposal, noise, steps)

    def test(
        self, state: Point, proposal: Proposal, noise: Noise, steps: int
    ) -> tuple[Point, Transition]:
        """The Metropolis test."""
        accepted = _uniforms(noise.branch("test"), len(state.position)) < proposal.acceptance
        return proposal.point.where(accepted, state), Transition(proposal, accepted, steps)

    def trajectory(
        self, start: Point, energy: Energy, noise: Noise, steps: int, scale: Tensor | float = 1.0
    ) -> Iterator[Proposal]:
        """The proposal after each leapfrog step. A chain that is lost waits at its start.

        Args:
            scale: on each chain's step, ``(B, 1)``. Its velocity is scaled to the same effect.
        """
        x = start.position
        scale = narrowed(scale * _uniforms(noise.branch("step"), len(x)) ** _STEP_JITTER, x)
        velocity = scale * self._draw_velocity(x, noise)
        point, kinetic = start, torch.zeros_like(start.energy)
        alive = torch.ones_like(kinetic, dtype=torch.bool)
        diverged, events = ~alive, (~alive).repeat(1, 3)
        kick, impulse = self._half_kick(point, scale)
        for _ in range(steps):
            kinetic = kinetic + host_float64(dot(impulse, velocity + kick / 2))
            x, velocity, flags, inside = self._fly(point.position, velocity + kick)
            events, alive = events | (flags & alive), alive & inside & ~flags[:, 2:]
            point = energy(x.where(alive.to(x.device), start.position))
            kick, impulse = self._half_kick(point, scale)
            kinetic = kinetic + host_float64(dot(impulse, velocity + kick / 2))
            error = point.energy + kinetic - start.energy
            defined = point.energy.isfinite()
            diverged = diverged | (alive & defined & ~(error.abs() < DIVERGENT_ERROR))
            alive = alive & defined & ~diverged
            velocity = velocity + kick
            if not alive.all():
                point, moving = point.where(alive, start), alive.to(x.device)
                velocity, kick = velocity.where(moving, 0.0), kick.where(moving, 0.0)
            acceptance = (-error).exp().clamp_max(1).where(alive, 0.0)
            yield Proposal(point, acceptance, diverged, events, error)

    def total_energy(self, start: Point, transition: Transition, noise: Noise) -> Tensor:
        """The Hamiltonian of the state that `step` chose, given that step's start and noise.

        A chain that was rejected is at its start, with the velocity that was drawn there.
        """
        total = start.energy + transition.proposal.energy_error.where(transition.is_accepted, 0.0)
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

    def _half_kick(self, point: Point, scale: Tensor) -> tuple[Tensor, Tensor]:
        pairs = (e.half_kick(s.take(point.position), s.take(point.force)) for s, e in self._parts())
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
        valid = by_vector(inside, x).all(1) & end.isfinite().all(-1, keepdim=True)
        return end, join(self.segments, velocities), by_vector(events, x).any(1).cpu(), valid.cpu()

    def _parts(self) -> Iterator[tuple[Segment, Leapfrog]]:
        return zip(self.segments, self.integrators, strict=True)


def _uniforms(noise: Noise, count: int) -> Tensor:
    """``(count, 1)``, in float64 on the CPU."""
    like = torch.empty(count, 1, dtype=torch.float64, device="cpu")
    return (-noise.exponential(like, 1)).exp()
