"""Sets side by side, each on some of a vector's coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor

from torch_srnl.constraints.ball import Ball
from torch_srnl.constraints.base import (
    Constraint,
    ConvexSet,
    LengthScales,
    prefers_dense_solver,
)
from torch_srnl.constraints.batches import batched
from torch_srnl.constraints.blockwise import (
    can_project_rows,
    project_blocks,
    project_rows,
    restricted,
)
from torch_srnl.constraints.box import Box
from torch_srnl.constraints.composite import Composite, Member
from torch_srnl.constraints.from_torch import TorchConstraint
from torch_srnl.constraints.projected import as_convex_set
from torch_srnl.constraints.shaped import (  # noqa: F401 (pickles look for the first two here)
    EachColumn,
    EachRow,
    MatrixSet,
    Shaped,
)
from torch_srnl.constraints.support import Support, tensor_set
from torch_srnl.core import checks
from torch_srnl.core.messages import naming
from torch_srnl.core.tensors import may_read
from torch_srnl.mobility import Covariance, Layout, Mobility, Plane, ProductPlane
from torch_srnl.solvers import Solution
from torch_srnl.solvers.balls import Balls
from torch_srnl.solvers.blocks import Block, sweep
from torch_srnl.solvers.splitting import split

_WELL_CONDITIONED = 10
"""Up to this ratio of M's bounds, splitting is quicker than sweeps over the factors."""

_FEW_FACTORS = 8
"""With more factors than this, those that are alike are batched, which costs a copy of the
vector."""


FactorSet: TypeAlias = Constraint | Shaped | None
"""What a factor, or a named tensor, may be given."""


