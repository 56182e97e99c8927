"""The change of variables of a whole vector, from those of its set's factors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torch_srnl.constraints import Box, ConvexSet, Ordered, Product, Simplex
from torch_srnl.constraints.batches import batched
from torch_srnl.constraints.composite import Member
from torch_srnl.constraints.interior import leave_wall, move_inside
from torch_srnl.constraints.product import FactorSet, simplest_product
from torch_srnl.constraints.semidefinite import Correlations, Covariances
from torch_srnl.core.compiler import CannotCompileError
from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import Constant, surely_all
from torch_srnl.mobility import Layout
from torch_srnl.transforms.base import LOGARITHM, Transform
from torch_srnl.transforms.box import BoxTransform
from torch_srnl.transforms.cholesky import CholeskyTransform
from torch_srnl.transforms.compiled import CompiledChange
from torch_srnl.transforms.ordered import OrderedTransform
from torch_srnl.transforms.simplex import SimplexTransform


class ChangeOfVariables:
    """New coordinates u for vectors x of a set, ``(B, d)``. See `Transform` for its methods.

    Args:
        softplus_scales: for each coordinate, that of its `Positive` map, or zero for no change. A
            `Box` is changed coordinate by coordinate; a `Simplex`, `Ordered` or a positive
            semidefinite matrix as a whole. Other sets are left as they are.
        dtype: the coarsest in which x will be stored.
        matrices: False to leave the positive semidefinite matrices as they are too.

    Attributes:
        softplus_scales: those that took effect.
        two_sided: flags for the changed coordinates that have a wall at either end.
        remaining: the set that u is still confined to, or None.
    """

    def __init__(
        self,
        region: ConvexSet,
        softplus_scales: Tensor,
        dtype: torch.dtype,
        *,
        matrices: bool = True,
    ) -> None:
        self._region, self._precision = region, torch.finfo(dtype).eps
        self.softplus_scales = torch.zeros_like(softplus_scales, dtype=torch.float64)
        self.two_sided = self.softplus_scales != 0
        self._members: list[Member] = []
        left: list[tuple[FactorSet, tuple[int, ...]]] = []
        for constraint, shape, member in factors_of(region, len(softplus_scales)):
            is_open = member is not None and (matrices or not isinstance(member[0], Covariances))
            if member is not None and is_open and self._record_scales(member, softplus_scales):
                self._members.append(member)
                constraint, shape = self._remaining_bounds(member), (math.prod(shape),)
            left.append((constraint, shape))
        self.remaining = simplest_product(left)
        self._changed = Constant(self.softplus_scales != 0)
        self._factors = [
            (layout, _transform(region, layout.blocks(self.softplus_scales), dtype))
            for region, layout in batched(self._members)
        ]
        self._compiled = CompiledChange.of(self._factors, len(softplus_scales))

    def changed(self, like: Tensor) -> Tensor:
        """Flags for the coordinates that are logarithms, or nearly so."""
        return self._changed.on(like.device)

    def in_sets(self, *kinds: type[ConvexSet]) -> Tensor:
        """Flags for the changed coordinates whose set is of one of these kinds."""
        flags = torch.zeros_like(self.two_sided)
        for region, layout in self._members:
            layout.blocks(flags).fill_(isinstance(region, kinds))
        return flags & (self.softplus_scales != 0)

    def forward(self, u: Tensor) -> Tensor:
        if self._compiled and self._compiled.takes(u):
            with suppress(CannotCompileError):
                return self._compiled.forward(u)
        return self._each(lambda transform: transform.forward, u)

    def inverse(self, x: Tensor) -> Tensor:
        return self._each(lambda transform: transform.inverse, x)

    def moved(self, u: Tensor, x: Tensor) -> Tensor:
        return self._each(lambda transform: transform.moved, u, x)

    def pull_back(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor, temperature: float
    ) -> Tensor:
        def method(transform: Transform) -> Callable[..., Tensor]:
            return partial(transform.pull_back, temperature=temperature)

        return self._each(method, u, x, energy_gradient)

    def pull_back_with_energy(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As for a `Transform`, but each vector's terms are added up, in float64 on the CPU."""
        if self._compiled and self._compiled.takes(u):
            with suppress(CannotCompileError):
                return self._compiled.pull_back_with_energy(u, x, energy_gradient)
        pulled, energies = [], []
        for layout, transform in self._factors:
            blocks = map(layout.blocks, (u, x, energy_gradient))
            own, terms = transform.pull_back_with_energy(*blocks)
            pulled.append(own)
            energies.append(host_float64(terms).flatten(1).sum(-1, keepdim=True))
        return self._joined(pulled, energy_gradient), sum(energies[1:], energies[0])

    def distances(self, x: Tensor) -> Tensor:
        return self._each(lambda transform: transform.distances, x)

    def least_distances(self, x: Tensor) -> Tensor:
        return self._each(lambda transform: transform.least_distances, x)

    def sums_of_gaps(self, changes: Tensor) -> Tensor:
        """What changes of the `distances` add up to in the elements of `Ordered`; else zero."""
        sums = torch.zeros_like(changes)
        for layout, transform in self._factors:
            if isinstance(transform, OrderedTransform):
                layout.put(sums, layout.blocks(changes).cumsum(-1))
        return sums

    def strictly_inside(self, x: Tensor) -> Tensor:
        """The points, with those on or beyond a wall moved to where u is of moderate size."""
        return leave_wall(self._region, move_inside(self._region, x, self._precision))

    def follow(self, u: Tensor, x: Tensor) -> Tensor:
        """The very tensor u if it is seen to map to x, and else `Transform.follow`."""
        if surely_all(self.forward(u) == x):
            return u
        return self._each(lambda transform: transform.follow, u, x)

    def _each(
        self, method: Callable[[Transform], Callable[..., Tensor]], *vectors: Tensor
    ) -> Tensor:
        """Apply each factor's method. The other coordinates are those of the last argument."""
        pieces = [method(each)(*map(layout.blocks, vectors)) for layout, each in self._factors]
        return self._joined(pieces, vectors[-1])

    def _joined(self, pieces: Sequence[Tensor], others: Tensor) -> Tensor:
        if len(pieces) == 1 and self._factors[0][0].fills(others):
            return pieces[0].reshape(others.shape)
        result = others.clone()
        for (layout, _), piece in zip(self._factors, pieces, strict=True):
            layout.put(result, piece)
        return result

    def _record_scales(self, member: Member, softplus_scales: Tensor) -> bool:
        """Record the softplus scales that a factor can use, and say whether there are any."""
        region, layout = member
        used = layout.blocks(self.softplus_scales).copy_(
            _usable(region, layout.blocks(softplus_scales.double()))
        )
        if isinstance(region, Box):
            layout.blocks(self.two_sided).copy_((region.high - region.low).isfinite() & (used != 0))
        return bool(used.any())

    def _remaining_bounds(self, member: Member) -> Box | None:
        """The bounds of a factor's unchanged coordinates."""
        box, layout = member
        if not isinstance(box, Box):
            return None
        bounds = self.softplus_scales.new_zeros(2, len(self.softplus_scales))
        layout.blocks(bounds[0]).copy_(box.low)
        layout.blocks(bounds[1]).copy_(box.high)
        (low, high), kept = bounds[:, layout.span], self.softplus_scales[layout.span] == 0
        low, high = low.where(kept, -math.inf), high.where(kept, math.inf)
        return Box(low, high) if (low.isfinite() | high.isfinite()).any() else None


