"""An ellipsoid, handled as the unit ball of other coordinates."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints.base import ROUNDING, Capability, ConvexSet, LengthScales
from torch_srnl.constraints.labels import labels_of
from torch_srnl.core import checks
from torch_srnl.core.precision import matmul, narrowed, widened
from torch_srnl.core.tensors import Constant, epsilon, matvec, norm, positive
from torch_srnl.core.types import Numbers
from torch_srnl.mobility import Covariance, Mobility
from torch_srnl.solvers import MAX_ITERATIONS, Solution
from torch_srnl.solvers.sphere import shrink_to_radius, time_to_sphere


class Ellipsoid(ConvexSet):
    """The vectors with ``(x - center)' matrix (x - center) <= 1``.

    Args:
        matrix: symmetric and positive definite. Its eigenvalues are the inverse squares of the
            semi-axes.
        center: a vector, a number for every coordinate, or None for the origin.

    Notes:
        The matrix is dense, and a return to the set may cost O(d^3).

    Example:
        >>> Ellipsoid([[1.0, 0.0], [0.0, 4.0]]).project(torch.tensor([0.0, 3.0]))
        tensor([0.0000, 0.5000])
    """

    capabilities = Capability.LEVEL_FUNCTION | Capability.RAY_EXIT

    def __init__(self, matrix: Numbers, center: Numbers | None = None) -> None:
        self._labels = labels_of(matrix=matrix, center=center)
        self.matrix = checks.positive_definite("Ellipsoid's matrix", matrix)
        center = checks.array("Ellipsoid's center", 0.0 if center is None else center, (0, 1))
        checks.fits("Ellipsoid's center", center, len(self.matrix))
        self.center = center.expand(len(self.matrix)).clone()
        root = torch.linalg.cholesky(self.matrix)
        self._center, self._root = Constant(self.center.double()), Constant(root)
        self._inverse_root = Constant(torch.linalg.inv(root))
        self._semi_axes = positive(torch.linalg.eigvalsh(self.matrix)).rsqrt()
        extent = norm(self._inverse_root.value.mT)[:, 0] + self.center.abs()
        self._sensitivity = ROUNDING + float((extent @ root.abs()).norm())  # of depth to rounding

    def _arguments(self) -> dict[str, Any]:
        return {"matrix": self.matrix, "center": self.center}

    def check(self, size: int) -> None:
        checks.fits("Ellipsoid's matrix", self.matrix, size)

    def holds(self, x: Tensor, precision: float) -> Tensor:
        return self.depth(x)[:, 0] >= -precision * self._sensitivity

    def nearest(self, x: Tensor, margin: Tensor) -> Tensor:
        return self.skew_project(x, margin, Mobility(), MAX_ITERATIONS).points

    def depth(self, x: Tensor) -> Tensor:
        return 1 - norm(self._whiten(x))

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        return covariance.along(self.inward_normal(x) / positive(norm(self._whiten(x))))

    def inward_normal(self, x: Tensor) -> Tensor:
        return -matvec(self._root.like(x), self._whiten(x))

    def sag(self, x: Tensor, move: Tensor) -> Tensor:
        return (norm(matmul(move, self._root.like(x))).square() / 2).expand(len(x), 1)

    def as_sphere(self, size: int) -> tuple[Tensor, Tensor, float]:
        rows = self._root.value.mT
        return rows, -rows @ self._center.value, 1.0

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        time = time_to_sphere(self._whiten(x), matmul(velocity, self._root.like(x)), 1.0)
        return time, self.inward_normal(x + time * velocity)

    def inradius(self, like: Tensor) -> float:
        return 1.0

    def length_scales(self, size: int) -> LengthScales:
        shortest, longest = self._semi_axes.aminmax()
        return LengthScales(float(shortest) / math.sqrt(size), float(longest))

    def skew_project(self, z: Tensor, margin: Tensor, mobility: Mobility, cap: int) -> Solution:
        wide = widened(z)
        root = self._root.like(wide)
        whitened = mobility.cached(
            ("whitened", id(self)), lambda: _Written(root.mT @ mobility.wide_matrix(z) @ root)
        )
        radius = 1 - widened(margin).clamp_min(min(epsilon(z) * self._sensitivity, 0.5))
        points, solved, _ = shrink_to_radius(self._whiten(wide), radius, whitened, cap)
        points = points @ self._inverse_root.like(wide) + self._center.like(wide)
        return Solution(narrowed(points, z), solved.to(z.device))

    def _whiten(self, x: Tensor) -> Tensor:
        return matmul(x - self._center.like(x), self._root.like(x))


class _Written(Mobility):
    """A mobility given by its matrix."""

    symmetric = False
    euclidean = False
    dense = True

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix

    def matrix(self, like: Tensor) -> Tensor:
        return self._matrix

    def apply(self, vectors: Tensor) -> Tensor:
        return matvec(self.matrix(vectors), vectors)
