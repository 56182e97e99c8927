"""The rules that bring a step back into the set. Each returns along M times the inward normal.

The *skew projection* of z is the y in the set for which ``y - z`` lies in M times the inward normal
cone at y. It is unique because D is positive definite, and `implicit` finds it. All three rules are
built on it:

- `bridge` projects on a set that is shrunk by a random margin. It needs faces or a level function.
- `mirror` reflects the point through its projection. It needs only a projection.
- `project` is the paper's rule. It leaves an atom on the wall, and a bias of order ``sqrt(lr)``.

The bridge is the half-space scheme of Lépingle and Gobet, which is exact for one flat face and a
constant drift. It is extended in these ways:

- At a curved wall, half of the push acts along the normal at the start of the step, and the rest
  along the normal at its end. This removes the bias of order ``sqrt(lr)`` that the turning of the
  normal would leave.
- In a corner, all the active faces are solved together. The margins are then corrected for the
  other faces' pushes, `corner_corrections` times, and each correction costs another solve. The step
  is too large for the rule where the noise exceeds the gaps between neighbouring faces.
- Faces may share one random draw, so that redundant ones count once: see `ConvexSet.face_draws`.
- Margins that would empty a thin set are scaled down by `ConvexSet.fit_margin`.
- A drift across the whole set ends about one noise length deep: see `bridge_margin`.
- A force that is infinite on the wall is limited beforehand, in `taming.py`.

With no noise, the bridge is the skew projection.
"""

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

RUNAWAY = 1e4
"""A push may count as a runaway if its square is this many times the bridge's threshold. It is then
about 100 noise lengths long."""

LEAST_DRAW = 2.0**-10
"""The floor on the bridge's exponential draw. A smaller draw could end a step within rounding of
the wall, where the loss is infinite if the density vanishes there."""

_RAY_STEPS = 30
"""The most Newton steps along a ray. Each at least halves the distance to the set, even along a
tangent, so this many resolve float32."""

_RAY_TOLERANCE = 0.1
"""A ray has entered the set if it is within this share of the solvers' tolerance."""

_RAY_ROUNDING = 16
"""It has also entered if it is within this many units of rounding."""

_REFLECTIONS = 8
"""The most reflections of the mirror rule. They suffice where a few faces of a box meet."""


class Path(NamedTuple):
    """A step before the set has acted."""

    start: Tensor
    end: Tensor
    half_noise_variance: float
    noise: Noise


class Confined(NamedTuple):
    """The points ``(B, d)`` after the set has acted, and the flags of `Info.events`."""

    points: Tensor
    events: Tensor

    @classmethod
    def untouched(cls, points: Tensor) -> Confined:
        return cls(points, points.new_zeros((len(points), 3), dtype=torch.bool))

    @classmethod
    def returned(cls, points: Tensor, solved: Tensor, missed: Tensor | None = None) -> Confined:
        return cls(points, event_flags(torch.ones_like(solved), missed, ~solved))


def event_flags(
    touched_wall: Tensor, missed_ray: Tensor | None = None, hit_cap: Tensor | None = None
) -> Tensor:
    """Join the columns of `Info.events`. A column that is left out is all False."""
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


def bridge(path: Path, region: ConvexSet, mobility: Mobility, cap: int) -> Confined:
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
    ) -> Confined:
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
        return Confined.returned(found.points, found.solved)

    pushed = ~(push <= 0).all(-1)
    return _for_rows(region, pushed, push_back, z, x, before, variance, threshold, push)


def corner_corrections(region: ConvexSet, mobility: Mobility) -> int:
    """How often the bridge corrects its margins for the pushes of the other faces.

    A dense D or J couples even faces that meet at right angles, so it needs at least one
    correction.
    """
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

    A runaway drift across the whole set ends about one noise length deep instead. The bridge would
    end it ever closer to the wall, from where a gradient like ``1 / x`` never recovers.
    """
    runaway = (push > farthest) & (push.square() > RUNAWAY * threshold)
    return torch.where(runaway, threshold.sqrt(), threshold / positive(before + push))


def project(path: Path, region: ConvexSet, mobility: Mobility, cap: int) -> Confined:
    """The paper's rule: the first point of the set on the ray ``z + t M nu``; else `implicit`."""

    def follow_ray(z: Tensor) -> Confined:
        point, hit = _first_entry(z, region, mobility)
        fallback = _for_rows(region, ~hit[:, 0], lambda z: implicit(z, region, mobility, cap), z)
        solved = ~fallback.events[:, 2:]
        return Confined.returned(point.where(hit, fallback.points), solved, missed=~hit)

    return _for_rows(region, _outside(path.end, region), follow_ray, path.end)


def mirror(path: Path, region: ConvexSet, mobility: Mobility, cap: int) -> Confined:
    """Reflect a point through its skew projection y, to ``2 y - z``, for as long as it is outside.

    Oblique reflections can circle a corner for ever. So a step that is still outside after
    `_REFLECTIONS` of them ends halfway between its start and its first projection.

    The rule is poor where the force presses hard on the wall, since it turns that force into depth.
    """
    wall = first = implicit(path.end, region, mobility, cap)
    z, events = path.end, first.events
    for _ in range(_REFLECTIONS):
        if surely_all(~wall.events):
            return Confined(wall.points, events)
        z = 2 * wall.points - z
        wall = implicit(z, region, mobility, cap)
        events = events | wall.events
    z = torch.where(wall.events[:, :1], (path.start + first.points) / 2, z)
    return Confined(implicit(z, region, mobility, cap).points, events)


def implicit(z: Tensor, region: ConvexSet, mobility: Mobility, cap: int) -> Confined:
    """The skew projection of the points that are outside."""

    def solve(z: Tensor) -> Confined:
        frozen = at_wall(z, region, mobility)
        points, solved, _ = region.skew_project(z, region.no_margin(z), frozen, cap)
        return Confined.returned(points, solved)

    return _for_rows(region, _outside(z, region), solve, z)


BOUNDARY_RULES = {"bridge": bridge, "project": project, "mirror": mirror}
BOUNDARIES = ("auto", *BOUNDARY_RULES)


def _outside(z: Tensor, region: ConvexSet) -> Tensor:
    return ~region.holds(z, 0.0)


def at_wall(z: Tensor, region: ConvexSet, mobility: Mobility) -> Mobility:
    """M with a state-dependent J fixed at the point of the set that is nearest to z."""
    if mobility.skew.constant:
        return mobility
    return mobility.at(region.nearest(z, region.no_margin(z)))


def _first_entry(z: Tensor, region: ConvexSet, mobility: Mobility) -> tuple[Tensor, Tensor]:
    """The first point of the set on the ray from z, and whether the ray meets the set at all.

    It is found by Newton's method on the distance to the set, which is convex along the ray.
    """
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
    region: ConvexSet, chosen: Tensor, rule: Callable[..., Confined], z: Tensor, *others: Tensor
) -> Confined:
    """Apply a rule to the chosen rows. Where they cannot be picked out, mask it instead."""
    if not may_read(z) or (region.needs_whole_batch and chosen.any()):
        points, events = rule(z, *others)
        return Confined(points.where(chosen.unsqueeze(-1), z), events & chosen.unsqueeze(-1))
    rows = chosen.nonzero()[:, 0]
    if len(rows) == len(z):
        return rule(z, *others)
    outcome = Confined.untouched(z)
    if not len(rows):
        return outcome
    points, events = rule(z[rows], *(other[rows] for other in others))
    return Confined(z.index_copy(0, rows, points), outcome.events.index_copy(0, rows, events))
