"""The points that several sets have in common."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints.base import FAR, Constraint, ConvexSet, LengthScales, pull_inside
from torch_srnl.constraints.composite import Composite, Member
from torch_srnl.constraints.from_torch import TorchConstraint, vector_set
from torch_srnl.constraints.projected import as_convex_set
from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import Constant, epsilon, may_read
from torch_srnl.mobility import Covariance, Layout, Mobility, Plane
from torch_srnl.solvers import MAX_ITERATIONS, Solution
from torch_srnl.solvers.centre import central_depths
from torch_srnl.solvers.splitting import split

_PROJECTION_CAP = 10 * MAX_ITERATIONS
"""The cap on the iterations of `project`. It cannot report that it stopped early, so it may go on
for longer than a step."""

_MARGIN_POWERS = (8, -24)
"""The search for an interior point tries margins from 2^8 down to float32's resolution."""

_SEARCH_ROUNDS = 100
"""The most rounds of the search for a point that lies in all the sets."""

_PROJECTIONS_A_ROUND = 10
"""How often a round projects onto each set in turn."""

_LARGEST_CENTRED = 256
"""Up to this size, the margins of a polyhedron are limited by depths near its analytic centre."""

_LEAST_DEPTH = 64
"""A point no deeper than this many units of rounding does not show that there is an interior."""


