"""A skew given as a full matrix."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_srnl.core import checks
from torch_srnl.core.tensors import Constant, matvec
from torch_srnl.core.types import Numbers
from torch_srnl.skew.base import Skew


def require_antisymmetric(name: str, matrix: Tensor) -> None:
    """Raise unless ``J' = -J`` up to rounding."""
    excess = float((matrix + matrix.mT).abs().max())
    if not excess <= checks.SYMMETRY_TOLERANCE * float(matrix.abs().max()):
        raise ValueError(
            f"{name} must be antisymmetric, but J + J.T has an entry of size {excess:.3g}; "
            "(J - J.T) / 2 is its antisymmetric part"
        )


class DenseSkew(Skew):
    """Any constant J. A matrix that is passed as ``skew=`` stands for this.

    Args:
        matrix: antisymmetric, ``(d, d)``. A product with it costs O(d^2).

    Example:
        >>> J = DenseSkew([[0.0, 2.0], [-2.0, 0.0]])
        >>> sampler = SRNSGLD([torch.zeros(2, requires_grad=True)], 1e-3, skew=J)
    """

    def __init__(self, matrix: Numbers) -> None:
        matrix = checks.square_matrix("skew", matrix).double()
        require_antisymmetric("skew", matrix)
        self._matrix = Constant((matrix - matrix.mT) / 2)
        self.bound = float(torch.linalg.matrix_norm(self._matrix.value, 2))

    def _arguments(self) -> dict[str, Any]:
        return {"matrix": self._matrix.value}

    def check(self, size: int) -> None:
        checks.fits("skew", self._matrix.value, size)

    def apply(self, vectors: Tensor) -> Tensor:
        return matvec(self.matrix(vectors), vectors)

    def matrix(self, like: Tensor) -> Tensor:
        return self._matrix.like(like)
