"""The affine plane that a set's equalities define."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, matmul
from torch_srnl.core.tensors import Constant, dot, norm, positive
from torch_srnl.mobility.layout import Layout

_FLOAT32_ROUNDING = 1e-6
"""Unit rows that differ by less may be one row, written twice in float32."""

_ALONG_AN_AXIS = 1 - 1e-12
"""A coordinate is fixed if this much of its axis lies in the span of the normals."""


class Plane:
    """The solutions of some linear equations.

    Coordinates that the equations fix are held apart, so that they keep their values exactly.
    The other equations are held as orthonormal normals and their offsets.
    """

    fixed: Tensor | None = None
    """For each coordinate, whether it is fixed; None if none is."""

    def __init__(self, matrix: Tensor, values: Tensor) -> None:
        """The plane ``matrix x = values``."""
        matrix, values = host_float64(matrix), host_float64(values)
        normals, offsets = _orthonormalise(matrix, values)
        if len(normals) == matrix.shape[1]:
            raise ValueError("the set is flat: its equalities leave a single point")
        fixed = normals.square().sum(0) > _ALONG_AN_AXIS
        if fixed.any():
            point = _as_written(offsets @ normals, matrix, values) * fixed
            self._fix(fixed, point)
            # What is left of the normals has singular values of one and of zero.
            left, singular, right = torch.linalg.svd(normals * ~fixed, full_matrices=False)
            kept = singular > 0.5
            normals, offsets = right[kept] * ~fixed, (offsets - normals @ point) @ left[:, kept]
        self.normals, self.offsets = Constant(normals), Constant(offsets)

    @classmethod
    def fixing(cls, fixed: Tensor, values: Tensor) -> Plane:
        """The plane in which the flagged coordinates have the given values, in O(d) memory."""
        plane = cls.__new__(cls)
        plane._fix(fixed, values)
        none = torch.zeros(0, len(fixed), dtype=torch.float64, device="cpu")
        plane.normals, plane.offsets = Constant(none), Constant(none[:, 0])
        return plane

    @property
    def rank(self) -> int:
        """The number of independent equations."""
        return len(self.normals.value) + (0 if self.fixed is None else int(self.fixed.sum()))

    @cached_property
    def only_fixes(self) -> bool:
        """Whether each equation fixes one coordinate."""
        return self.fixed is not None and self.rank == int(self.fixed.sum())

    def equations(self) -> tuple[Tensor, Tensor]:
        """All of them written out, as orthonormal float64 rows and their values, on the CPU."""
        normals, offsets = self.normals.value, self.offsets.value
        if self.fixed is None:
            return normals, offsets
        axes = torch.nn.functional.one_hot(self.fixed.nonzero()[:, 0], len(self.fixed)).double()
        values = self._values.value[self.fixed].double()
        return torch.cat([normals, axes]), torch.cat([offsets, values])

    def without_fixed(self, vectors: Tensor) -> Tensor:
        """Zero at the fixed coordinates, even if the vectors hold NaN there."""
        if self.fixed is None:
            return vectors
        return vectors.masked_fill(self._mask.on(vectors.device), 0.0)

    def flatten(self, vectors: Tensor) -> Tensor:
        """The part of each displacement that lies along the plane."""
        return self._lower(self.without_fixed(vectors), 0.0)

    def project(self, points: Tensor) -> Tensor:
        """The nearest points of the plane."""
        if self.fixed is not None:
            points = torch.where(self._mask.on(points.device), self._values.like(points), points)
        return self._lower(points, self.offsets.like(points))

    def _fix(self, fixed: Tensor, values: Tensor) -> None:
        self.fixed, self._mask, self._values = fixed, Constant(fixed), Constant(values)

    def _lower(self, vectors: Tensor, levels: Tensor | float) -> Tensor:
        """Move along the normals until the components along them are at these levels."""
        normals = self.normals.like(vectors)
        if not len(normals):
            return vectors
        if len(normals) == 1:  # summed pairwise, which stays accurate at any size
            return vectors - (dot(vectors, normals[0]) - levels) * normals[0]
        return vectors - matmul(matmul(vectors, normals.mT) - levels, normals)


class ProductPlane(Plane):
    """The planes of a product's factors, which are never written out as one unless asked for."""

    def __init__(self, factors: Mapping[Layout, Plane], size: int) -> None:
        self.factors, self._size = dict(factors), size
        fixed = torch.zeros(size, dtype=torch.bool, device="cpu")
        for layout, plane in factors.items():
            if plane.fixed is not None:
                layout.put(fixed, plane.fixed.expand(layout.count, -1))
        if fixed.any():
            self.fixed, self._mask = fixed, Constant(fixed)

    @property
    def rank(self) -> int:
        return sum(layout.count * plane.rank for layout, plane in self.factors.items())

    def equations(self) -> tuple[Tensor, Tensor]:
        matrices, values = [], []
        for layout, plane in self.factors.items():
            rows, offsets = plane.equations()
            matrices.append(layout.embed(rows, self._size))
            values.append(offsets.repeat(layout.count))
        return torch.cat(matrices), torch.cat(values)

    def flatten(self, vectors: Tensor) -> Tensor:
        result = vectors.clone()
        for layout, plane in self.factors.items():
            layout.put(result, plane.flatten(layout.take(vectors)))
        return result

    def project(self, points: Tensor) -> Tensor:
        result = points.clone()
        for layout, plane in self.factors.items():
            layout.put(result, plane.project(layout.take(points)))
        return result


def _orthonormalise(matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows and their values for the same plane; raises if there is no solution."""
    lengths = positive(norm(matrix))
    matrix, values = matrix / lengths, values / lengths[:, 0]
    left, singular, right = torch.linalg.svd(matrix, full_matrices=False)
    kept = singular > _FLOAT32_ROUNDING
    offsets = (values @ left[:, kept]) / singular[kept]
    misfit = (matrix @ (offsets @ right[kept]) - values).abs().max()
    if not misfit <= _FLOAT32_ROUNDING * offsets.norm():
        raise ValueError("the set is empty: its equalities contradict each other")
    return right[kept], offsets


def _as_written(point: Tensor, matrix: Tensor, values: Tensor) -> Tensor:
    """A computed solution without its rounding, where that is known: zeros, and lone unknowns."""
    point = point.where(point.abs() > (1 - _ALONG_AN_AXIS) * point.abs().max(), 0.0)
    lone = (matrix != 0).sum(-1) == 1
    point[matrix[lone].abs().argmax(-1)] = values[lone] / matrix[lone].sum(-1)
    return point
