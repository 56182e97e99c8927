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

_FLOAT64_ROUNDING = 1e-12
"""What a factorisation leaves of an exact zero, as a share of the terms that cancel in it."""

_LARGEST_WITHOUT_BASIS = 256
"""Up to this size, a product with the normals costs next to nothing, however many they are."""


class Plane:
    """The solutions of some linear equations.

    Coordinates that the equations fix are held apart, so that they keep their values exactly.
    The other equations are held as orthonormal normals and their offsets.
    """

    fixed: Tensor | None = None
    """For each coordinate, whether it is fixed; None if none is."""

    basis: Constant | None = None
    """Orthonormal rows that span the plane, if it is large and they are fewer than its normals."""

    def __init__(self, matrix: Tensor, values: Tensor) -> None:
        """The plane ``matrix x = values``."""
        fixed, point, normals, basis = _solve(host_float64(matrix), host_float64(values))
        if fixed.any():
            self._fix(fixed, point * fixed)
        self.normals, self.offsets = Constant(normals), Constant(normals @ point)
        if basis is not None:
            self.basis, self._origin = Constant(basis), Constant(point)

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
        """All the equations, as orthonormal float64 rows and their values, on the CPU."""
        normals, offsets = self.normals.value, self.offsets.value
        if self.fixed is None:
            return normals, offsets
        axes = torch.nn.functional.one_hot(self.fixed.nonzero()[:, 0], len(self.fixed)).double()
        values = self._values.value[self.fixed].double()
        return torch.cat([normals, axes]), torch.cat([offsets, values])

    def without_fixed(self, vectors: Tensor) -> Tensor:
        """The vectors with zeros at the fixed coordinates, even where they held NaN."""
        if self.fixed is None:
            return vectors
        return vectors.masked_fill(self._mask.on(vectors.device), 0.0)

    def flatten(self, vectors: Tensor) -> Tensor:
        """The part of each displacement that lies along the plane."""
        vectors = self.without_fixed(vectors)
        if self.basis is None:
            return self._move_along_normals(vectors, 0.0)
        basis = self.basis.like(vectors)
        return matmul(matmul(vectors, basis.mT), basis)

    def project(self, points: Tensor) -> Tensor:
        """The nearest points of the plane."""
        if self.basis is not None:
            return self._origin.like(points) + self.flatten(points)
        if self.fixed is not None:
            points = torch.where(self._mask.on(points.device), self._values.like(points), points)
        return self._move_along_normals(points, self.offsets.like(points))

    def axis_lengths(self) -> Tensor:
        """The length of each axis's part along the plane, in float64 on the CPU."""
        if self.basis is not None:
            return self.basis.value.norm(dim=0)
        lengths = _lengths_beside(self.normals.value)
        return lengths if self.fixed is None else lengths * ~self.fixed

    def _fix(self, fixed: Tensor, values: Tensor) -> None:
        self.fixed, self._mask, self._values = fixed, Constant(fixed), Constant(values)

    def _move_along_normals(self, vectors: Tensor, levels: Tensor | float) -> Tensor:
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


def _solve(matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Flags for the fixed coordinates, the shortest solution, `Plane.normals` and `Plane.basis`."""
    fixed, point = _lone_unknowns(matrix, values)
    lengths, unknown = positive(norm(matrix)), ~fixed
    may_be_rounded = matrix.bfloat16() != matrix  # unlike 1, 3 and 0.5, which have few digits
    matrix, values = matrix / lengths, values / lengths[:, 0]
    involved = matrix[:, unknown].any(-1)
    rows, levels = matrix[involved][:, unknown], (values - matrix @ point)[involved]
    size = rows.shape[1]
    may_have_basis = size > _LARGEST_WITHOUT_BASIS and 2 * len(rows) > size
    left, singular, right = torch.linalg.svd(
        rows, full_matrices=may_have_basis and len(rows) < size
    )
    rank = int((singular > _FLOAT32_ROUNDING).sum())
    left, normals, basis = left[:, :rank] / singular[:rank], right[:rank], right[rank:]
    solution = levels @ left @ normals
    point[unknown] = solution
    # A row is judged by the terms that cancel in it, not by large coordinates that it leaves out.
    terms = matrix.abs() @ point.abs() + values.abs() + involved * solution.norm()
    allowed = _FLOAT32_ROUNDING * terms + _FLOAT64_ROUNDING * point.norm()
    if not ((matrix @ point - values).abs() <= allowed).all():
        raise ValueError("the set is empty: its equalities contradict each other")
    if rank == size:
        raise ValueError("the set is flat: its equalities leave a single point")

    implied = _implied_constants(rows * may_be_rounded[involved][:, unknown], left, normals)
    if implied.any():  # their axes are taken out of the normals
        turn = torch.linalg.qr(normals[:, implied], mode="complete").Q
        normals = turn[:, int(implied.sum()) :].mT @ normals
        is_zero = implied & (solution.abs() <= _FLOAT64_ROUNDING * point.abs().max())
        point[unknown] = solution.masked_fill(is_zero, 0.0)
        fixed[unknown] = implied

    def embedded(vectors: Tensor) -> Tensor:
        whole = vectors.new_zeros(len(vectors), len(point))
        whole[:, unknown] = vectors.masked_fill(implied, 0.0)
        return whole

    has_basis = may_have_basis and len(basis) < len(normals)
    return fixed, point, embedded(normals), embedded(basis) if has_basis else None


def _lone_unknowns(matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Flags for the coordinates that some equation holds alone, and their values as written."""
    lone = (matrix != 0).sum(-1) == 1
    columns, point = matrix[lone].abs().argmax(-1), matrix.new_zeros(matrix.shape[1])
    point[columns] = values[lone] / matrix[lone].sum(-1)
    return torch.zeros_like(point, dtype=torch.bool).index_fill(0, columns, True), point


def _implied_constants(rounded: Tensor, weights: Tensor, normals: Tensor) -> Tensor:
    """Flags for the coordinates that vary by no more than the rounding of the rows explains.

    Each coefficient is rounded by a share of itself. So a coordinate that is a millionth of another
    one still varies, as the flux of a vitamin does with growth.

    Args:
        rounded: the rows, with zeros for the coefficients that are exact.
        weights: a column for each normal, which makes it from the rows.
    """
    lengths = _lengths_beside(normals)
    suspect = lengths < _FLOAT32_ROUNDING
    errors = _FLOAT32_ROUNDING * norm(rounded * lengths)[:, 0] + _FLOAT64_ROUNDING
    explained = errors @ (weights @ normals[:, suspect]).abs()
    return suspect.masked_scatter(suspect, lengths[suspect] <= explained)


def _lengths_beside(normals: Tensor) -> Tensor:
    """The length of what orthonormal rows leave of each axis."""
    squares = 1 - normals.square().sum(0)
    short = (squares < _FLOAT32_ROUNDING).nonzero()[:, 0]  # that difference has lost their digits
    remainders = normals[:, short].mT @ normals
    remainders[torch.arange(len(short), device="cpu"), short] -= 1
    return squares.clamp_min(0).sqrt().index_copy(0, short, norm(remainders)[:, 0])
