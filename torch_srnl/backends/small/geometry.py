"""The record that describes a geometry to the compiled code."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_srnl.backends.small.walls import (
    FLAT,
    ROUND,
    Walls,
    draw_places,
    leaves,
    margin_limits,
    write_out,
)
from torch_srnl.constraints import Box, ConvexSet, Polytope
from torch_srnl.core.memory import Loan
from torch_srnl.core.native import record
from torch_srnl.core.tensors import identity, on_host
from torch_srnl.kernels import Geometry
from torch_srnl.kernels.boundary import corner_corrections
from torch_srnl.kernels.taming import TamingLimit, noise_probe
from torch_srnl.solvers.complementarity import Coupling
from torch_srnl.solvers.pivoting import workspace

_LARGEST_SIZE = 256
"""Beyond this size, torch's own matrix products are the faster."""

_LARGEST_STRUCTURED_SIZE = 64
"""Beyond this size, it is faster to use any structure that the set and M have."""

_MOST_FACES = 1024
"""The couplings between the faces take memory that grows with the square of their number."""

SCRATCH_ROWS = 20
"""Taming needs this many rows of scratch space, with the step's own."""

GEOMETRY = record(
    i8="""size flat round rows width cap corrections has_plane right_angles
          normals by_coordinate offsets conormals couplings starts radii orders sags probe inradii
          mobility diffusion root projector origin free
          push_directions push_couplings push_scales groups room caps draws workspace scratch""",
    f8="kept_push farthest dimension noise_lengths root_factor linear_factor",
)
"""The first line has counts and flags, and the next three addresses. With the `Walls`' rows A,
``normals`` is A, ``by_coordinate`` A', ``conormals`` A D and ``couplings`` A D A'. Square matrices
are transposed, so that a product adds up whole rows."""


def fits_dense_kernel(geometry: Geometry, like: Tensor, *, flat_only: bool) -> bool:
    """Whether the compiled steps take this geometry, for vectors such as ``like``."""
    region, mobility, size = geometry.region, geometry.mobility, like.shape[-1]
    unstructured = mobility.dense or type(region) is Polytope
    largest = _LARGEST_SIZE if unstructured else _LARGEST_STRUCTURED_SIZE
    if not (on_host(like) and like.numel() and size <= largest and mobility.skew.constant):
        return False
    if region is not None and region.face_count(size) > _MOST_FACES:
        return False
    known = FLAT if flat_only else FLAT + ROUND
    return all(type(leaf) in known for leaf, _ in leaves(region, size))


class DenseGeometry:
    """A set and M as dense matrices, in a `GEOMETRY` record. One thread may use it at a time.

    Args:
        limit: the limit on the depth that a tamed drift may gain.
        bridges: whether it is to serve the bridge rule, and not flights.
    """

    def __init__(
        self, geometry: Geometry, like: Tensor, limit: TamingLimit, *, bridges: bool
    ) -> None:
        self.records, self._loans = np.zeros(1, GEOMETRY), list[Loan]()
        dense, size = self.records[0], like.shape[-1]
        wide = torch.zeros(1, size, dtype=torch.float64, device="cpu")
        region, mobility = geometry.region, geometry.mobility
        walls = write_out(region, size)
        dense["size"], dense["rows"], dense["cap"] = size, len(walls.rows), geometry.cap
        dense["flat"], dense["round"] = len(walls.flat_faces), len(walls.round_faces)
        dense["noise_lengths"], dense["root_factor"], dense["linear_factor"] = limit
        dense["width"] = max(size, len(walls.rows), region.face_count(size) if region else 0)
        dense["has_plane"] = mobility.plane is not None
        dense["right_angles"] = type(region) is Box and mobility.has_diagonal_noise
        unit, conormals = identity(wide), mobility.diffuse(walls.rows)
        self.diffusion = mobility.diffuse(unit)
        free = wide + 1 if mobility.plane is None else mobility.plane.without_fixed(wide + 1)
        self._lend(
            normals=walls.rows,
            by_coordinate=walls.rows.mT,
            offsets=walls.offsets,
            conormals=conormals,
            couplings=conormals @ walls.rows.mT,
            starts=walls.starts,
            radii=walls.radii,
            orders=walls.orders,
            mobility=mobility.matrix(wide).mT,
            diffusion=self.diffusion,
            root=mobility.colour(unit),
            projector=mobility.flatten(unit),
            origin=mobility.onto_plane(wide),
            free=free,
            scratch=wide.new_zeros(SCRATCH_ROWS * int(dense["width"])),
        )
        if region is not None and dense["round"]:
            dense["dimension"] = region.dimension(size)
            inradii = torch.zeros_like(region.no_margin(wide)) + region.inradius(wide)
            probe, faces = noise_probe(mobility, like).double(), walls.round_faces
            sags = region.sag(wide, probe)[0, faces]
            self._lend(sags=sags, probe=walls.rows @ probe[0], inradii=inradii[0, faces])
        if region is not None and dense["flat"] and bridges:
            self._describe_bridge(geometry, region, walls, wide)

    def _describe_bridge(
        self, geometry: Geometry, region: ConvexSet, walls: Walls, wide: Tensor
    ) -> None:
        dense, size, faces = self.records[0], wide.shape[-1], walls.flat_faces
        dense["corrections"] = corner_corrections(region, geometry.mobility)
        dense["kept_push"], dense["farthest"] = region.kept_push, geometry.scales.radius / 2
        coupling = Coupling.of(geometry.mobility.matrix(wide), walls.rows)
        limits = margin_limits(region, size)
        self._lend(
            push_directions=coupling.directions.mT,
            push_couplings=coupling.matrix.mT,
            push_scales=coupling.scale,
            groups=limits.groups[faces],
            room=limits.room[faces],
            caps=limits.caps[faces],
            workspace=torch.from_numpy(workspace(len(faces))),
            draws=draw_places(region, size)[faces],
        )

    def _lend(self, **tensors: Tensor) -> None:
        """Store the tensors' addresses in the fields of these names, and keep the tensors alive."""
        for name, tensor in tensors.items():
            dtype = torch.float64 if tensor.is_floating_point() else torch.int64
            self._loans.append(Loan([tensor], dtype, [tensor.numel()]))
            self.records[0][name] = self._loans[-1].addresses[0]
