"""Moving starting points strictly inside a set: on the wall, many losses are infinite."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.constraints.base import ConvexSet
from torch_srnl.constraints.box import Box
from torch_srnl.constraints.polytope import Polytope
from torch_srnl.constraints.product import Product
from torch_srnl.core.precision import narrowed
from torch_srnl.core.tensors import epsilon, norm

_ROUNDING = 4
"""In units of rounding of the point's largest coordinate, a depth that counts as none."""

_OF_DISTANCE = 0.5
"""A point goes beyond the wall by this share of its distance from the set."""

_OF_INRADIUS = 0.1
"""It goes no deeper than this share of the inradius, so a far start does not cross a small set."""

_LEAST_SHARE = 0.25
"""Points that are scattered go between this share of that depth and all of it."""

_PROBES = 4
"""Pairs of random directions about a point of the wall. Their projections span a corner."""

_HALVINGS = 30
"""The most times that `pull_toward` halves a perturbation. It is then below float32's
resolution."""

_MOST_PROJECTED_FACES = 512
"""A projection on a polytope with more may take minutes, so points go toward its centre instead."""


def move_inside(
    region: ConvexSet, points: Tensor, precision: float, *, scatter: bool = False
) -> Tensor:
    """The points, with those that are outside the set moved strictly inside.

    Args:
        precision: the relative rounding that the result must survive.
        scatter: whether to vary the depths at random, which keeps the points apart.
    """
    if isinstance(region, Product):  # a factor that is inside stays as it is
        result = points.clone()
        for factor, layout in region.members(region.size):
            layout.put(result, move_inside(factor, layout.take(points), precision, scatter=scatter))
        return result
    outside = ~region.holds(points, precision).unsqueeze(-1)
    if (center := _center_of_large(region, points)) is not None:
        return _toward_center(region, points, center, scatter).where(outside, points)
    wall = region.nearest(points, region.no_margin(points))
    share: Tensor | float = 1.0
    if scatter:
        faces = region.face_count(points.shape[-1]) if region.has_depth else 1
        share = points.new_empty(len(points), faces).uniform_(_LEAST_SHARE, 1.0)
    if region.has_depth:
        inside = _by_margins(region, points, wall, precision, share)
    else:
        inside = _by_projections(region, points, wall, share)
    return inside.where(outside, points)


def _center_of_large(region: ConvexSet, like: Tensor) -> Tensor | None:
    if type(region) is Polytope and region.face_count(like.shape[-1]) > _MOST_PROJECTED_FACES:
        return narrowed(region.center, like).expand_as(like)
    return None


def _toward_center(region: ConvexSet, points: Tensor, center: Tensor, scatter: bool) -> Tensor:
    """Go straight toward the centre as far as the wall, and then some of the rest of the way."""
    plane = region.plane(points.shape[-1])
    outward = points - center if plane is None else plane.flatten(points - center)
    reach = region.ray_exit(center, outward)[0].clamp_max(1)
    share = torch.empty_like(reach).uniform_(_LEAST_SHARE, 1.0) if scatter else 1.0
    return center + reach * (1 - share * _OF_INRADIUS) * outward


def _by_margins(
    region: ConvexSet, points: Tensor, wall: Tensor, precision: float, share: Tensor | float
) -> Tensor:
    """Project on the set shrunk at the faces that the plain projection lands on."""
    rounding = (
        _ROUNDING * precision * torch.maximum(wall.abs(), points.abs()).amax(-1, keepdim=True)
    )
    beyond, depth = -region.depth(points), region.depth(wall)
    distance = beyond.where(beyond > 0, norm(points - wall))
    margin = torch.maximum(share * _OF_DISTANCE * distance, 2 * rounding)
    margin = torch.minimum(margin, share * _OF_INRADIUS * (0 * margin + region.inradius(points)))
    # The other faces may lose some of their depth, but not all.
    margin = margin.where((beyond >= 0) | (depth <= rounding), torch.minimum(margin, depth / 2))
    return region.nearest(wall, region.fit_margin(margin, points))


def _by_projections(
    region: ConvexSet, points: Tensor, wall: Tensor, share: Tensor | float
) -> Tensor:
    """Go toward an average of members about the projection, which is interior."""
    generator = torch.Generator().manual_seed(0)
    random = torch.randn(_PROBES, *points.shape, generator=generator, device="cpu")
    directions = narrowed(random, points) * norm(points - wall)
    probes = torch.cat([wall + directions, wall - directions, (2 * wall - points).unsqueeze(0)])
    members = region.project(probes)
    return region.project(wall.lerp(members.mean(0), _OF_DISTANCE * share))


def leave_wall(region: ConvexSet, points: Tensor) -> Tensor:
    """The points, with those that lie exactly on a face moved a little way inside."""
    if isinstance(region, Product):
        result = points.clone()
        for factor, layout in region.members(region.size):
            layout.put(result, leave_wall(factor, layout.take(points)))
        return result
    if not region.has_depth:
        return points
    depth, size = region.depth(points), points.abs().amax(-1, keepdim=True)
    on_wall = depth <= 0
    if not on_wall.any():
        return points
    if (center := _center_of_large(region, points)) is not None:
        inside = _toward_center(region, points, center, scatter=False)
        return inside.where(on_wall.any(-1, keepdim=True), points)
    scale = torch.minimum(size.where(size > 0, 1.0), 0 * depth + region.inradius(points))
    margin = torch.where(on_wall, _OF_INRADIUS * scale, (_OF_INRADIUS * scale).minimum(depth))
    inside = region.nearest(points, region.fit_margin(margin, points))
    return inside.where(on_wall.any(-1, keepdim=True), points)


def pull_toward(region: ConvexSet, points: Tensor, start: Tensor) -> Tensor:
    """Halve each point's distance from an interior start until it is at least half as deep.

    This sizes a perturbation to the space that the set leaves. Points that cannot be brought in
    so, because the start is not interior, are left as they are.
    """
    if isinstance(region, Product):
        result = points.clone()
        for factor, layout in region.members(region.size):
            layout.put(result, pull_toward(factor, layout.take(points), layout.take(start)))
        return result
    plane = region.plane(points.shape[-1])
    moved = points if plane is None else plane.project(points)
    for _ in range(_HALVINGS):
        deep = _half_as_deep(region, moved, start)
        if deep.all():
            break
        moved = moved.where(deep, (moved + start) / 2)
    return moved.where(deep, points)


def _half_as_deep(region: ConvexSet, points: Tensor, start: Tensor) -> Tensor:
    """Whether each point is at least half as deep as the start.

    By convexity that holds if the point twice as far from the start is a member.
    """
    if not region.has_depth:
        return region.holds(2 * points - start, epsilon(points)).unsqueeze(-1)
    depth = region.depth(start)
    deep = (depth > 0) & (region.depth(points) >= depth / 2)
    if isinstance(region, Box):  # whose coordinates are judged one by one
        return torch.logical_and(*deep.chunk(2, -1))
    return deep.all(-1, keepdim=True)
