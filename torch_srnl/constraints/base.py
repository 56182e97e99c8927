"""What a set must offer: little to a user who writes one, more to the samplers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_srnl.core.plain import Declared
from torch_srnl.core.precision import full_precision, without_autocast
from torch_srnl.core.tensors import epsilon, on_host, surely_all, working_dtype
from torch_srnl.mobility import Mobility, Plane
from torch_srnl.solvers import Solution
from torch_srnl.solvers.complementarity import push_inside
from torch_srnl.solvers.splitting import split

ROUNDING = 4
"""The units of rounding that `contains` forgives, and by which results stay clear of a wall."""

LARGEST_MARGIN = 0.9
"""The share of a set's room that margins may take, so that the shrunk set is never empty."""

_PIVOTING_SIZE, _DENSE_PIVOTING_SIZE = 32, 1024


class Constraint(Declared):
    """A closed convex set. To declare your own, subclass this and write `project`."""

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the set to each vector of ``x``, which is shaped ``(..., d)``."""
        raise NotImplementedError(f"{type(self).__name__} must define project(x)")

    def contains(self, x: Tensor) -> Tensor:
        """Whether each vector lies in the set, up to rounding in its dtype; shaped ``(...)``."""
        wide = x.to(working_dtype(x.dtype))
        allowed = max(2 * epsilon(x), 16 * epsilon(wide)) * wide.abs().amax(-1)
        with full_precision(wide):
            nearest = self.project(wide)
        return (nearest - wide).abs().amax(-1) <= allowed

    def equalities(self, size: int) -> tuple[Tensor, Tensor] | None:
        """``(A, b)`` if the set lies in the plane ``A x = b``, within which the chain then
        moves."""
        return None


class ConvexSet(Constraint):
    """A set as the samplers see it: faces, each with a depth that is positive inside.

    The methods below take batches ``(B, d)``. A ``margin``, ``(B, faces)``, stands for the
    shrunk set in which each face's depth is at least its margin.
    """

    bridged = True
    """Whether the faces describe the whole wall, as the bridge rule needs."""

    corner_passes = 0
    """How often the bridge rule corrects its margins for the pushes of neighbouring faces."""

    kept_push = 1.0
    """The share of a face's push that a correction must leave: all of it where faces may be nearly
    parallel, as each would count on the other, and some in any case, or crowded faces oscillate."""

    reflecting = True
    """Whether `exit` works, as the kinetic sampler needs."""

    def project(self, x: Tensor) -> Tensor:
        batch = self._batch(x).detach()
        members = self.holds(batch, epsilon(x)).unsqueeze(-1)
        if surely_all(members):
            return x.clone()
        nearest = self.nearest(batch, self.no_margin(batch))
        return torch.where(members, batch, nearest).to(x.dtype).view(x.shape)

    def contains(self, x: Tensor) -> Tensor:
        return self.holds(self._batch(x).detach(), epsilon(x)).view(x.shape[:-1])

    def _batch(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or not x.is_floating_point() or not x.ndim:
            raise TypeError(f"{type(self).__name__} takes floating-point tensors shaped (..., d)")
        self.check(x.shape[-1])
        return x.reshape(x.shape[:-1].numel(), x.shape[-1]).to(working_dtype(x.dtype))

    # Each set defines these.

    def holds(self, x: Tensor, precision: float) -> Tensor:
        """Membership, forgiving rounding of this relative size."""
        raise NotImplementedError

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        """The Euclidean projection on the shrunk set."""
        raise NotImplementedError

    def depth(self, x: Tensor) -> Tensor:
        """How far inside each face a point is."""
        raise NotImplementedError

    def spread(self, x: Tensor, mobility: Mobility) -> Tensor:
        """``n' D n`` for the gradient n of each depth: how strongly the noise moves it."""
        raise NotImplementedError

    # These have defaults.

    @property
    def parts(self) -> Sequence[ConvexSet]:
        """The sets whose faces, in order, are this set's faces."""
        return (self,)

    def check(self, size: int) -> None:
        """Raise if the set has no interior, or no meaning, for vectors of this size."""

    def faces(self, size: int) -> int:
        """The number of faces."""
        return 1

    def draws(self, size: int) -> int:
        """The number of independent bridge draws, which are repeated to cover the faces."""
        return self.faces(size)

    def room(self, like: Tensor) -> Any:
        """The depth of a central point, which a margin must stay below."""
        return math.inf

    def fit(self, margin: Tensor, like: Tensor) -> Tensor:
        """The margins, reduced where they would empty the set."""
        return margin.clamp_max(LARGEST_MARGIN * self.room(like))

    def lean(self, x: Tensor) -> Tensor | None:
        """For a curved wall, the gradient of the depth near it; None for flat faces."""
        return None

    def normals(self, size: int) -> Tensor | None:
        """For a polyhedron, the gradients of the depths as float64 rows."""
        return None

    def exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """When a straight flight leaves the set, and a normal there. This is for flat faces."""
        if not self.faces(x.shape[-1]):
            return torch.full_like(x[:, :1], math.inf), x
        closing = -self.slope(velocity)
        times = torch.where(closing > 0, self.depth(x).clamp_min(0) / closing, math.inf)
        until, face = times.min(-1, keepdim=True)
        with without_autocast(x.device):
            _, transpose = torch.func.vjp(self.slope, velocity)[:2]
            return until, transpose(torch.zeros_like(times).scatter(-1, face, 1.0))[0]

    def slope(self, velocity: Tensor) -> Tensor:
        """How fast the depths of flat faces change. This is for faces through the origin."""
        return self.depth(velocity)

    def scales(self, size: int) -> tuple[float, float]:
        """Lengths that one coordinate's noise, and a step's whole drift, should stay well below."""
        return math.inf, math.inf

    def plane(self, size: int) -> Plane | None:
        """The plane of the set's equalities."""
        equalities = self.equalities(size)
        return None if equalities is None else Plane(*equalities)

    def no_margin(self, like: Tensor) -> Tensor:
        """The margin that leaves the set as it is."""
        return like.new_zeros(()).expand(len(like), self.faces(like.shape[-1]))

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        """The y in the shrunk set with ``y - z`` in M times the inward normal cone at y."""
        if mobility.euclidean:
            return Solution.exact(self.nearest(z, margin))
        pivoted = self.pivot(z, margin, mobility, cap)
        if pivoted is not None:
            return pivoted._replace(points=self.nearest(pivoted.points, margin))
        return split(z, [lambda x: self.nearest(x, margin)], mobility, cap)

    def pivot(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution | None:
        """The skew projection, up to rounding, for a polyhedron small enough to write out."""
        size = z.shape[-1]
        if not worth_writing_out(z, mobility):
            return None
        normals = mobility.keep(("normals", id(self)), lambda: self.normals(size))
        if normals is None:
            return None
        return push_inside(z, self.depth(z) - margin, normals, mobility, cap)


def worth_writing_out(z: Tensor, mobility: Mobility) -> bool:
    """Whether an exact method on the written matrix M beats iterating with its structure."""
    return on_host(z) and z.shape[-1] <= (
        _DENSE_PIVOTING_SIZE if mobility.dense else _PIVOTING_SIZE
    )


def pull_inside(region: ConvexSet, points: Tensor, anchor: Tensor) -> Tensor:
    """Move points toward an interior anchor by about the least share that makes them members."""
    points = torch.where(points.isfinite().all(-1, keepdim=True), points, anchor)
    result, share = points, epsilon(points)
    while share < 2:
        inside = region.holds(result, 0.0 if region.bridged else epsilon(points)).unsqueeze(-1)
        if surely_all(inside):
            break
        result = torch.where(inside, result, torch.lerp(points, anchor, share))
        share *= 2
    return result
