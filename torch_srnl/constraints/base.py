"""What a set must offer: little to a user who writes one, more to the samplers."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.plain import Declared
from torch_srnl.core.precision import full_precision, narrowed, widened
from torch_srnl.core.tensors import dot, epsilon, may_read, surely_all, working_dtype
from torch_srnl.mobility import Covariance, Mobility, Plane
from torch_srnl.solvers import Solution, tolerance
from torch_srnl.solvers.complementarity import push_inside
from torch_srnl.solvers.conjugate import conjugate_gradients
from torch_srnl.solvers.rays import exit_time
from torch_srnl.solvers.splitting import split

ROUNDING = 4
"""The units of rounding that `contains` forgives, and by which results stay clear of a wall."""

LARGEST_MARGIN = 0.9
"""The share of a set's inradius that margins may take, so that the shrunk set is never empty."""

FAR = 1e18
"""The depth of a face at infinity: finite, and so is its square in float32."""

PIVOTING_SIZE = 32
"""The size up to which exact methods beat iterating, for a structured M."""

_DENSE_PIVOTING_SIZE = 1024
"""`PIVOTING_SIZE` for a dense M, with which each iteration costs more."""

_FEW_FACES = 128
"""The most faces on which to pivot in a longer vector. A round of pivoting costs their cube."""

_MOST_NORMAL_ENTRIES = 2**22
"""The most numbers in those faces' normals, which then take 32 MB."""

_BARRIER_SIZE = 128
"""The largest size for the barrier method, which replaces pivoting where a step may not wait."""

_ACTIVE_TOLERANCES = 100
"""A face may be pushing if a solve ended within this multiple of the solvers' tolerance of it."""

_ACTIVE_ROUNDING = 64
"""A face may also be pushing within this many units of rounding of the largest coordinate."""

Exponentials = Callable[[Tensor, int], Tensor]
"""Given a batch and a width, that many fresh draws from Exp(1) for each vector."""


