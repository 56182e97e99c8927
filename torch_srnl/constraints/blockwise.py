"""Projections on one factor of a product under a diagonal D, which couples none of its blocks."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_srnl.constraints.base import PIVOTING_SIZE, ConvexSet
from torch_srnl.constraints.composite import Member
from torch_srnl.core.tensors import may_read
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution
from torch_srnl.solvers.rows import push_rows_inside

_MOST_FACES = 2 * PIVOTING_SIZE
"""A row that has left its set gets a matrix with the square of this many entries."""


def can_project_rows(member: Member, like: Tensor) -> bool:
    """Whether `project_rows` applies: the member is several copies of a small polyhedron."""
    region, layout = member
    if layout.count == 1 or not may_read(like):
        return False
    has_few_faces = region.is_polyhedron and 0 < region.face_count(layout.size) <= _MOST_FACES
    return has_few_faces and layout.size <= _MOST_FACES


def restricted(member: Member, diagonal: Tensor) -> list[Mobility]:
    """The M of each of a member's blocks."""
    plane = member.region.plane(member.layout.size)
    return [Mobility(None, each, plane) for each in member.layout.blocks(diagonal)]


def project_blocks(
    region: ConvexSet,
    z: Tensor,
    margin: Tensor,
    mobilities: Sequence[Mobility],
    cap: int,
    with_pushes: bool,
) -> Solution:
    """Project each block in turn. Vector i belongs to block ``i % len(mobilities)``."""
    points, solved, _ = Solution.exact(z.clone())
    pushes = torch.zeros_like(margin) if with_pushes else None
    for block, mobility in enumerate(mobilities):
        rows = slice(block, None, len(mobilities))
        points[rows], solved[rows], own = region.skew_project(z[rows], margin[rows], mobility, cap)
        if pushes is not None and own is None:
            own = region.pushes(z[rows], points[rows], margin[rows], mobility, cap)
        if pushes is not None and own is not None:
            pushes[rows] = own
        else:
            pushes = None
    return Solution(points, solved, pushes)


def project_rows(
    member: Member, z: Tensor, margin: Tensor, variances: Tensor, cap: int
) -> Solution:
    """Project all of a member's rows at once, where `can_project_rows` allows it."""
    region, size = member.region, member.layout.size
    normals, depth = region.face_normals(size), region.depth(z) - margin
    assert normals is not None
    found = push_rows_inside(z, depth, normals, variances, region.plane(size), cap)
    return found._replace(points=region.nearest(found.points, margin))
