"""The exact sampler's flights among thousands of faces. A bounce costs O(faces).

A flight follows only each face's depth and its rate of change. A bounce changes the rates by a
multiple of one row of the couplings ``N D N'``, for the normals N. The pushes of the faces are
added up, and turned into a position and a velocity by one matrix product at the end.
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

MOST_FACES = 8192
"""Their couplings take 512 MB."""

_FACES_A_CAP = 100
"""The bounces of a sound flight grow with the faces, so the cap holds for each so many of them."""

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
    """A polyhedron's faces and their couplings under D, in float64 on the CPU."""

    def __init__(self, geometry: Geometry, size: int) -> None:
        self._mobility, walls = geometry.mobility, write_out(geometry.region, size)
        self._normals, self._offsets = walls.rows, walls.offsets
        self._cap = geometry.cap * math.ceil(len(walls.rows) / _FACES_A_CAP)
        self._root = self._mobility.root(walls.rows)
        if self._root is None:
            self._conormals = self._mobility.diffuse(walls.rows)
            couplings = self._conormals @ walls.rows.mT
        else:  # the conormals are kept as weights of the root's rows, which are far fewer
            self._conormals = walls.rows @ self._root.mT
            couplings = self._conormals @ self._conormals.mT
        self._couplings = as_array(couplings, torch.float64, couplings.shape)

    def fly(self, x: Tensor, velocity: Tensor, time: float) -> Flight:
        """`torch_srnl.kernels.flight.fly`."""
        state = torch.stack([x, velocity])
        heights = state @ self._normals.mT
        heights[0] += self._offsets
        pushes, events = np.zeros(heights.shape), np.zeros((len(x), 3), bool)
        arrays = self._couplings, as_array(heights, torch.float64, heights.shape), pushes
        _fly_all(*arrays, time, self._cap, events)
        changes = torch.from_numpy(pushes) @ self._conormals
        shift, turn = changes if self._root is None else changes @ self._root
        flags = torch.from_numpy(events)
        capped = flags[:, 2:]
        end = self._mobility.onto_plane(x + time * velocity + shift)
        return Flight(x.where(capped, end), (-velocity).where(capped, velocity + turn), flags)

    def kinetic_energy(self, velocity: Tensor) -> Tensor | None:
        """`Leapfrog.kinetic_energy` if D has a root, whose condition would stall an iteration."""
        if self._root is None:
            return None
        assert self._mobility.plane is not None
        assert self._mobility.plane.basis is not None
        basis, root = self._mobility.plane.basis.value, self._root
        triangle = self._mobility.cached("triangle", lambda: root @ basis.mT)
        white = torch.linalg.solve_triangular(triangle, velocity @ basis.mT, upper=True, left=False)
        return dot(white, white) / 2


@dataclass(frozen=True)
class PolyhedronLeapfrog(Leapfrog):
    """Bounces are serial, so they run on the CPU whatever the device."""

    faces: CoupledFaces

    def kinetic_energy(self, velocity: Tensor) -> Tensor:
        energy = self.faces.kinetic_energy(host_float64(velocity))
        return super().kinetic_energy(velocity) if energy is None else energy

    def fly(self, x: Tensor, velocity: Tensor) -> tuple[Flight, Tensor]:
        """A flight that rounding has carried outside is lost, as a return would cost too much."""
        try:
            flight = self.faces.fly(host_float64(x), host_float64(velocity), self.time)
        except CannotCompileError:
            return super().fly(x, velocity)
        region = self.geometry.region
        assert region is not None
        end, turned = narrowed(flight.position, x), narrowed(flight.velocity, x)
        inside = (region.depth(end) >= 0).all(-1)
        inside = inside if inside.all() else region.holds(end, epsilon(end))
        return Flight(end, turned, flight.events.to(x.device)), inside.unsqueeze(-1)


@EntryPoint
def _fly_all(
    couplings: np.ndarray,
    heights: np.ndarray,
    pushes: np.ndarray,
    time: float,
    cap: int,
    events: np.ndarray,
) -> None:
    """``heights`` holds the depths and their rates, and is used up.

    ``pushes`` gets the weights of the conormals in the change of the position and of the velocity.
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
