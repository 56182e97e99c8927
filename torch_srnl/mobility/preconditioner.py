"""Fixed symmetric positive definite matrices D."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_srnl.core import checks
from torch_srnl.core.plain import Declared
from torch_srnl.core.precision import matmul
from torch_srnl.core.tensors import Constant, identity, matvec


class Preconditioner(Declared):
    """D, with bounds ``low`` and ``high`` on its eigenvalues."""

    low: float
    high: float

    def check(self, size: int) -> None:
        """Raise if D cannot act on vectors of this size."""
        raise NotImplementedError

    def apply(self, vectors: Tensor) -> Tensor:
        """``D v``."""
        raise NotImplementedError

    def whiten(self, vectors: Tensor) -> Tensor:
        """Undo `colour`."""
        raise NotImplementedError

    def colour(self, noise: Tensor) -> Tensor:
        """Turn white noise into noise with covariance D."""
        raise NotImplementedError

    def entries(self, like: Tensor, offset: int) -> Tensor:
        """The entries ``D[i, i + offset]``."""
        raise NotImplementedError


class DiagonalPreconditioner(Preconditioner):
    """A number or a vector of positive entries."""

    def __init__(self, diagonal: Any) -> None:
        diagonal = checks.array("preconditioner", diagonal, (0, 1))
        if not diagonal.numel() or diagonal.min() <= 0:
            raise ValueError("a diagonal preconditioner must have positive entries")
        self.diagonal = Constant(diagonal)
        self.low, self.high = float(diagonal.min()), float(diagonal.max())

    def _arguments(self) -> dict[str, Any]:
        return {"diagonal": self.diagonal.value}

    def check(self, size: int) -> None:
        checks.fits("preconditioner", self.diagonal.value, size)

    def apply(self, vectors: Tensor) -> Tensor:
        return vectors if self.low == self.high == 1 else self.diagonal.like(vectors) * vectors

    def whiten(self, vectors: Tensor) -> Tensor:
        return vectors / self.diagonal.like(vectors).sqrt()

    def colour(self, noise: Tensor) -> Tensor:
        return noise if self.low == self.high == 1 else self.diagonal.like(noise).sqrt() * noise

    def entries(self, like: Tensor, offset: int) -> Tensor:
        size = like.shape[-1]
        return like.new_zeros(size - offset) if offset else self.diagonal.like(like).expand(size)


class DensePreconditioner(Preconditioner):
    """A full matrix."""

    def __init__(self, matrix: Any) -> None:
        matrix = checks.positive_definite("preconditioner", matrix)
        self.matrix, self.root = Constant(matrix), Constant(torch.linalg.cholesky(matrix))
        spectrum = torch.linalg.eigvalsh(matrix)
        self.high = float(spectrum[-1])
        self.low = max(float(spectrum[0]), 1e-16 * self.high)

    def _arguments(self) -> dict[str, Any]:
        return {"matrix": self.matrix.value}

    def check(self, size: int) -> None:
        checks.fits("preconditioner", self.matrix.value, size)

    def apply(self, vectors: Tensor) -> Tensor:
        return matvec(self.matrix.like(vectors), vectors)

    def whiten(self, vectors: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.like(vectors), vectors.mT, upper=False).mT

    def colour(self, noise: Tensor) -> Tensor:
        return matvec(self.root.like(noise), noise)

    def entries(self, like: Tensor, offset: int) -> Tensor:
        return self.matrix.like(like).diagonal(offset)


class LowRankPreconditioner(Preconditioner):
    """``D = S (I + U diag(values - 1) U') S`` with ``S = diag(diagonal)^(1/2)``, in O(d k) memory.

    ``vectors`` is U, with k orthonormal columns. After the diagonal scaling, D multiplies the
    direction of each column by its entry of ``values``.
    """

    def __init__(self, diagonal: Any, vectors: Any, values: Any) -> None:
        self.base = DiagonalPreconditioner(diagonal)
        vectors = checks.array("the preconditioner's vectors", vectors, (2,))
        values = checks.array("the preconditioner's values", values, (1,))
        if not len(values) or len(values) != vectors.shape[1] or values.min() <= 0:
            raise ValueError("the preconditioner needs one positive value for each of its vectors")
        if (matmul(vectors.mT, vectors) - identity(vectors)).abs().max() > 1e-3:
            raise ValueError("the preconditioner's vectors must be orthonormal columns")
        self._vectors, self._values = Constant(vectors), Constant(values)
        self.low = self.base.low * min(1.0, float(values.min()))
        self.high = self.base.high * max(1.0, float(values.max()))

    def _arguments(self) -> dict[str, Any]:
        own = {"vectors": self._vectors.value, "values": self._values.value}
        return self.base._arguments() | own

    def check(self, size: int) -> None:
        self.base.check(size)
        checks.fits("each of the preconditioner's vectors", self._vectors.value[:, 0], size)

    def apply(self, vectors: Tensor) -> Tensor:
        return self.base.colour(self._stretch(self.base.colour(vectors), 1.0))

    def whiten(self, vectors: Tensor) -> Tensor:
        return self._stretch(self.base.whiten(vectors), -0.5)

    def colour(self, noise: Tensor) -> Tensor:
        return self.base.colour(self._stretch(noise, 0.5))

    def entries(self, like: Tensor, offset: int) -> Tensor:
        return self.base.entries(like, offset) + product_entries(*self.factors(like), offset)

    def factors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """``left`` and ``right``, each ``(k, d)``, with ``D = diag(diagonal) + left' right``."""
        rows = self.base.colour(self._vectors.like(like).mT)
        return (self._values.like(like) - 1).unsqueeze(-1) * rows, rows

    def _stretch(self, vectors: Tensor, power: float) -> Tensor:
        basis, values = self._vectors.like(vectors), self._values.like(vectors)
        return vectors + matvec(basis, matmul(vectors, basis) * (values**power - 1))


def product_entries(left: Tensor, right: Tensor, offset: int) -> Tensor:
    """The entries ``[i, i + offset]`` of ``left' right``, without forming it."""
    return (left[:, : left.shape[1] - offset] * right[:, offset:]).sum(0)


def as_preconditioner(value: Any) -> Preconditioner:
    """The matrix that a ``preconditioner=`` argument stands for."""
    if isinstance(value, Preconditioner):
        return value
    data = checks.array("preconditioner", 1.0 if value is None else value, (0, 1, 2))
    return DensePreconditioner(data) if data.ndim == 2 else DiagonalPreconditioner(data)
