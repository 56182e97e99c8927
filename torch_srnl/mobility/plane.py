"""The affine plane that a set's equalities define."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, matmul
from torch_srnl.core.tensors import Constant, norm, positive


class Plane:
    """The solutions of ``matrix x = values``, held as orthonormal normals and their offsets."""

    def __init__(self, matrix: Tensor, values: Tensor) -> None:
        matrix, values = host_float64(matrix), host_float64(values)
        lengths = positive(norm(matrix))
        matrix, values = matrix / lengths, values / lengths[:, 0]
        left, singular, right = torch.linalg.svd(matrix, full_matrices=False)
        kept = singular > 1e-6  # rows that repeat others up to float32 rounding are redundant
        offsets = (values @ left[:, kept]) / singular[kept]
        misfit = (matrix @ (offsets @ right[kept]) - values).abs().max()
        if not misfit <= 1e-6 * max(float(offsets.norm()), 1e-300):
            raise ValueError("the set is empty: its equalities contradict each other")
        if int(kept.sum()) == matrix.shape[1]:
            raise ValueError("the set is flat: its equalities leave a single point")
        self.normals, self.offsets = Constant(right[kept]), Constant(offsets)

    def coordinates(self, vectors: Tensor) -> Tensor:
        """The components along the normals, summed pairwise to stay accurate at any size."""
        return (vectors.unsqueeze(-2) * self.normals.like(vectors)).sum(-1)

    def flatten(self, vectors: Tensor) -> Tensor:
        """The part of each displacement that lies along the plane."""
        return vectors - self._along_normals(self.coordinates(vectors))

    def project(self, points: Tensor) -> Tensor:
        """The nearest points of the plane."""
        heights = self.coordinates(points) - self.offsets.like(points)
        return points - self._along_normals(heights)

    def _along_normals(self, lengths: Tensor) -> Tensor:
        normals = self.normals.like(lengths)
        return lengths * normals[0] if len(normals) == 1 else matmul(lengths, normals)
