"""The rules that bring a step back into the set. Each returns along M times the inward normal."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import FAR, Capability, ConvexSet
from torch_srnl.core import checks
from torch_srnl.core.tensors import dot, epsilon, may_read, norm, positive, surely_all
from torch_srnl.mobility import Mobility
from torch_srnl.noise import Noise
from torch_srnl.solvers import tolerance

WILD = 1e4
"""A push is wild if its square is this many times the bridge's threshold: 100 noise lengths."""

LEAST_DRAW = 2.0**-10
"""Of the bridge. A smaller one could end a step within rounding of the wall, where a loss whose
density vanishes there is infinite."""

_RAY_STEPS = 30
"""Newton's method halves the distance even along a tangent, so this resolves float32."""

_RAY_TOLERANCE = 0.1
"""A ray has entered the set if it is within this share of the solvers' tolerance."""

_RAY_ROUNDING = 16
"""It has also entered if it is within this many units of rounding."""

_REFLECTIONS = 8
"""Enough for any corner of a box in which a few walls are met at once."""


class Path(NamedTuple):
    """A step before the set has acted."""

    start: Tensor
    end: Tensor
    half_noise_variance: float
    noise: Noise


class Outcome(NamedTuple):
    """Points ``(B, d)``, and the flags of `Info.events`."""

    points: Tensor
    events: Tensor

    @classmethod
    def untouched(cls, points: Tensor) -> Outcome:
        return cls(points, points.new_zeros((len(points), 3), dtype=torch.bool))

    @classmethod
    def returned(cls, points: Tensor, solved: Tensor, missed: Tensor | None = None) -> Outcome:
        return cls(points, event_flags(torch.ones_like(solved), missed, ~solved))


def event_flags(
    touched_wall: Tensor, missed_ray: Tensor | None = None, hit_cap: Tensor | None = None
) -> Tensor:
    """`Info.events` from its columns; one that is left out is never set."""
    never = torch.zeros_like(touched_wall)
    columns = (never if flags is None else flags for flags in (missed_ray, hit_cap))
    return torch.cat([touched_wall, *columns], -1)


def choose_rule(boundary: str, region: ConvexSet | None) -> str:
    """The name of the rule that a ``boundary=`` argument stands for; raises if the set has none."""
    checks.choice("boundary", boundary, BOUNDARIES)
    can_bridge = region is None or region.has_depth
    if boundary == "bridge" and not can_bridge:
        raise ValueError(
            f"boundary='bridge' needs faces or a level function, but {region} offers only a "
            "projection; use boundary='mirror', or declare it as a LevelSet"
        )
    if boundary == "auto":
        return "bridge" if can_bridge else "mirror"
    return boundary


def bridge(path: Path, region: ConvexSet, mobility: Mobility, cap: int) -> Outcome:
    """Return to a set shrunk by how far the path between the two steps went beyond each face.

    With depths a before and b after, the minimum m of a Brownian bridge with variance v solves
    ``(a - m)(b - m) = v E / 2``, for E from Exp(1). The right side is the bridge's threshold: the
    path touches the face if ``a b`` is below it. The wall then pushes by -m, and the step must
    end at depth ``b - m = threshold / (a - m)``. An untouched face gets the margin
    ``threshold / a``, the depth at which it would begin to push, so corners collect no atom.
    """
    x, z, size = path.start, path.end, path.end.shape[-1]
    if not path.half_noise_variance or not region.face_count(size):
        return implicit(z, region, mobility, cap)
    parts = itertools.count()
    draws = region.face_draws(z, lambda like, n: path.noise.exponential(like, n, next(parts)))
    draws = draws.clamp_min(LEAST_DRAW)
    before = region.depth(x).clamp_min(0)
    variance = positive(region.normal_variance(z, mobility.covariance(z))).expand_as(before)
    threshold = path.half_noise_variance * variance * draws
    push = bridge_push(before, region.depth(z), threshold)
    farthest = mobility.cached("farthest", lambda: region.length_scales(size).radius / 2)

    def push_back(
        z: Tensor, x: Tensor, before: Tensor, variance: Tensor, threshold: Tensor, push: Tensor
    ) -> Outcome:
        frozen = at_wall(z, region, mobility)
        if Capability.LEVEL_FUNCTION in region.capabilities:
            # A curved wall turns during the step: half of its push acts along the normal at the
            # start, and the projection supplies the rest along the normal at the end.
            half_push = push.clamp_max(region.inradius(z)) / (2 * variance)
            z = z + frozen.apply(region.curved_normals(x, half_push))
        for corrections_left in reversed(range(corner_corrections(region, mobility) + 1)):
            margin = region.fit_margin(bridge_margin(before, push, threshold, farthest), z)
            found = region.skew_project(z, margin, frozen, cap)
            pushes = found.pushes
            if pushes is None and corrections_left:
                pushes = region.pushes(z, found.points, margin, frozen, cap)
            if pushes is None or not corrections_left:
                break
            # In a corner, the other faces' pushes are part of each face's path.
            corrected = bridge_push(before, region.depth(found.points) - pushes, threshold)
            push = corrected.maximum(region.kept_push * push)
        return Outcome.returned(found.points, found.solved)

    pushed = ~(push <= 0).all(-1)
    return _for_rows(region, pushed, push_back, z, x, before, variance, threshold, push)


