"""The part of a declared set that lies in a prior's support, in its simplest form."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_srnl.constraints.base import Constraint
from torch_srnl.constraints.box import Box
from torch_srnl.constraints.composite import Member
from torch_srnl.constraints.intersection import Intersection
from torch_srnl.constraints.product import FactorSet, Product, as_member, simplest_product
from torch_srnl.constraints.projected import as_convex_set
from torch_srnl.constraints.simplex import Simplex
from torch_srnl.mobility import Layout


def overlap(declared: FactorSet, support: FactorSet, shape: Sequence[int]) -> FactorSet:
    """The tensors of this shape that lie in both sets.

    An `Intersection` is the last resort, as it has no fused step and no change of variables.
    """
    if declared is None or support is None:
        return support if declared is None else declared
    for each in (declared, support):
        as_member(each, 0, shape)  # which raises if it does not fit
    ours, theirs = (simplest_product([(each, shape)]) for each in (declared, support))
    assert ours is not None
    assert theirs is not None
    if _is_within(ours, theirs, math.prod(shape)):
        return declared
    if _is_within(theirs, ours, math.prod(shape)):
        return support
    if type(ours) is not Box or type(theirs) is not Box:
        return Intersection(ours, theirs)
    low = ours.low.double().maximum(theirs.low.double())
    high = ours.high.double().minimum(theirs.high.double())
    if ((low >= high) & (ours.low < ours.high)).any() or (low > high).any():
        raise ValueError(f"its set, {ours}, leaves no room in its prior's support, {theirs}")
    return Box(low, high)


def _is_within(inner: Constraint, outer: Constraint, size: int) -> bool:
    """Whether the kinds and the bounds of the sets show that one lies in the other."""
    if type(inner) is Box and type(outer) is Box:
        return bool((inner.low >= outer.low).all() and (inner.high <= outer.high).all())
    members = _members(inner, size)
    low, high = _enclosing_box(members, size)
    for region, layout in _members(outer, size):
        if type(region) is Box:
            holds = (layout.blocks(low) >= region.low) & (layout.blocks(high) <= region.high)
            if not holds.all():
                return False
        elif not any(_is_special_case(each, Member(region, layout)) for each in members):
            return False
    return True


def _is_special_case(inner: Member, outer: Member) -> bool:
    """Whether the inner member is the outer one, or a narrower kind of it, in the same place.

    One of the two is a prior's support, so sets that are alike are simplices or cones of matrices.
    """
    same_total = getattr(inner.region, "total", None) == getattr(outer.region, "total", None)
    is_alike = isinstance(inner.region, type(outer.region))
    return is_alike and same_total and inner.layout == outer.layout


def _members(constraint: Constraint, size: int) -> Sequence[Member]:
    if isinstance(constraint, Product):
        return constraint.declared_members
    if isinstance(constraint, Intersection):
        return constraint.members(size)
    return [Member(as_convex_set(constraint), Layout(0, size))]


def _enclosing_box(members: Sequence[Member], size: int) -> tuple[Tensor, Tensor]:
    high = torch.full((size,), math.inf, dtype=torch.float64, device="cpu")
    low = -high
    for region, layout in members:
        box = Box(0, region.total) if type(region) is Simplex else region
        if type(box) is Box:
            layout.blocks(low).clamp_(min=box.low.double())
            layout.blocks(high).clamp_(max=box.high.double())
    return low, high
