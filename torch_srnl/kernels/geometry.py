"""The set that a kernel moves in, and the matrix that it moves by."""

from __future__ import annotations

import copy

from torch import Tensor

from torch_srnl.constraints import Constraint, ConvexSet, LengthScales, as_convex_set
from torch_srnl.constraints.from_torch import TorchConstraint
from torch_srnl.mobility import Mobility, PreconditionerLike
from torch_srnl.skew import SkewLike
from torch_srnl.solvers import MAX_ITERATIONS


class Geometry:
    """A set and ``M = D + J``, checked against vectors such as ``like``.

    Attributes:
        region: the set, or None.
        mobility: M, within the plane of the set's equalities.
        scales: the set's characteristic lengths.
        cap: the most iterations of one return to the set, and the most bounces of one flight.
    """

    def __init__(
        self,
        like: Tensor,
        constraint: Constraint | TorchConstraint | None = None,
        skew: SkewLike = None,
        preconditioner: PreconditionerLike = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        size = like.shape[-1]
        self.region = None if constraint is None else as_convex_set(constraint)
        self.scales, plane = LengthScales(), None
        if self.region is not None:
            self.region.check(size)
            self.region.inradius(like)  # a set that has to search for its interior may find none
            self.scales, plane = self.region.length_scales(size), self.region.plane(size)
        self.mobility = Mobility(skew, preconditioner, plane)
        self.mobility.check(size)
        self.cap = max_iterations

    def within(self, region: ConvexSet | None) -> Geometry:
        """The same M and plane, with the walls of a larger set."""
        if region is self.region:
            return self
        geometry = copy.copy(self)
        geometry.region = region
        return geometry
