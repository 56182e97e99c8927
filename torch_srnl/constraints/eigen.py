"""What the sets of matrices share: their one face is the extreme eigenvalue or singular value."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from torch_srnl.constraints.base import ConvexSet
from torch_srnl.constraints.tangents import Tangents
from torch_srnl.core.tensors import may_read
from torch_srnl.mobility import Covariance, Mobility
from torch_srnl.solvers import Solution
from torch_srnl.solvers.cuts import project_by_cutting_planes
from torch_srnl.solvers.splitting import split

_MOST_SMALL_ENTRIES = 256
"""Up to this many entries, few eigenvalues reach the wall at once. A sampler can then follow each
contact, and cutting planes are quick."""

_LEAST_REACH = 2.0
"""A step moves the i-th value from the wall by less than this plus ``sqrt(i)`` noise lengths. The
second term is the edge of the spectrum of the noise among those i values."""


class EigenSet(ConvexSet):
    """Flattened matrices of one shape.

    Attributes:
        name: of the set that the user declared.
    """

    has_fixed_entries = False
    """Whether the set holds some entries constant, as the diagonal of a correlation matrix is."""

    bend = 0.0
    """The depth that a value loses to the wall's curvature, for each unit of half the noise's
    variance, however far the other values are."""

    def __init__(self, name: str, rows: int, columns: int) -> None:
        self.name, self.shape = name, (rows, columns)

    def __repr__(self) -> str:
        return self.name

    @property
    def is_large(self) -> bool:
        """Whether the minibatch samplers fold their steps at its wall."""
        return math.prod(self.shape) > _MOST_SMALL_ENTRIES

    def tangents(self, x: Tensor, noise_length: Tensor | None = None) -> Tangents | None:
        """The planes of all the values that are beyond the wall; None if it proves that none is.

        The planes lie a few units of rounding inside the wall.

        Args:
            noise_length: of a step in each entry, ``(B, 1)``, to include the values that such a
                step can take to the wall.
        """
        ranks = torch.arange(1, min(self.shape) + 1, dtype=x.dtype, device=x.device)
        reach = (_LEAST_REACH + ranks.sqrt()) * (0.0 if noise_length is None else noise_length)
        return self._tangents(x, reach.expand(len(x), -1))

    def _tangents(self, x: Tensor, reach: Tensor) -> Tangents | None:
        """From the wall inward, those of the values that are less deep than their ``reach``."""
        raise NotImplementedError

    def opposing(self, x: Tensor, force: Tensor) -> Tangents:
        """For each matrix, the plane from which a force that is infinite on the wall would act."""
        raise NotImplementedError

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
        """The vectors as matrices, with zeros for NaN and infinities, which LAPACK would refuse."""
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
        """The skew projection by cutting planes, which cope with any D, or else by splitting."""
        if self.is_large or not may_read(z):
            points, solved, _ = self._split(z, margin, mobility, cap)
        else:
            points, solved, _ = project_by_cutting_planes(
                z, margin, self.faces, min(self.shape), mobility, cap
            )
            if (left := ~solved[:, 0]).any():
                points[left], solved[left], _ = self._split(z[left], margin[left], mobility, cap)
        return Solution(self.settled(points, margin), solved)

    def settled(self, x: Tensor, margin: Tensor) -> Tensor:
        """A member of the shrunk set, for a point that is within the solvers' tolerance of it."""
        return self.clamped(x, margin)

    def _split(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        return split(z, [partial(self.clamped, margin=margin)], mobility, cap)