class Intersection(Composite):
    """All of the given sets at once.

    Its return to the set is iterative, and slower than that of any one of them. Where they are all
    polyhedra, one `Polytope` is quicker.

    Args:
        sets: sets for vectors of one size, which must share an interior.

    Notes:
        The sets are checked for a common interior when the size of the vectors is known, and not
        when the intersection is built. `SpectralBall`, `PositiveSemidefinite`, `EachRow` and
        `EachColumn` cannot be among them.

    Example:
        >>> non_negative_ball = Intersection(Ball(1.0), Box(0, math.inf))
        >>> non_negative_ball.contains(torch.tensor([[0.6, 0.6], [-0.1, 0.5]]))
        tensor([ True, False])
    """

    corner_corrections = 2

    def __init__(self, *sets: Constraint | TorchConstraint) -> None:
        if not sets:
            raise ValueError("Intersection needs at least one set")
        self.sets: list[Constraint] = list(map(vector_set, sets))
        self._parts: list[ConvexSet] = []
        for region in map(as_convex_set, self.sets):
            self._parts += region.regions if isinstance(region, Intersection) else [region]
        self._anchors: dict[int, Constant] = {}

    def _arguments(self) -> dict[str, Any]:
        return {"sets": self.sets}

    @classmethod
    def _rebuild(cls, arguments: dict[str, Any]) -> Intersection:
        return cls(*arguments["sets"])

    @property
    def regions(self) -> Sequence[ConvexSet]:
        return self._parts

    def members(self, size: int) -> Sequence[Member]:
        return [Member(part, Layout(0, size)) for part in self._parts]

    def check(self, size: int) -> None:
        for part in self._parts:
            part.check(size)

    def equalities(self, size: int) -> tuple[Tensor, Tensor] | None:
        systems = [system for part in self._parts if (system := part.equalities(size))]
        if not systems:
            return None
        matrix = torch.cat([host_float64(rows) for rows, _ in systems])
        return matrix, torch.cat([host_float64(values) for _, values in systems])

    @cached_property
    def _planes(self) -> dict[int, tuple[Plane | None, Constant | None]]:
        """For each size, the plane, and flags for the faces that lie across fixed coordinates."""
        return {}

    def plane(self, size: int) -> Plane | None:
        if size not in self._planes:
            plane = super().plane(size)
            self._planes[size] = plane, self._constant_faces(plane, size)
        return self._planes[size][0]

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        mobility = Mobility(plane=self.plane(x.shape[-1]))
        return self.skew_project(x, margin, mobility, _PROJECTION_CAP).points

    def depth(self, x: Tensor) -> Tensor:
        return self._at_constant_faces(super().depth(x), FAR, x)

    def inradius(self, like: Tensor) -> Tensor:
        size = like.shape[-1]
        if size not in self._central_depths:
            self.anchor(like)
            normals = self.face_normals(size) if size <= _LARGEST_CENTRED else None
            if normals is None:
                self._central_depths[size] = None
            else:
                depths = self.depth(self._anchors[size].value)
                within = Mobility(plane=self.plane(size)).flatten(normals)
                self._central_depths[size] = Constant(
                    central_depths(within, host_float64(depths)[0])
                )
        known = self._central_depths[size]
        return self.depth(self.anchor(like)) if known is None else known.like(like)

    @cached_property
    def _central_depths(self) -> dict[int, Constant | None]:
        """The `central_depths` for each size, or None unless the set is a small polyhedron."""
        return {}

    def fit_margin(self, margin: Tensor, like: Tensor) -> Tensor:
        return ConvexSet.fit_margin(self, self._fit_each(margin, like), like)

    def length_scales(self, size: int) -> LengthScales:
        half_widths, radii = zip(*(part.length_scales(size) for part in self._parts), strict=True)
        return LengthScales(min(half_widths), min(radii))

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        z = mobility.onto_plane(z)
        found = self.pivot(z, margin, mobility, cap) or self._iterate(z, margin, mobility, cap)
        points = pull_inside(self, mobility.onto_plane(found.points), self.anchor(z))
        return found._replace(points=points)

    def anchor(self, like: Tensor) -> Tensor:
        """A point well inside every part, shaped ``(1, d)``; raises if there is none."""
        size = like.shape[-1]
        if size not in self._anchors:
            origin = torch.zeros(size, dtype=torch.float64, device="cpu")
            if not self.has_depth:  # a user's projection may work only on the parameters' like
                origin = like.new_zeros(size)
            self._anchors[size] = Constant(self._find_anchor(origin))
        return self._anchors[size].like(like)

    def _covariance_of(self, layout: Layout, covariance: Covariance) -> Covariance:
        return covariance

    def _constant_faces(self, plane: Plane | None, size: int) -> Constant | None:
        """One part may fix a coordinate that another bounds, as in a simplex with a zero."""
        if plane is None or plane.fixed is None:
            return None
        flags = []
        for part in self._parts:
            normals = part.face_normals(size)
            if normals is None:
                flags.append(plane.fixed.new_zeros(part.face_count(size)))
            else:
                flags.append(~plane.without_fixed(normals).any(-1))
        return Constant(torch.cat(flags))

    def _at_constant_faces(self, per_face: Tensor, value: float, like: Tensor) -> Tensor:
        self.plane(like.shape[-1])
        flags = self._planes[like.shape[-1]][1]
        return per_face if flags is None else per_face.masked_fill(flags.on(like.device), value)

    def _fit_each(self, margin: Tensor, like: Tensor) -> Tensor:
        return super().fit_margin(self._at_constant_faces(margin, 0.0, like), like)

    def _iterate(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        """Most points need only one part: its answer stands if the other parts admit it."""
        if not (may_read(z) and self.has_depth and mobility.skew.constant) or mobility.plane:
            return split(z, self._projections(margin, z), mobility, cap)
        points, solved, _ = Solution.exact(z.clone())
        pending = torch.arange(len(z), device=z.device)
        shares = [share for _, share in self._by_member(self._fit_each(margin, z), z)]
        for part, share in zip(self._parts, shares, strict=True):
            trial = part.skew_project(z[pending], share[pending], mobility, cap)
            admitted = trial.solved[:, 0]
            for other, other_share in zip(self._parts, shares, strict=True):
                if other is not part:
                    deep_enough = other.depth(trial.points) >= other_share[pending]
                    admitted = admitted & deep_enough.all(-1)
            points[pending], pending = trial.points, pending[~admitted]
            if not len(pending):
                return Solution(points, solved)
        rest = split(z[pending], self._projections(margin[pending], z[pending]), mobility, cap)
        points[pending], solved[pending] = rest.points, rest.solved
        return Solution(points, solved)

    def _projections(self, margin: Tensor, like: Tensor) -> list[Callable[[Tensor], Tensor]]:
        shares = self._by_member(self._fit_each(margin, like), like)
        return [partial(member.region.nearest, margin=share) for member, share in shares]

    def _find_anchor(self, origin: Tensor) -> Tensor:
        """Project in turn on the parts, shrunk by margins of every size, and keep the deepest."""
        size = len(origin)
        margins = 2.0 ** torch.arange(*_MARGIN_POWERS, -1, dtype=origin.dtype, device=origin.device)
        points = origin.repeat(len(margins), 1)
        if not self.has_depth:  # a part with no faces is entered by averaging points of its wall
            generator = torch.Generator().manual_seed(0)
            white = torch.randn(points.shape, generator=generator, device="cpu")
            points = points + white.to(points)
        margins = margins.unsqueeze(-1).expand(-1, self.face_count(size))
        projections, mobility = self._projections(margins, points), Mobility(plane=self.plane(size))
        for attempt in range(_SEARCH_ROUNDS):
            earlier = points
            for project in projections * _PROJECTIONS_A_ROUND:
                points = project(points)
            points = mobility.onto_plane(points)
            inside = self.holds(points, epsilon(points))
            if attempt and inside.any():
                anchor = self._deepest(points[inside])
                if (self.depth(anchor) > _LEAST_DEPTH * epsilon(anchor) * anchor.abs().max()).all():
                    return anchor
            if attempt and torch.equal(points, earlier):  # and so would every later round be
                break
        raise ValueError(f"{self} is empty or flat: no point lies strictly inside all of its sets")

    def _deepest(self, members: Tensor) -> Tensor:
        depths = torch.nn.functional.pad(self.depth(members), (0, 1), value=math.inf).amin(-1)
        best = members[depths.argmax()]
        return (best if self.has_depth else (best + members.mean(0)) / 2).unsqueeze(0)
