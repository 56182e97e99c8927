"""Telling a set's large matrices, whose walls have a rule of their own, from the rest of it."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torch_srnl.constraints.base import ConvexSet
from torch_srnl.constraints.eigen import EigenSet
from torch_srnl.constraints.product import Product, as_member
from torch_srnl.constraints.shaped import Shaped
from torch_srnl.mobility import Layout, Mobility


class LargeMatrix(NamedTuple):
    """A set of large matrices, and the coordinates that it acts on."""

    region: EigenSet
    layout: Layout


class Division(NamedTuple):
    """A set's large matrices, and the set that is left if they are free."""

    matrices: list[LargeMatrix]
    rest: ConvexSet | None

    def onto_planes(self, x: Tensor) -> Tensor:
        """Restore the matrices' equalities, which the rest's solvers keep only roughly."""
        result = x
        for region, layout in self.matrices if self.rest is not None else ():
            if (plane := region.plane(layout.size)) is not None:
                result = x.clone() if result is x else result
                layout.put(result, plane.project(layout.take(x)))
        return result


def divide(region: ConvexSet | None, mobility: Mobility) -> Division:
    """Separate a set's large matrices from the rest of it. The result is cached in the mobility.

    With no large matrix, the rest is the set itself.
    """
    return mobility.cached(("division", id(region)), lambda: _divide(region))


def _divide(region: ConvexSet | None) -> Division:
    if isinstance(region, EigenSet) and region.is_large:
        return Division([LargeMatrix(region, Layout(0, math.prod(region.shape)))], None)
    if not isinstance(region, Product):
        return Division([], region)
    matrices, factors, start = [], [], 0
    for constraint, shape in region.factors:
        if isinstance(constraint, Shaped | EigenSet):
            factor, layout = as_member(constraint, start, shape)
            if isinstance(factor, EigenSet) and factor.is_large:
                matrices.append(LargeMatrix(factor, layout))
                constraint = None
        factors.append((constraint, shape))
        start += math.prod(shape)
    if not matrices:
        return Division([], region)
    is_free = all(constraint is None for constraint, _ in factors)
    return Division(matrices, None if is_free else Product(*factors))
