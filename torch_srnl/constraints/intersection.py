"""The points that several sets have in common."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints.base import Constraint, ConvexSet, pull_inside
from torch_srnl.constraints.projected import as_convex_set
from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import Constant, epsilon, on_host
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import MAX_ITERATIONS, Solution
from torch_srnl.solvers.splitting import split


class Intersection(ConvexSet):
    """All of the given sets at once, such as ``Intersection(Ball(1.0), Box(0, inf))``."""

    corner_passes = 2

    def __init__(self, *sets: Constraint) -> None:
        if not sets:
            raise ValueError("Intersection needs at least one set")
        self.sets = list(sets)
        self._parts = [part for member in sets for part in as_convex_set(member).parts]
        self.bridged = all(part.bridged for part in self._parts)
        self._anchors: dict[int, Constant] = {}

    def _arguments(self) -> dict[str, Any]:
        return {"sets": self.sets}

    @classmethod
    def _rebuild(cls, arguments: dict[str, Any]) -> Intersection:
        return cls(*arguments["sets"])

    @property
    def parts(self) -> Sequence[ConvexSet]:
        return self._parts

    def check(self, size: int) -> None:
        for part in self._parts:
            part.check(size)

    def equalities(self, size: int) -> tuple[Tensor, Tensor] | None:
        systems = [system for part in self._parts if (system := part.equalities(size))]
        if not systems:
            return None
        matrix = torch.cat([host_float64(rows) for rows, _ in systems])
        return matrix, torch.cat([host_float64(values) for _, values in systems])

    def holds(self, x: Tensor, precision: float) -> Tensor:
        return torch.stack([part.holds(x, precision) for part in self._parts]).all(0)

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        mobility = Mobility(plane=self.plane(x.shape[-1]))
        return self.skew_project(x, margin, mobility, 10 * MAX_ITERATIONS).points

    def faces(self, size: int) -> int:
        return sum(part.faces(size) for part in self._parts)

    def depth(self, x: Tensor) -> Tensor:
        return torch.cat([part.depth(x) for part in self._parts], -1)

    def room(self, like: Tensor) -> Tensor:
        return self.depth(self.anchor(like))

    def fit(self, margin: Tensor, like: Tensor) -> Tensor:
        return super().fit(torch.cat(self._fitted(margin, like), -1), like)

    def normals(self, size: int) -> Tensor | None:
        rows = [found for part in self._parts if (found := part.normals(size)) is not None]
        return torch.cat(rows) if len(rows) == len(self._parts) else None

    def exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        until, normal = self._parts[0].exit(x, velocity)
        for part in self._parts[1:]:
            time, own = part.exit(x, velocity)
            until, normal = torch.minimum(until, time), own.where(time < until, normal)
        return until, normal

    def scales(self, size: int) -> tuple[float, float]:
        narrow, overall = zip(*(part.scales(size) for part in self._parts), strict=True)
        return min(narrow), min(overall)

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        anchor, plane = self.anchor(z), mobility.plane
        z = z if plane is None else plane.project(z)
        found = self.pivot(z, margin, mobility, cap)
        points, solved, pushes = found or self._split(z, margin, mobility, cap)
        points = points if plane is None else plane.project(points)
        return Solution(pull_inside(self, points, anchor), solved, pushes)

    def anchor(self, like: Tensor) -> Tensor:
        """A point well inside every part, shaped ``(1, d)``; raises if there is none."""
        size = like.shape[-1]
        if size not in self._anchors:
            home = (
                like.new_zeros(size)
                if not self.bridged
                else torch.zeros(size, dtype=like.dtype, device="cpu")
            )
            self._anchors[size] = Constant(self._find_anchor(home))
        return self._anchors[size].like(like)

    def _split(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        """Most points need only one part: its own answer stands if the other parts admit it."""
        if not (on_host(z) and self.bridged and mobility.skew.constant) or mobility.plane:
            return split(z, self._projections(margin, z), mobility, cap)
        points, solved, _ = Solution.exact(z.clone())
        left, margins = torch.arange(len(z), device="cpu"), self._fitted(margin, z)
        for part, own in zip(self._parts, margins, strict=True):
            trial = part.skew_project(z[left], own[left], mobility, cap)
            admitted = trial.solved[:, 0]
            for other, theirs in zip(self._parts, margins, strict=True):
                if other is not part:
                    admitted = admitted & (other.depth(trial.points) >= theirs[left]).all(-1)
            points[left], left = trial.points, left[~admitted]
            if not len(left):
                return Solution(points, solved)
        points[left], solved[left], _ = split(
            z[left], self._projections(margin[left], z), mobility, cap
        )
        return Solution(points, solved)

    def _fitted(self, margin: Tensor, like: Tensor) -> list[Tensor]:
        margins = margin.split([part.faces(like.shape[-1]) for part in self._parts], -1)
        return [part.fit(own, like) for part, own in zip(self._parts, margins, strict=True)]

    def _projections(self, margin: Tensor, like: Tensor) -> list[Any]:
        pairs = zip(self._parts, self._fitted(margin, like), strict=True)
        return [partial(part.nearest, margin=own) for part, own in pairs]

    def _find_anchor(self, origin: Tensor) -> Tensor:
        """Project in turn on the parts, shrunk by margins of every size, and keep the deepest."""
        size, plane = len(origin), self.plane(len(origin))
        levels = 2.0 ** torch.arange(8, -24, -1, dtype=origin.dtype, device=origin.device)
        points = origin.repeat(len(levels), 1)
        if not self.bridged:  # a part with no faces is entered by averaging points of its wall
            generator = torch.Generator().manual_seed(0)
            points = points + torch.randn(points.shape, generator=generator, device="cpu").to(
                points
            )
        projections = self._projections(levels.unsqueeze(-1).expand(-1, self.faces(size)), points)
        for attempt in range(100):
            for project in projections * 10:
                points = project(points)
            points = points if plane is None else plane.project(points)
            inside = self.holds(points, epsilon(points))
            if attempt and inside.any():
                depths = torch.cat([self.depth(points), points[:, :1].abs() + math.inf], -1).amin(
                    -1
                )
                best = points[depths.where(inside, -math.inf).argmax()]
                anchor = (best if self.bridged else (best + points[inside].mean(0)) / 2).unsqueeze(
                    0
                )
                if (self.depth(anchor) > 64 * epsilon(anchor) * anchor.abs().max()).all():
                    return anchor
        raise ValueError(f"{self} is empty or flat: no point lies strictly inside all of its sets")
