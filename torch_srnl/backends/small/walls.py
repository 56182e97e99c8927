"""A set's faces as the rows of one matrix."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import (
    FAR,
    Ball,
    Box,
    ConvexSet,
    Ellipsoid,
    Intersection,
    L1Ball,
    Ordered,
    Polytope,
    Product,
    Simplex,
)

FLAT = (Box, Simplex, Ordered, Polytope)
"""The sets with flat faces. A subclass may behave in any way, so only these very types count."""

ROUND = (Ball, Ellipsoid, L1Ball)
"""The sets with one round face."""


class Walls(NamedTuple):
    """A set's faces, by the *heights* ``rows @ x + offsets`` of a point x, in float64 on the CPU.

    A flat face has one height, which is its depth. A round face has several, and its depth is its
    radius less their norm. The flat faces come first, and those at infinity are left out.
    """

    rows: Tensor
    offsets: Tensor
    flat_faces: Tensor
    """The numbers of the flat faces among all those of the set."""
    round_faces: Tensor
    starts: Tensor
    """The first row of each round face, and the end of the last."""
    radii: Tensor
    orders: Tensor
    """The order of each round face's norm: 2, or 1 for an L1 ball."""


def leaves(region: ConvexSet | None, size: int) -> Iterator[tuple[ConvexSet, Tensor]]:
    """The simple sets that a set is made of, in the order of its faces, with their coordinates."""

    def walk(region: ConvexSet, coordinates: Tensor) -> Iterator[tuple[ConvexSet, Tensor]]:
        if type(region) is not Product and type(region) is not Intersection:
            yield region, coordinates
            return
        for member, layout in region.members(len(coordinates)):
            for block in layout.take(coordinates):
                yield from walk(member, block)

    return iter(()) if region is None else walk(region, torch.arange(size, device="cpu"))


def write_out(region: ConvexSet | None, size: int) -> Walls:
    """The walls of a set whose leaves are all `FLAT` or `ROUND`."""
    origin = torch.zeros(1, size, dtype=torch.float64, device="cpu")
    depths = origin[0, :0] if region is None else region.depth(origin)[0]
    is_round = torch.zeros_like(depths, dtype=torch.bool)
    normals, spheres, first = origin.new_zeros(len(depths), size), [], 0
    for leaf, coordinates in leaves(region, size):
        count, sphere = leaf.face_count(len(coordinates)), _as_ball(leaf, len(coordinates))
        if sphere is not None:
            rows = origin.new_zeros(len(sphere[0]), size).index_copy(1, coordinates, sphere[0])
            spheres.append((rows, *sphere[1:]))
            is_round[first] = True
        elif (leaf_normals := leaf.face_normals(len(coordinates))) is not None:
            normals[first : first + count, coordinates] = leaf_normals
        first += count
    flat = (~is_round & (depths < FAR)).nonzero()[:, 0]
    lengths = [len(flat), *(len(rows) for rows, *_ in spheres)]
    return Walls(
        rows=torch.cat([normals[flat], *(rows for rows, *_ in spheres)]),
        offsets=torch.cat([depths[flat], *(offsets for _, offsets, *_ in spheres)]),
        flat_faces=flat,
        round_faces=is_round.nonzero()[:, 0],
        starts=flat.new_tensor(lengths).cumsum(0),
        radii=origin.new_tensor([radius for *_, radius, _ in spheres]),
        orders=flat.new_tensor([order for *_, order in spheres]),
    )


def _as_ball(leaf: ConvexSet, size: int) -> tuple[Tensor, Tensor, float, int] | None:
    """A round face's rows, offsets, radius and order."""
    if isinstance(leaf, L1Ball):
        rows = torch.eye(size, dtype=torch.float64, device="cpu")
        return rows, rows.new_zeros(size), leaf.radius, 1
    sphere = leaf.as_sphere(size)
    return None if sphere is None else (*sphere, 2)


class MarginLimits(NamedTuple):
    """What `ConvexSet.fit_margin` does, as a number of each kind for each face."""

    groups: Tensor
    """Each face's group. A group's margins are scaled down until their sum is within ``room``."""
    room: Tensor
    caps: Tensor
    """Each margin is then cut to this."""


def margin_limits(region: ConvexSet, size: int) -> MarginLimits:
    """Tabulate `ConvexSet.fit_margin` for the compiled bridge rule."""
    groups, room, first = [], [], 0
    for leaf, coordinates in leaves(region, size):
        groups.append(first + leaf.margin_groups(len(coordinates)))
        room.append(_largest_margins(leaf, len(coordinates)))
        first += len(room[-1])
    return MarginLimits(torch.cat(groups), torch.cat(room), _largest_margins(region, size))


def _largest_margins(region: ConvexSet, size: int) -> Tensor:
    """The largest margin that each face may have while the others have none."""
    alone = FAR * torch.eye(region.face_count(size), dtype=torch.float64, device="cpu")
    return region.fit_margin(alone, alone.new_zeros(len(alone), size)).diagonal()


def draw_places(region: ConvexSet, size: int) -> Tensor:
    """Where each face finds its draw for the bridge rule, as rows ``(part, stride, place)``.

    Vector i takes draw ``i * stride + place`` of that part of the step's noise.
    """
    places: list[list[int]] = []
    parts = 0

    def numbers(like: Tensor, width: int) -> Tensor:
        nonlocal parts
        first, stride = len(places), len(like) * width
        places.extend([parts, stride, place] for place in range(stride))
        parts += 1
        return torch.arange(first, len(places), device="cpu").view(len(like), width)

    chosen = region.face_draws(torch.zeros(1, size, device="cpu"), numbers).long()
    table = torch.tensor(places, dtype=torch.int64, device="cpu").view(-1, 3)
    return table[chosen[0].expand(region.face_count(size))]