def factors_of(
    region: ConvexSet, size: int
) -> Iterator[tuple[FactorSet, tuple[int, ...], Member | None]]:
    """Each factor's set as it was given, its shape, and its place unless it is free."""
    if not isinstance(region, Product):
        yield region, (size,), Member(region, Layout(0, size))
        return
    members = iter(region.declared_members)
    for constraint, shape in region.factors:
        yield constraint, shape, None if constraint is None else next(members)


def _usable(region: ConvexSet, softplus_scales: Tensor) -> Tensor:
    if type(region) is Box:
        bounded = (region.low.isfinite() | region.high.isfinite()) & (region.low < region.high)
        return softplus_scales.where(bounded, 0.0)
    if isinstance(region, Covariances) and softplus_scales.any():
        return torch.full_like(softplus_scales, LOGARITHM)
    if type(region) not in (Simplex, Ordered) or not softplus_scales.any():
        return torch.zeros_like(softplus_scales)
    softplus_scales = softplus_scales.where(softplus_scales != 0, LOGARITHM)
    if type(region) is Ordered:
        softplus_scales = softplus_scales.abs()
        softplus_scales[..., 0] = 0
    return softplus_scales


def _transform(region: ConvexSet, softplus_scales: Tensor, dtype: torch.dtype) -> Transform:
    if isinstance(region, Box):
        low, high = (
            bound.double().expand_as(softplus_scales) for bound in (region.low, region.high)
        )
        return BoxTransform(low, high, softplus_scales, dtype)
    if isinstance(region, Simplex):
        return SimplexTransform(region.total, softplus_scales, dtype)
    if isinstance(region, Covariances):
        return CholeskyTransform(region.shape[0], isinstance(region, Correlations), dtype)
    return OrderedTransform(softplus_scales, dtype)
