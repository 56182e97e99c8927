"""The exact sampler's flights among thousands of faces. A bounce costs O(faces).

A flight follows only each face's depth and its rate of change. A bounce changes the rates by a
multiple of one row of the couplings ``N D N'``, for the normals N. The pushes of the faces are
added up, and turned into a position and a velocity by one matrix product at the end.

This serves a Polytope, alone or with other polyhedra, that `small` does not take because of its
size or its device. The flight runs on the CPU in either case. A face's *conormal* is D times its
normal, which is the direction in which a bounce changes the velocity.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_srnl.backends.small.walls import write_out
from torch_srnl.constraints import ConvexSet, Intersection, Polytope, Product
from torch_srnl.core.compiler import CannotCompileError, EntryPoint
from torch_srnl.core.memory import as_array
from torch_srnl.core.native import Pointer, advance, compiled, expanded, pointer
from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.core.tensors import dot, epsilon
from torch_srnl.kernels import Geometry
from torch_srnl.kernels.flight import Flight
from torch_srnl.kernels.hamiltonian import Leapfrog
from torch_srnl.kernels.taming import OVERDAMPED

MOST_FACES = 8192
"""The most faces that are followed in this way. Their couplings take 512 MB."""

_FACES_A_CAP = 100
"""A flight may bounce ``max_iterations`` times for each so many faces, since the bounces of a sound
flight grow with their number."""

_BLOCK = 64
"""The faces that are screened together, in vector instructions, for one that is met."""


def is_polytope(region: ConvexSet | None, size: int) -> bool:
    """Whether the set has only flat faces, at most `MOST_FACES`, and a `Polytope` gives some."""

    def has_polytope(region: ConvexSet, size: int) -> bool:
        if type(region) is Product or type(region) is Intersection:
            return any(has_polytope(part, layout.size) for part, layout in region.members(size))
        return type(region) is Polytope and region.face_count(size) > 0

    if region is None or not region.is_polyhedron or region.face_count(size) > MOST_FACES:
        return False
    return has_polytope(region, size) and region.face_normals(size) is not None


class CoupledFaces:
    """A polyhedron's faces and their couplings under D, in float64 on the CPU.

    If its plane has a basis, all is held in that basis's coordinates, which are far fewer.
    """

    def __init__(self, geometry: Geometry, size: int) -> None:
        mobility, walls = geometry.mobility, write_out(geometry.region, size)
        self._plane, self._cap = mobility.plane, geometry.cap
        self._cap *= math.ceil(len(walls.rows) / _FACES_A_CAP)
        self._basis = None if self._plane is None else self._plane.basis
        self._origin = mobility.onto_plane(walls.rows.new_zeros(size))
        self._normals = self._coordinates(walls.rows)
        self._offsets = walls.offsets + walls.rows @ self._origin
        root = mobility.root(walls.rows)
        self._root = None if root is None else self._coordinates(root)
        if self._root is None:
            self._conormals = self._coordinates(mobility.diffuse(walls.rows))
            couplings = self._conormals @ self._normals.mT
        else:
            white = self._normals @ self._root.mT
            self._conormals, couplings = white @ self._root, white @ white.mT
        self._couplings = as_array(couplings, torch.float64, couplings.shape)

    def fly(self, x: Tensor, velocity: Tensor, time: float) -> tuple[Flight, Tensor]:
        """Fly as `torch_srnl.kernels.flight.fly` does. Also return the end's least depth."""
        state = self._coordinates(torch.stack([x - self._origin, velocity]))
        heights = state @ self._normals.mT
        heights[0] += self._offsets
        pushes, events = np.zeros(heights.shape), np.zeros((len(x), 3), bool)
        arrays = self._couplings, as_array(heights, torch.float64, heights.shape), pushes
        _fly_all(*arrays, time, self._cap, events)
        state[0] += time * state[1]
        state += torch.from_numpy(pushes) @ self._conormals
        depth = (state[0] @ self._normals.mT + self._offsets).amin(-1, keepdim=True)
        offset, turned = self._vectors(state)
        flags = torch.from_numpy(events)
        capped = flags[:, 2:]
        end, turned = x.where(capped, self._origin + offset), (-velocity).where(capped, turned)
        return Flight(end, turned, flags), depth

    def untamed_kick(self, impulse: Tensor) -> Tensor | None:
        """D times the impulse, if D has a root and the kick is too gentle at every face to tame."""
        if self._root is None:
            return None
        coordinates = self._coordinates(impulse)
        sds = torch.from_numpy(np.sqrt(self._couplings.diagonal()))
        if not (coordinates @ self._conormals.mT <= OVERDAMPED.noise_lengths * sds).all():
            return None
        return self._vectors(coordinates @ self._root.mT @ self._root)

    def kinetic_energy(self, velocity: Tensor) -> Tensor | None:
        """`Leapfrog.kinetic_energy` by a triangular solve, or None if D has no root.

        Such a D may be so badly conditioned that an iterative solve would stall.
        """
        if self._root is None:
            return None
        root, coordinates = self._root, self._coordinates(velocity)
        white = torch.linalg.solve_triangular(root, coordinates, upper=True, left=False)
        return dot(white, white) / 2

    def _coordinates(self, vectors: Tensor) -> Tensor:
        return vectors if self._basis is None else vectors @ self._basis.value.mT

    def _vectors(self, coordinates: Tensor) -> Tensor:
        """Undo `_coordinates`. The result lies along the plane, or rounding would add up."""
        if self._basis is not None:
            return coordinates @ self._basis.value
        if self._plane is None:
            return coordinates
        return self._plane.flatten(coordinates.flatten(0, 1)).view_as(coordinates)