class Constraint(Declared):
    """A closed convex set. To declare your own, subclass this and write `project`.

    The samplers return to such a set by the mirror rule. A `LevelSet` gets the more accurate
    bridge rule.

    Notes:
        If your set lies in a plane, also define `equalities`.

        A projection is not enough to bounce off the wall. So `ReflectedSGHMC` refuses a set that
        has only that, and `ReflectedHMC` rejects the moves that leave it. Both can bounce in a
        `LevelSet`.

        A checkpoint holds no code. Give the new sampler the same set before loading, or the load
        fails and says what to pass.

        These objects of ``torch.distributions.constraints`` are accepted in place of a set, also
        inside ``independent``. An open set stands for its closure, and all others are refused.

        - ``real`` and ``real_vector`` leave the tensor free.
        - ``positive``, ``nonnegative``, ``greater_than``, ``greater_than_eq``, ``less_than``,
          ``interval``, ``half_open_interval`` and ``unit_interval`` give a `Box`, whose bounds
          broadcast to each tensor.
        - ``simplex`` gives a `Simplex` on each tensor's last axis.
        - ``positive_definite`` and ``positive_semidefinite`` give `PositiveSemidefinite` on each
          tensor's last two axes.

    Example:
        >>> class Slab(Constraint):
        ...     def project(self, x):
        ...         return torch.cat([x[..., :1].clamp(-1, 1), x[..., 1:]], -1)
        >>> Slab().contains(torch.tensor([[0.5, 9.0], [2.0, 0.0]]))
        tensor([ True, False])
    """

    _labels: Mapping[str, list[str]] = MappingProxyType({})
    """For each argument that named its coordinates, those names."""

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the set to each vector of ``x``, which is shaped ``(..., d)``."""
        raise NotImplementedError(f"{type(self).__name__} must define project(x)")

    def contains(self, x: Tensor) -> Tensor:
        """Whether each vector lies in the set, up to rounding in its dtype; shaped ``(...)``."""
        wide = x.to(working_dtype(x.dtype))
        # A projection of several operations rounds more than storing its result does.
        precision = max(2 * epsilon(x), 4 * ROUNDING * epsilon(wide))
        with full_precision(wide):
            nearest = self.project(wide)
        return (nearest - wide).abs().amax(-1) <= precision * wide.abs().amax(-1)

    def equalities(self, size: int) -> tuple[Tensor, Tensor] | None:
        """``(A, b)`` if the set lies in the plane ``A x = b``. The chain then moves within it."""
        return None


class Capability(enum.Flag):
    """What a set can do. Every set can project; it has to declare the rest."""

    PROJECTION = 0

    FACES = enum.auto()
    """Its wall is made of faces, whose turning within one step is neglected. It defines `depth`
    and `normal_variance`, and `nearest` takes margins. This gives it the bridge rule."""

    LEVEL_FUNCTION = enum.auto()
    """Its wall is curved, and is the zero of a concave `depth`. It defines what `FACES` asks for,
    and `inward_normal`. This too gives it the bridge rule."""

    RAY_EXIT = enum.auto()
    """It defines `ray_exit`. This gives it the kinetic sampler, and lets the exact one bounce."""


_REQUIRED_METHODS = {
    Capability.FACES: ("depth", "normal_variance"),
    Capability.LEVEL_FUNCTION: ("depth", "normal_variance", "inward_normal"),
    Capability.RAY_EXIT: ("ray_exit",),
}


class LengthScales(NamedTuple):
    """Lengths that a step should stay well below; infinite where the set has none."""

    half_width: float = math.inf
    """Half of the room that the set leaves a coordinate, at its narrowest. It limits the noise."""

    radius: float = math.inf
    """The radius of the whole set. It limits the drift."""


class ConvexSet(Constraint):
    """A set as the samplers see it. Its methods take batches ``(B, d)``.

    Each face has a depth that is positive inside. A ``margin``, ``(B, faces)``, stands for the
    shrunk set in which each face's depth is at least its margin.
    """

    capabilities = Capability.PROJECTION

    is_polyhedron = False
    """Whether every depth is an affine function."""

    needs_whole_batch = False
    """Whether it tells a batch's vectors apart by their order, so that none may be left out."""

    corner_corrections = 0
    """How often the bridge rule corrects its margins for the pushes of neighbouring faces."""

    kept_push = 1.0
    """The share of a face's push that such a correction must leave. Nearly parallel faces need
    all of it, or each would count on the other. Crowded faces need some, or they oscillate."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not isinstance(cls.capabilities, Capability):  # they depend on the instance
            return
        for capability, methods in _REQUIRED_METHODS.items():
            missing = [name for name in methods if getattr(cls, name) is getattr(ConvexSet, name)]
            if missing and capability in cls.capabilities:
                raise TypeError(
                    f"{cls.__name__} declares {capability.name} but has no {missing[0]}"
                )

    @property
    def has_depth(self) -> bool:
        """Whether depths describe the whole wall, as the bridge rule needs."""
        return bool(self.capabilities & (Capability.FACES | Capability.LEVEL_FUNCTION))

    def project(self, x: Tensor) -> Tensor:
        batch = self._batch(x).detach()
        members = self.holds(batch, epsilon(x)).unsqueeze(-1)
        if surely_all(members):
            return x.clone()
        nearest = self.nearest(batch, self.no_margin(batch))
        return torch.where(members, batch, nearest).to(x.dtype).reshape(x.shape)

    def contains(self, x: Tensor) -> Tensor:
        return self.holds(self._batch(x).detach(), epsilon(x)).view(x.shape[:-1])

    def _batch(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or not x.is_floating_point() or not x.ndim:
            raise TypeError(f"{type(self).__name__} takes floating-point tensors shaped (..., d)")
        self.check(x.shape[-1])
        batch = x.resolve_neg().reshape(x.shape[:-1].numel(), x.shape[-1])
        return batch.to(working_dtype(x.dtype))

    # Every set defines these two.

    def holds(self, x: Tensor, precision: float) -> Tensor:
        """Whether each vector is a member, forgiving rounding of this relative size."""
        raise NotImplementedError

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        """The Euclidean projection on the shrunk set."""
        raise NotImplementedError

    # A set defines these as its capabilities require.

    def depth(self, x: Tensor) -> Tensor:
        """How far inside each face a point is, shaped ``(B, faces)``."""
        raise NotImplementedError

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        """``n' D n`` for the gradient n of each depth: the variance of the noise across a face."""
        raise NotImplementedError

    def inward_normal(self, x: Tensor) -> Tensor:
        """The gradient of the level function's depth, for points near the wall."""
        raise NotImplementedError

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """When a straight flight from inside leaves the set, ``(B, 1)``, and a normal there."""
        raise NotImplementedError

    # These have defaults, which suit a set of one face.

    def check(self, size: int) -> None:
        """Raise if the set has no interior, or no meaning, for vectors of this size."""

    def face_count(self, size: int) -> int:
        """The number of faces, and so of depths, for vectors of this size."""
        return 1

    def face_draws(self, like: Tensor, exponentials: Exponentials) -> Tensor:
        """The bridge rule's draw for each face. Faces may share one."""
        return exponentials(like, self.face_count(like.shape[-1]))

    def curved_normals(self, x: Tensor, weights: Tensor) -> Tensor:
        """For a set with a level function, the weighted sum of its curved faces' inward normals."""
        return weights * self.inward_normal(x)

    def slopes(self, x: Tensor, direction: Tensor) -> Tensor:
        """The rate at which each depth changes along a direction."""
        if Capability.LEVEL_FUNCTION in self.capabilities:
            return self.inner(self.inward_normal(x), direction)
        return torch.autograd.functional.jvp(self.depth, x, direction)[1]

    def normal_sum(self, x: Tensor, weights: Tensor) -> Tensor:
        """The transpose of `slopes`: the weighted sum of all the faces' inward normals."""
        if Capability.LEVEL_FUNCTION in self.capabilities:
            return self.curved_normals(x, weights)
        return torch.autograd.functional.vjp(self.depth, x, weights)[1]

    def sag(self, x: Tensor, move: Tensor) -> Tensor:
        """The depth that each face loses, on average, to a move and to its opposite."""
        if Capability.LEVEL_FUNCTION not in self.capabilities:
            return self.no_margin(x)
        return self._second_difference(x, move)

    def _exit_through_one_face(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """`ray_exit` from `depth` and `slopes` alone."""
        time = exit_time(self.depth, self.slopes, x, velocity)
        wall = x + time.nan_to_num(posinf=0.0) * velocity
        return time, self.normal_sum(wall, torch.ones_like(time))

    def _second_difference(self, x: Tensor, move: Tensor) -> Tensor:
        sag = self.depth(x) - (self.depth(x + move) + self.depth(x - move)) / 2
        return sag.nan_to_num(0.0, 0.0).clamp_min(0)

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """The inner product; a set over sharded vectors adds up the shards here."""
        return dot(left, right)

    def dimension(self, size: int) -> int:
        """The size of the whole vector, of which these may be shards."""
        return size

    def inradius(self, like: Tensor) -> Tensor | float:
        """The depth of a central point: one number, or one for each face."""
        return math.inf

    def fit_margin(self, margin: Tensor, like: Tensor) -> Tensor:
        """The margins, reduced where they would empty the set."""
        return margin.clamp_max(LARGEST_MARGIN * self.inradius(like))

    def face_normals(self, size: int) -> Tensor | None:
        """For a polyhedron, the gradients of the depths as float64 rows on the CPU."""
        return None

    def as_sphere(self, size: int) -> tuple[Tensor, Tensor, float] | None:
        """For an ellipsoid, ``(A, b, r)`` with depth ``r - |A x + b|``, in float64 on the CPU."""
        return None

    def margin_groups(self, size: int) -> Tensor:
        """A number for each face. `fit_margin` limits the sum of the margins that share one."""
        return torch.arange(self.face_count(size), device="cpu")

    def length_scales(self, size: int) -> LengthScales:
        """The lengths that a step should stay well below, for vectors of this size."""
        return LengthScales()

    def coordinate_scales(self, size: int) -> tuple[Tensor, Tensor]:
        """The `length_scales` of each coordinate, as two float64 vectors on the CPU."""
        scales = torch.tensor(self.length_scales(size), dtype=torch.float64, device="cpu")
        return scales[0].expand(size), scales[1].expand(size)

    def plane(self, size: int) -> Plane | None:
        """The plane of the set's equalities."""
        equalities = self.equalities(size)
        return None if equalities is None else Plane(*equalities)

    def no_margin(self, like: Tensor) -> Tensor:
        """The margin that leaves the set as it is."""
        return like.new_zeros(()).expand(len(like), self.face_count(like.shape[-1]))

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
        if not (prefers_dense_solver(z, mobility) or self._has_few_faces(z, mobility)):
            return None
        normals = mobility.cached(("normals", id(self)), lambda: self.face_normals(z.shape[-1]))
        if normals is None:
            return None
        return push_inside(z, self.depth(z) - margin, normals, mobility, cap)

    def _has_few_faces(self, z: Tensor, mobility: Mobility) -> bool:
        """Whether to pivot in a long vector, as in a large model with a few bounded parameters.

        Pivoting costs by the faces, and splitting by the condition of D, which low rank raises.
        """
        if not (mobility.low_rank and self.is_polyhedron and may_read(z)):
            return False
        faces = self.face_count(z.shape[-1])
        return faces <= _FEW_FACES and faces * z.shape[-1] <= _MOST_NORMAL_ENTRIES

    def pushes(
        self, z: Tensor, y: Tensor, margin: Tensor, mobility: Mobility, cap: int
    ) -> Tensor | None:
        """`Solution.pushes` for the skew projection y of z, from a solver that did not keep them.

        The normal ``M^-1 (y - z)`` is a weighted sum of the normals of the faces that y lies on.
        Least squares finds the weights. The result is None unless the set is a polyhedron.
        """
        if not self.is_polyhedron or (normal := mobility.solve(y - z)) is None:
            return None
        moved, size = (each.abs().amax(-1, keepdim=True) for each in (y - z, z))
        near = _ACTIVE_TOLERANCES * tolerance(z) * moved + _ACTIVE_ROUNDING * epsilon(z) * size
        wide = widened(y)
        active = (self.depth(y) - margin <= near).to(wide.device)

        def on_active_faces(direction: Tensor) -> Tensor:
            return self.slopes(wide, mobility.flatten(direction)).where(active, 0.0)

        weights = conjugate_gradients(
            lambda weights: on_active_faces(self.normal_sum(wide, weights)),
            on_active_faces(widened(normal)),
            cap,
        )
        return narrowed(weights, z).clamp_min(0) * self.normal_variance(z, mobility.covariance(z))


def prefers_dense_solver(z: Tensor, mobility: Mobility) -> bool:
    """Whether an exact method on the written matrix M beats iterating with its structure."""
    largest = _DENSE_PIVOTING_SIZE if mobility.dense else PIVOTING_SIZE
    return z.shape[-1] <= (largest if may_read(z) else min(largest, _BARRIER_SIZE))


def first_face_crossed(depth: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """When depths that change steadily first reach zero, and which does; each ``(B, 1)``."""
    times = torch.where(slope < 0, depth.clamp_min(0) / -slope, math.inf)
    return times.min(-1, keepdim=True)


def axis_vectors(like: Tensor, index: Tensor) -> Tensor:
    """For each vector, the unit vector of the axis that ``index``, ``(B, 1)``, names."""
    return torch.zeros_like(like).scatter_(-1, index, 1.0)


def pull_inside(region: ConvexSet, points: Tensor, anchor: Tensor) -> Tensor:
    """Move points toward an interior anchor by about the least share that makes them members."""
    points = torch.where(points.isfinite().all(-1, keepdim=True), points, anchor)
    precision = 0.0 if region.has_depth else epsilon(points)
    result, share = points, epsilon(points)
    while share < 2:
        inside = region.holds(result, precision).unsqueeze(-1)
        if surely_all(inside):
            break
        result = torch.where(inside, result, torch.lerp(points, anchor, share))
        share *= 2
    return result