class Product(Composite):
    """Sets side by side: a vector is cut into stretches, and each lies in a set of its own.

    A sampler makes one from ``constraint={name: set}``. Its D and J act on the whole vector, so
    they can couple the factors.

    Args:
        factors: pairs ``(set, size)``, in the order of the coordinates. A set of None leaves its
            stretch free. For `EachRow`, `EachColumn` and a set of matrices, the size is a shape.

    Notes:
        In ``constraint={name: set}``, a set acts on its whole tensor, flattened, and tensors that
        are not named are free. A key may be an ``fnmatch`` pattern, and may leave out the
        ``module.`` that `Chains` and DDP put in front. A key that matches nothing is an error, and
        so is a tensor that two keys match. Prefer such a dict to a parameter group for each set,
        since D and J cannot act between groups.

    Example:
        >>> weights_scale_shift = Product((Simplex(), 2), (Box(0, math.inf), 1), (None, 1))
        >>> weights_scale_shift.project(torch.tensor([1.0, 1.0, -1.0, -1.0]))
        tensor([ 0.5000,  0.5000,  0.0000, -1.0000])
    """

    def __init__(self, *factors: tuple[FactorSet | TorchConstraint, int | Sequence[int]]) -> None:
        if not factors or not all(isinstance(f, tuple | list) and len(f) == 2 for f in factors):
            raise TypeError(
                "Product takes pairs (set, size), as in Product((Simplex(), 3), (None, 2))"
            )
        self.factors = [(tensor_set(constraint), _as_shape(size)) for constraint, size in factors]
        self.size = 0
        self._members = []
        for number, (constraint, shape) in enumerate(self.factors):
            if constraint is not None:
                with naming(f"Product's factor {number}"):
                    self._members.append(as_member(constraint, self.size, shape))
            self.size += math.prod(shape)
        correcting = [region for region in self.regions if region.corner_corrections]
        self.corner_corrections = max((r.corner_corrections for r in correcting), default=0)
        self.kept_push = max((region.kept_push for region in correcting), default=1.0)

    def _arguments(self) -> dict[str, Any]:
        sets = [constraint for constraint, _ in self.factors]
        return {"sets": sets, "shapes": [list(shape) for _, shape in self.factors]}

    @classmethod
    def _rebuild(cls, arguments: dict[str, Any]) -> Product:
        return cls(*zip(arguments["sets"], arguments["shapes"], strict=True))

    def __repr__(self) -> str:
        pairs = [(region, shape[0] if len(shape) == 1 else shape) for region, shape in self.factors]
        return f"Product({', '.join(map(repr, pairs))})"

    @property
    def regions(self) -> Sequence[ConvexSet]:
        return [member.region for member in self._members]

    @property
    def declared_members(self) -> Sequence[Member]:
        """A member for each factor that has a set, in order and not batched."""
        return self._members

    def members(self, size: int) -> Sequence[Member]:
        return self._batches

    @cached_property
    def _batches(self) -> Sequence[Member]:
        return batched(self._members) if len(self._members) > _FEW_FACTORS else self._members

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_batches"}

    def as_box(self) -> Box | None:
        """The same set as one `Box`, which has a fused kernel, if all its factors are boxes."""
        if any(type(region) is not Box for region in self.regions):
            return None
        bounds = torch.full((2, self.size), math.inf, dtype=torch.float64, device="cpu")
        bounds[0] = -math.inf
        for box, layout in self._members:
            assert isinstance(box, Box)
            layout.blocks(bounds[0]).copy_(box.low)
            layout.blocks(bounds[1]).copy_(box.high)
        return Box(*(side[0] if (side == side[0]).all() else side for side in bounds))

    def check(self, size: int) -> None:
        if size != self.size:
            raise ValueError(
                f"Product has {self.size} coordinates, which does not fit vectors of size {size}"
            )

    def plane(self, size: int) -> Plane | None:
        planes = {layout: region.plane(layout.size) for region, layout in self._batches}
        present = {layout: plane for layout, plane in planes.items() if plane is not None}
        return ProductPlane(present, size) if present else None

    def equalities(self, size: int) -> tuple[Tensor, Tensor] | None:
        plane = self.plane(size)
        return None if plane is None else plane.equations()

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        result = x.clone()
        for (region, layout), share in self._by_member(margin, x):
            layout.put(result, region.nearest(layout.take(x), share))
        return result

    def inradius(self, like: Tensor) -> Tensor:
        one = like[:1]
        radii = [
            one.new_zeros(()) + region.inradius(layout.take(one))
            for region, layout in self._batches
        ]
        return self._joined(one, radii)

    def length_scales(self, size: int) -> LengthScales:
        scales = [(region.length_scales(lay.size), lay.count) for region, lay in self._batches]
        half_width = min((scale.half_width for scale, _ in scales), default=math.inf)
        if any(constraint is None for constraint, _ in self.factors):
            return LengthScales(half_width)
        return LengthScales(half_width, math.sqrt(sum(n * scale.radius**2 for scale, n in scales)))

    def coordinate_scales(self, size: int) -> tuple[Tensor, Tensor]:
        scales = torch.full((2, size), math.inf, dtype=torch.float64, device="cpu")
        for region, layout in self._members:
            layout.blocks(scales).copy_(torch.stack(region.coordinate_scales(layout.size))[:, None])
        return scales[0], scales[1]

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        if mobility.euclidean:
            return Solution.exact(self.nearest(z, margin))
        with_rows = [member for member in self._members if member.layout.count > 1]
        # A few rows are solved sooner as one polyhedron than on their own.
        found = self.pivot(z, margin, mobility, cap) if with_rows or not mobility.diagonal else None
        is_separable = mobility.diagonal and all(can_project_rows(each, z) for each in with_rows)
        if found is None and is_separable:
            return self._separately(z, margin, mobility, cap)
        low, high = mobility.bounds
        can_sweep = may_read(z) and prefers_dense_solver(z, mobility) and mobility.skew.constant
        if can_sweep and mobility.symmetric and all(type(each) is Ball for each in self.regions):
            found = self._among_balls(z, margin, mobility, cap)
        if found is None and can_sweep and high > _WELL_CONDITIONED * low:
            found = self._by_sweeps(z, margin, mobility, cap)
        if found is None:
            return split(z, [partial(self.nearest, margin=margin)], mobility, cap)
        return found._replace(points=self.nearest(found.points, margin))

    def _covariance_of(self, layout: Layout, covariance: Covariance) -> Covariance:
        return covariance.block(layout)

    def _separately(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        """A diagonal M couples no factors and no rows, so each is a problem of its own."""
        diagonal = mobility.preconditioner.terms(z)[0]

        points, solved, _ = Solution.exact(z.clone())
        has_rows, pushes = any(layout.count > 1 for _, layout in self._batches), []
        wants_pushes = has_rows and self.is_polyhedron and self.corner_corrections > 0
        for member, share in self._by_member(margin, z):
            region, layout = member
            if can_project_rows(member, z):
                variances = layout.take(diagonal.expand_as(z))
                found = project_rows(member, layout.take(z), share, variances, cap)
            else:
                restrict = partial(restricted, member, diagonal)
                parts = mobility.cached(("factor", id(self), layout), restrict)
                found = project_blocks(region, layout.take(z), share, parts, cap, wants_pushes)
            layout.put(points, found.points)
            solved = solved & found.solved.view(len(z), -1).all(-1, keepdim=True)
            pushes += [found.pushes] if wants_pushes and found.pushes is not None else []
        is_complete = len(pushes) == len(self._batches)
        return Solution(points, solved, self._joined(z, pushes) if is_complete else None)

    def _among_balls(
        self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int
    ) -> Solution | None:
        def form_solver() -> Balls:
            coordinates = torch.arange(self.size, device="cpu")
            blocks = [
                (indices, cast(Ball, ball).center_vector(layout.size))
                for ball, layout in self._batches
                for indices in layout.take(coordinates)
            ]
            return Balls(blocks, mobility.wide_matrix(z))

        solver = mobility.cached(("balls", id(self)), form_solver)
        return solver.skew_project(z, self.inradius(z) - margin, cap)

    def _by_sweeps(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        """Each set's solver in turn, which copes with any D. Splitting takes what that leaves.

        The polyhedra are solved as one, by pivoting.
        """
        polyhedra, flat_layouts, others = mobility.cached(
            ("sorted", id(self)), self._separate_polyhedra
        )

        def form_blocks() -> list[Block]:
            coordinates, matrix = torch.arange(self.size, device="cpu"), mobility.matrix(z)
            blocks = [
                Block(indices, region.plane(layout.size), matrix)
                for region, layout in others
                for indices in layout.take(coordinates)
            ]
            if polyhedra is not None:
                indices = torch.cat([each.take(coordinates).flatten() for each in flat_layouts])
                blocks.append(Block(indices, polyhedra.plane(polyhedra.size), matrix))
            return blocks

        shares = {member.layout: share for member, share in self._by_member(margin, z)}
        solvers = [
            partial(_solve_block, region, block_margin, cap)
            for region, layout in others
            for block_margin in shares[layout].unflatten(0, (len(z), layout.count)).unbind(1)
        ]
        if polyhedra is not None:
            margins = torch.cat([shares[layout].reshape(len(z), -1) for layout in flat_layouts], 1)
            solvers.append(partial(_pivot_block, polyhedra, margins, cap))
        blocks = mobility.cached(("blocks", id(self)), form_blocks)
        points, solved, _ = sweep(z, blocks, solvers, cap)
        pending = ~solved[:, 0]
        if pending.any():
            rest = split(z[pending], [partial(self.nearest, margin=margin[pending])], mobility, cap)
            points[pending], solved[pending] = rest.points, rest.solved
        return Solution(points, solved)

    def _separate_polyhedra(self) -> tuple[Product | None, list[Layout], list[Member]]:
        """The product of the polyhedra, their layouts in this one, and the other members."""
        flat, layouts, others = [], [], []
        for member in self._batches:
            if member.region.face_normals(member.layout.size) is None:
                others.append(member)
            else:
                flat.append((EachRow(member.region), (member.layout.count, member.layout.size)))
                layouts.append(member.layout)
        return Product(*flat) if flat else None, layouts, others


def simplest_product(factors: Sequence[tuple[FactorSet, Sequence[int]]]) -> Constraint | None:
    """The product of sets, as no set, as its only factor or as one `Box` where it can be."""
    if all(constraint is None for constraint, _ in factors):
        return None
    if len(factors) == 1 and isinstance(factors[0][0], Constraint):
        return factors[0][0]
    product = Product(*factors)
    is_lone = len(factors) == 1 and product.members(product.size)[0].layout.count == 1
    if is_lone and isinstance(factors[0][0], MatrixSet | Support):
        return product.regions[0]
    return product.as_box() or product


def as_member(constraint: Constraint | Shaped, start: int, shape: Sequence[int]) -> Member:
    """A set on a tensor of this shape, which begins at ``start``; raises if it does not fit."""
    if isinstance(constraint, Shaped):
        member = constraint.member(start, shape)
    else:
        member = Member(as_convex_set(constraint), Layout(start, math.prod(shape)))
    member.region.check(member.layout.size)
    return member


def _as_shape(size: int | Sequence[int]) -> tuple[int, ...]:
    lengths = size if isinstance(size, Sequence) else [size]
    return tuple(checks.integer("a factor's size", length, at_least=1) for length in lengths)


def _solve_block(
    region: ConvexSet, margin: Tensor, cap: int, z: Tensor, mobility: Mobility
) -> Solution:
    return region.skew_project(z, margin, mobility, cap)


def _pivot_block(
    polyhedra: Product, margin: Tensor, cap: int, z: Tensor, mobility: Mobility
) -> Solution:
    found = polyhedra.pivot(z, margin, mobility, cap)
    return polyhedra.skew_project(z, margin, mobility, cap) if found is None else found
