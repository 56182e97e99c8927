"""What the sets of matrices share: their one face is the extreme eigenvalue or singular value."""

from __future__ import annotations

from functools import partial

from torch import Tensor

from torch_srnl.constraints.base import ConvexSet
from torch_srnl.core.tensors import may_read
from torch_srnl.mobility import Covariance, Mobility
from torch_srnl.solvers import Solution
from torch_srnl.solvers.cuts import cut_down
from torch_srnl.solvers.splitting import split

_LARGEST_CUT = 256
"""Up to this many entries, few eigenvalues reach the wall at once, and cutting planes are quick."""


class EigenSet(ConvexSet):
    """Flattened matrices of one shape.

    Attributes:
        name: of the set that the user declared.
    """

    def __init__(self, name: str, rows: int, columns: int) -> None:
        self.name, self.shape = name, (rows, columns)

    def __repr__(self) -> str:
        return self.name

    def faces(self, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The depths of the ``count`` eigenvalues that are nearest the wall, and their gradients.

        They are ``(B, count)`` and ``(B, count, d)``. Each gradient gives a plane that no member of
        the set lies beyond.
        """
        raise NotImplementedError

    def clamped(self, x: Tensor, margin: Tensor) -> Tensor:
        """The matrix with each eigenvalue moved to this depth at least."""
        raise NotImplementedError

    def matrices(self, x: Tensor) -> Tensor:
        """With zeros for NaN, which LAPACK would refuse."""
        return x.nan_to_num(0.0, 0.0, 0.0).unflatten(-1, self.shape)

    def inward_normal(self, x: Tensor) -> Tensor:
        return self.faces(x, 1)[1][:, 0]

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        if covariance.isotropic is not None:
            return x.new_full((1, 1), covariance.isotropic)
        return covariance.along(self.inward_normal(x))

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        if mobility.euclidean:
            return Solution.exact(self.nearest(z, margin))
        return self.solve(z, margin, mobility, cap)

    def solve(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        """By cutting planes, which cope with any D, and for what they leave by splitting."""
        if not (may_read(z) and z.shape[-1] <= _LARGEST_CUT):
            points, solved, _ = self._split(z, margin, mobility, cap)
        else:
            points, solved, _ = cut_down(z, margin, self.faces, min(self.shape), mobility, cap)
            if (left := ~solved[:, 0]).any():
                points[left], solved[left], _ = self._split(z[left], margin[left], mobility, cap)
        return Solution(self.settled(points, margin), solved)

    def settled(self, x: Tensor, margin: Tensor) -> Tensor:
        """A member of the shrunk set, for a point that is within the solvers' tolerance of it."""
        return self.clamped(x, margin)

    def _split(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        return split(z, [partial(self.clamped, margin=margin)], mobility, cap)
