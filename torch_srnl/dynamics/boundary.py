"""The rules that bring a step back into the set. Each returns along M times the inward normal."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import ConvexSet
from torch_srnl.constraints.box import FAR
from torch_srnl.core.tensors import dot, epsilon, norm, on_host, positive, surely_all
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import tolerance

Draws = Callable[[int, int], Tensor]
"""Given a width and the number of a set's part, that many draws from Exp(1) for each vector."""

WILD = 1e4
_RAY_STEPS = 30
_REFLECTIONS = 8


class Path(NamedTuple):
    """A step before the set has acted; ``heat`` is ``lr * temperature``."""

    start: Tensor
    end: Tensor
    heat: float
    draws: Draws


class Outcome(NamedTuple):
    """Points ``(B, d)``, and flags ``(B, 3)``: touched the wall, missed the ray, hit the cap."""

    points: Tensor
    events: Tensor

    @classmethod
    def untouched(cls, points: Tensor) -> Outcome:
        return cls(points, points.new_zeros((len(points), 3), dtype=torch.bool))

    @classmethod
    def returned(cls, points: Tensor, solved: Tensor, missed: Tensor | None = None) -> Outcome:
        touched = torch.ones_like(solved)
        return cls(
            points, torch.cat([touched, ~touched if missed is None else missed, ~solved], -1)
        )