@dataclass(frozen=True)
class PolyhedronLeapfrog(Leapfrog):
    """The leapfrog step among `CoupledFaces`. Bounces are serial, so they run on the CPU."""

    faces: CoupledFaces

    def kinetic_energy(self, velocity: Tensor) -> Tensor:
        energy = self.faces.kinetic_energy(host_float64(velocity))
        return super().kinetic_energy(velocity) if energy is None else energy

    def half_kick(self, x: Tensor, energy_gradient: Tensor) -> tuple[Tensor, Tensor]:
        if not energy_gradient.any():  # as under a uniform law
            return energy_gradient, energy_gradient
        impulse = energy_gradient * (-self.time / 2)
        kick = self.faces.untamed_kick(host_float64(impulse))
        return (
            super().half_kick(x, energy_gradient) if kick is None else (narrowed(kick, x), impulse)
        )

    def fly(self, x: Tensor, velocity: Tensor) -> tuple[Flight, Tensor]:
        """Fly, and reject an end that rounding has put outside, as a projection is too slow."""
        try:
            flight, depth = self.faces.fly(host_float64(x), host_float64(velocity), self.time)
        except CannotCompileError:
            return super().fly(x, velocity)
        end, turned = narrowed(flight.position, x), narrowed(flight.velocity, x)
        inside, region = (depth >= 0).to(x.device), self.geometry.region
        if region is not None and not inside.all():
            inside = region.holds(end, epsilon(end)).unsqueeze(-1)
        return Flight(end, turned, flight.events.to(x.device)), inside


@EntryPoint
def _fly_all(
    couplings: np.ndarray,
    heights: np.ndarray,
    pushes: np.ndarray,
    time: float,
    cap: int,
    events: np.ndarray,
) -> None:
    """Follow each vector's bounces, and set its ``events``.

    ``heights`` holds the depths and then their rates, and is overwritten. ``pushes`` gets the
    weights of the conormals in the change of the position and in that of the velocity.
    """
    count, faces = len(events), len(couplings)
    table, all_depths = (
        pointer(couplings.ctypes.data, heights),
        pointer(heights.ctypes.data, heights),
    )
    for index in range(count):
        depths = advance(all_depths, index * faces)
        rates, time_left, bounces = advance(depths, count * faces), time, 0
        flown, face = _first_face(depths, rates, faces, time_left)
        while face >= 0 and bounces < cap:
            change = advance(table, face * faces)
            push = -2 * rates[face] / change[face]
            time_left, bounces = time_left - flown, bounces + 1
            pushes[0, index, face] += push * time_left
            pushes[1, index, face] += push
            _bounce(depths, rates, faces, flown, push, change)
            flown, face = _first_face(depths, rates, faces, time_left)
        events[index, 0], events[index, 2] = bounces > 0, face >= 0


@compiled
def _bounce(
    depths: Pointer, rates: Pointer, faces: int, flown: float, push: float, change: Pointer
) -> None:
    for face in range(faces):
        depths[face] += flown * rates[face]
        rates[face] += push * change[face]


@compiled
def _first_face(depths: Pointer, rates: Pointer, faces: int, time: float) -> tuple[float, int]:
    """When the flight meets a face, and which; or the whole time, and -1."""
    first = -1
    for start in range(0, faces, _BLOCK):
        count = min(_BLOCK, faces - start)
        if count < _BLOCK or _is_crossed(advance(depths, start), advance(rates, start), time):
            for face in range(start, start + count):
                if depths[face] + time * rates[face] < 0 and rates[face] < 0:
                    time, first = max(depths[face], 0.0) / -rates[face], face
    return time, first


@expanded
def _is_crossed(depths: Pointer, rates: Pointer, time: float) -> bool:
    """Whether any face of a whole block is crossed within the time."""
    crossed = 0
    for face in range(_BLOCK):
        crossed += depths[face] + time * rates[face] < 0
    return crossed > 0
