"""Planes that touch a set of matrices, each along one pair of singular vectors."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.solvers.lapack import fast_matmul


class Tangents(NamedTuple):
    """k planes for each of B flattened matrices. No member of the set lies beyond any of them.

    A plane's inward normal is the outer product of its ``left`` and ``right``, which are
    orthonormal. Where a matrix has fewer than k planes, zeros fill all three.

    Attributes:
        depth: ``(B, k)``, of the matrix that they were found for.
        left: ``(B, k, rows)``.
        right: ``(B, k, columns)``.
    """

    depth: Tensor
    left: Tensor
    right: Tensor

    def slopes(self, direction: Tensor) -> Tensor:
        """The rate at which each depth changes along a direction."""
        return (fast_matmul(self.left, self._matrices(direction)) * self.right).sum(-1)

    def normal_sum(self, weights: Tensor) -> Tensor:
        """The weighted sum of the inward normals."""
        return fast_matmul(self.left.mT * weights.unsqueeze(1), self.right).flatten(1)

    def rows_and_columns(self, direction: Tensor) -> Tensor:
        """The orthogonal projection on the directions that move or turn any of the planes."""
        matrices, left, right = self._matrices(direction), self.left, self.right
        rows = fast_matmul(left, matrices)
        overlap = fast_matmul(left.mT, fast_matmul(rows, right.mT))
        columns = fast_matmul(matrices, right.mT) - overlap
        return fast_matmul(torch.cat([left.mT, columns], 2), torch.cat([rows, right], 1)).flatten(1)

    def _matrices(self, vectors: Tensor) -> Tensor:
        return vectors.unflatten(-1, (self.left.shape[-1], self.right.shape[-1]))