def bridge(path: Path, region: ConvexSet, mobility: Mobility, cap: int) -> Outcome:
    """Return to a set shrunk by how far the path between the two steps went beyond each face.

    With depths a before and b after, the minimum m of a Brownian bridge with variance v solves
    ``(a - m)(b - m) = v E / 2``. If it is negative the wall pushes by -m, and the step must end
    at depth ``b - m = v E / (2 (a - m))``. An untouched face gets the margin ``v E / (2 a)``,
    the depth at which it would begin to push, so that corners collect no atom either.
    """
    x, z, size = path.start, path.end, path.end.shape[-1]
    if not path.heat or not region.faces(size):
        return implicit(z, region, mobility, cap)
    farthest = mobility.keep("farthest", lambda: region.scales(size)[1] / 2)
    faces, half_push = [], z.new_zeros(()).expand_as(z)
    for index, part in enumerate(region.parts):
        before, after = part.depth(x).clamp_min(0), part.depth(z)
        spread, draws = positive(part.spread(z, mobility)), path.draws(part.draws(size), index)
        luck = path.heat * spread * draws.repeat(1, after.shape[-1] // max(draws.shape[-1], 1))
        faces.append((before, luck, _push(before, after, luck)))
        # A curved wall turns during the step: half of its push acts along the normal at the
        # start, and the projection supplies the rest along the normal at the end.
        if (normal := part.lean(x)) is not None:
            half_push = half_push + faces[-1][2].clamp_max(part.room(z)) / (2 * spread) * normal

    def push_back(
        z: Tensor, half_push: Tensor, before: Tensor, luck: Tensor, push: Tensor
    ) -> Outcome:
        frozen = _at_wall(z, region, mobility)
        z = z + frozen.apply(half_push)
        for passes in range(region.corner_passes + 1):
            margin = region.fit(_margin(before, push, luck, farthest), z)
            found = region.skew_project(z, margin, frozen, cap)
            if found.pushes is None or passes == region.corner_passes:
                break
            # In a corner, the other faces' pushes are part of each face's path.
            corrected = _push(before, region.depth(found.points) - found.pushes, luck)
            push = corrected.maximum(region.kept_push * push)
        return Outcome.returned(found.points, found.solved)

    before, luck, push = (torch.cat(each, -1) for each in zip(*faces, strict=True))
    return _for_rows(~(push <= 0).all(-1), push_back, z, half_push, before, luck, push)


def _push(before: Tensor, after: Tensor, luck: Tensor) -> Tensor:
    """How far the bridge's minimum lies beyond the face, for ``luck = v E / 2``."""
    gap = (before - after).clamp(-FAR, FAR)
    return torch.maximum(((gap.square() + 4 * luck).sqrt() - before - after) / 2, -after).clamp_min(
        0
    )


def _margin(before: Tensor, push: Tensor, luck: Tensor, farthest: float) -> Tensor:
    """A wild drift across the whole set ends about one noise length deep instead. The bridge
    would end it ever closer to the wall, from where a gradient like ``1 / x`` never recovers."""
    wild = (push > farthest) & (push.square() > WILD * luck)
    return torch.where(wild, luck.sqrt(), luck / positive(before + push))


def project(path: Path, region: ConvexSet, mobility: Mobility, cap: int) -> Outcome:
    """The paper's rule: the first point of the set on the ray ``z + t M nu``; else `implicit`."""

    def follow_ray(z: Tensor) -> Outcome:
        point, hit = _first_entry(z, region, mobility)
        fallback = _for_rows(~hit[:, 0], lambda z: implicit(z, region, mobility, cap), z)
        solved = ~fallback.events[:, 2:]
        return Outcome.returned(point.where(hit, fallback.points), solved, missed=~hit)

    return _for_rows(_outside(path.end, region), follow_ray, path.end)


def mirror(path: Path, region: ConvexSet, mobility: Mobility, cap: int) -> Outcome:
    """Reflect through the skew projection while outside.

    Oblique reflections can circle a corner for ever. A step that is still outside after a few
    ends halfway between its start and its first projection.
    """
    wall = first = implicit(path.end, region, mobility, cap)
    z, events = path.end, first.events
    for _ in range(_REFLECTIONS):
        if surely_all(~wall.events):
            return Outcome(wall.points, events)
        z = 2 * wall.points - z
        wall = implicit(z, region, mobility, cap)
        events = events | wall.events
    z = torch.where(wall.events[:, :1], (path.start + first.points) / 2, z)
    return Outcome(implicit(z, region, mobility, cap).points, events)


def implicit(z: Tensor, region: ConvexSet, mobility: Mobility, cap: int) -> Outcome:
    """The skew projection of the points that are outside."""

    def solve(z: Tensor) -> Outcome:
        frozen = _at_wall(z, region, mobility)
        points, solved, _ = region.skew_project(z, region.no_margin(z), frozen, cap)
        return Outcome.returned(points, solved)

    return _for_rows(_outside(z, region), solve, z)


BOUNDARY_RULES = {"bridge": bridge, "project": project, "mirror": mirror}


def _outside(z: Tensor, region: ConvexSet) -> Tensor:
    return ~region.holds(z, 0.0)


def _at_wall(z: Tensor, region: ConvexSet, mobility: Mobility) -> Mobility:
    """M where the wall acts, which matters if J depends on the state."""
    if mobility.skew.constant:
        return mobility
    return mobility.at(region.nearest(z, region.no_margin(z)))


def _first_entry(z: Tensor, region: ConvexSet, mobility: Mobility) -> tuple[Tensor, Tensor]:
    """Newton's method on the distance to the set, which is convex along the ray."""
    margin = region.no_margin(z)
    wall = region.nearest(z, margin)
    direction = mobility.at(wall).apply(wall - z)
    allowed = 0.1 * tolerance(z) * norm(wall - z) + 16 * epsilon(z) * (norm(z) + norm(wall))
    point, missed = z, torch.zeros_like(allowed, dtype=torch.bool)
    for _ in range(_RAY_STEPS):
        gap = wall - point
        hit, approach = norm(gap) <= allowed, dot(gap, direction)
        missed = missed | (~hit & (approach <= epsilon(z) * norm(gap) * norm(direction)))
        if surely_all(hit | missed):
            break
        point = point.where(hit | missed, point + dot(gap, gap) / approach * direction)
        wall = region.nearest(point, margin)
    return wall, hit


def _for_rows(chosen: Tensor, rule: Callable[..., Outcome], z: Tensor, *others: Tensor) -> Outcome:
    """Apply a rule to the chosen rows. Off the CPU, where choosing would synchronise, mask it."""
    if not on_host(z):
        points, events = rule(z, *others)
        return Outcome(points.where(chosen.unsqueeze(-1), z), events & chosen.unsqueeze(-1))
    rows = chosen.nonzero()[:, 0]
    if len(rows) == len(z):
        return rule(z, *others)
    outcome = Outcome.untouched(z)
    if not len(rows):
        return outcome
    points, events = rule(z[rows], *(other[rows] for other in others))
    return Outcome(z.index_copy(0, rows, points), outcome.events.index_copy(0, rows, events))