def corner_corrections(region: ConvexSet, mobility: Mobility) -> int:
    """A full D or J couples even the faces that meet at right angles."""
    return max(region.corner_corrections, 1 if mobility.dense else 0)


def bridge_push(before: Tensor, after: Tensor, threshold: Tensor) -> Tensor:
    """How far the bridge's minimum lies beyond the face."""
    gap = (before - after).clamp(-FAR, FAR)
    overshoot = ((gap.square() + 4 * threshold).sqrt() - before - after) / 2
    return torch.maximum(overshoot, -after).clamp_min(0)


def bridge_margin(
    before: Tensor, push: Tensor, threshold: Tensor, farthest: Tensor | float
) -> Tensor:
    """The depth at which the step must end.

    A wild drift across the whole set ends about one noise length deep instead. The bridge would
    end it ever closer to the wall, from where a gradient like ``1 / x`` never recovers.
    """
    wild = (push > farthest) & (push.square() > WILD * threshold)
    return torch.where(wild, threshold.sqrt(), threshold / positive(before + push))


def project(path: Path, region: ConvexSet, mobility: Mobility, cap: int) -> Outcome:
    """The paper's rule: the first point of the set on the ray ``z + t M nu``; else `implicit`."""

    def follow_ray(z: Tensor) -> Outcome:
        point, hit = _first_entry(z, region, mobility)
        fallback = _for_rows(region, ~hit[:, 0], lambda z: implicit(z, region, mobility, cap), z)
        solved = ~fallback.events[:, 2:]
        return Outcome.returned(point.where(hit, fallback.points), solved, missed=~hit)

    return _for_rows(region, _outside(path.end, region), follow_ray, path.end)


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
        frozen = at_wall(z, region, mobility)
        points, solved, _ = region.skew_project(z, region.no_margin(z), frozen, cap)
        return Outcome.returned(points, solved)

    return _for_rows(region, _outside(z, region), solve, z)


BOUNDARY_RULES = {"bridge": bridge, "project": project, "mirror": mirror}
BOUNDARIES = ("auto", *BOUNDARY_RULES)


def _outside(z: Tensor, region: ConvexSet) -> Tensor:
    return ~region.holds(z, 0.0)


def at_wall(z: Tensor, region: ConvexSet, mobility: Mobility) -> Mobility:
    """M where the wall acts, which matters if J depends on the state."""
    if mobility.skew.constant:
        return mobility
    return mobility.at(region.nearest(z, region.no_margin(z)))


def _first_entry(z: Tensor, region: ConvexSet, mobility: Mobility) -> tuple[Tensor, Tensor]:
    """Newton's method on the distance to the set, which is convex along the ray."""
    margin = region.no_margin(z)
    wall = region.nearest(z, margin)
    direction = mobility.at(wall).apply(wall - z)
    rounding = _RAY_ROUNDING * epsilon(z) * (norm(z) + norm(wall))
    allowed = _RAY_TOLERANCE * tolerance(z) * norm(wall - z) + rounding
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


def _for_rows(
    region: ConvexSet, chosen: Tensor, rule: Callable[..., Outcome], z: Tensor, *others: Tensor
) -> Outcome:
    """Apply a rule to the chosen rows. Where they cannot be picked out, mask it instead."""
    if not may_read(z) or (region.needs_whole_batch and chosen.any()):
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
