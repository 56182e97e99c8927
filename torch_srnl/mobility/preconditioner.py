"""Fixed symmetric positive definite matrices D."""

from __future__ import annotations

from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_srnl.core import checks
from torch_srnl.core.plain import Declared
from torch_srnl.core.precision import matmul
from torch_srnl.core.tensors import Constant, identity, matvec
from torch_srnl.core.types import Numbers

_FLOAT64_RESOLUTION = 1e-16
"""An eigenvalue below this share of the largest is lost in rounding."""

_ORTHONORMAL = 1e-3
"""How far from orthonormal float32 columns of a million entries may come out."""


class Preconditioner(Declared):
    """D, with bounds ``low`` and ``high`` on its eigenvalues."""

    low: float
    high: float

    @property
    def least_diagonal(self) -> float:
        """The least entry of the diagonal of `terms`."""
        return self.low

    def check(self, size: int) -> None:
        """Raise if D cannot act on vectors of this size."""
        raise NotImplementedError

    def apply(self, vectors: Tensor) -> Tensor:
        """The product ``D v`` for each vector."""
        raise NotImplementedError

    def solve(self, vectors: Tensor) -> Tensor:
        """The solution ``D^-1 v`` for each vector."""
        raise NotImplementedError

    def conditional_variances(self) -> Tensor:
        """Under ``N(0, D)``, each coordinate's variance given the others; one number if shared."""
        raise NotImplementedError

    def whiten(self, vectors: Tensor) -> Tensor:
        """Undo `colour`."""
        raise NotImplementedError

    def whiten_gradients(self, gradients: Tensor) -> Tensor:
        """Gradients in the coordinates that `whiten` gives: the transpose of `colour`."""
        raise NotImplementedError

    def colour(self, noise: Tensor) -> Tensor:
        """Turn white noise into noise with covariance D."""
        raise NotImplementedError

    def terms(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A vector ``(d,)`` and two matrices ``(k, d)`` with ``D = diag(vector) + left' right``."""
        raise NotImplementedError


PreconditionerLike: TypeAlias = Numbers | Preconditioner | None
"""What ``preconditioner=`` takes."""


class DiagonalPreconditioner(Preconditioner):
    """A diagonal D, given as one positive number or as a vector of them."""

    def __init__(self, diagonal: Numbers) -> None:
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

    def solve(self, vectors: Tensor) -> Tensor:
        return vectors / self.diagonal.like(vectors)

    def conditional_variances(self) -> Tensor:
        return self.diagonal.value

    def whiten(self, vectors: Tensor) -> Tensor:
        return vectors / self.diagonal.like(vectors).sqrt()

    def whiten_gradients(self, gradients: Tensor) -> Tensor:
        return self.colour(gradients)

    def colour(self, noise: Tensor) -> Tensor:
        return noise if self.low == self.high == 1 else self.diagonal.like(noise).sqrt() * noise

    def terms(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        none = like.new_zeros(0, like.shape[-1])
        return self.diagonal.like(like).expand(like.shape[-1]), none, none


class DensePreconditioner(Preconditioner):
    """A D that is stored as a full matrix, with its Cholesky factor."""

    def __init__(self, matrix: Numbers) -> None:
        matrix = checks.positive_definite("preconditioner", matrix)
        self.matrix, self.root = Constant(matrix), Constant(torch.linalg.cholesky(matrix))
        spectrum = torch.linalg.eigvalsh(matrix)
        self.high = float(spectrum[-1])
        self.low = max(float(spectrum[0]), _FLOAT64_RESOLUTION * self.high)

    def _arguments(self) -> dict[str, Any]:
        return {"matrix": self.matrix.value}

    def check(self, size: int) -> None:
        checks.fits("preconditioner", self.matrix.value, size)

    def apply(self, vectors: Tensor) -> Tensor:
        return matvec(self.matrix.like(vectors), vectors)

    def solve(self, vectors: Tensor) -> Tensor:
        return torch.cholesky_solve(vectors.mT, self.root.like(vectors)).mT

    def conditional_variances(self) -> Tensor:
        return 1 / torch.cholesky_inverse(self.root.value).diagonal()

    def whiten(self, vectors: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.like(vectors), vectors.mT, upper=False).mT

    def whiten_gradients(self, gradients: Tensor) -> Tensor:
        return matmul(gradients, self.root.like(gradients))

    def colour(self, noise: Tensor) -> Tensor:
        return matvec(self.root.like(noise), noise)

    def terms(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        root = self.root.like(like).mT
        return like.new_zeros(like.shape[-1]), root, root


class LowRankPreconditioner(Preconditioner):
    """A diagonal preconditioner that also rescales a few directions, in O(d k) memory.

    ``D = S (I + U diag(values - 1) U') S``, where ``S`` is the square root of the diagonal and
    U is ``vectors``. `tune` makes one for a large model.

    Args:
        diagonal: a positive number, or one for each of the d coordinates.
        vectors: ``(d, k)``, with orthonormal columns.
        values: k positive factors, by which D multiplies those directions after the scaling.

    Example:
        >>> stiff = torch.tensor([[0.6], [0.8]])
        >>> D = LowRankPreconditioner(1.0, stiff, [0.01])
        >>> sampler = PSGLD([torch.zeros(2, requires_grad=True)], 0.1, preconditioner=D)
    """

    def __init__(self, diagonal: Numbers, vectors: Numbers, values: Numbers) -> None:
        self.base = DiagonalPreconditioner(diagonal)
        vectors = checks.array("the preconditioner's vectors", vectors, (2,))
        values = checks.array("the preconditioner's values", values, (1,))
        if not len(values) or len(values) != vectors.shape[1] or values.min() <= 0:
            raise ValueError("the preconditioner needs one positive value for each of its vectors")
        if (matmul(vectors.mT, vectors) - identity(vectors)).abs().max() > _ORTHONORMAL:
            raise ValueError("the preconditioner's vectors must be orthonormal columns")
        self._vectors, self._values = Constant(vectors), Constant(values)
        self.low = self.base.low * min(1.0, float(values.min()))
        self.high = self.base.high * max(1.0, float(values.max()))

    def _arguments(self) -> dict[str, Any]:
        diagonal = self.base.diagonal.value
        return {"diagonal": diagonal, "vectors": self._vectors.value, "values": self._values.value}

    @property
    def vectors(self) -> Tensor:
        """The directions that D rescales, as the orthonormal columns of a ``(d, k)`` matrix."""
        return self._vectors.value

    @property
    def values(self) -> Tensor:
        """The k factors by which D multiplies those directions."""
        return self._values.value

    @property
    def rank(self) -> int:
        """The number k of directions."""
        return len(self._values.value)

    @property
    def least_diagonal(self) -> float:
        return self.base.low

    def __rmul__(self, factor: float) -> LowRankPreconditioner:
        diagonal = factor * self.base.diagonal.value
        return LowRankPreconditioner(diagonal, self._vectors.value, self._values.value)

    def check(self, size: int) -> None:
        self.base.check(size)
        checks.fits("each of the preconditioner's vectors", self._vectors.value[:, 0], size)

    def apply(self, vectors: Tensor) -> Tensor:
        return self.base.colour(self._stretch(self.base.colour(vectors), 1.0))

    def solve(self, vectors: Tensor) -> Tensor:
        return self.base.whiten(self._stretch(self.base.whiten(vectors), -1.0))

    def conditional_variances(self) -> Tensor:
        shares, values = self._vectors.value.square(), self._values.value
        precisions = (1 - shares.sum(-1)).clamp_min(0) + (shares / values).sum(-1)
        return self.base.conditional_variances() / precisions

    def whiten(self, vectors: Tensor) -> Tensor:
        return self._stretch(self.base.whiten(vectors), -0.5)

    def whiten_gradients(self, gradients: Tensor) -> Tensor:
        return self._stretch(self.base.colour(gradients), 0.5)

    def colour(self, noise: Tensor) -> Tensor:
        return self.base.colour(self._stretch(noise, 0.5))

    def terms(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = self.base.colour(self._vectors.like(like).mT)
        return self.base.terms(like)[0], (self._values.like(like) - 1).unsqueeze(-1) * rows, rows

    def _stretch(self, vectors: Tensor, power: float) -> Tensor:
        basis, values = self._vectors.like(vectors), self._values.like(vectors)
        return vectors + matvec(basis, matmul(vectors, basis) * (values**power - 1))


def as_preconditioner(value: PreconditionerLike) -> Preconditioner:
    """The matrix that a ``preconditioner=`` argument stands for."""
    if isinstance(value, Preconditioner):
        return value
    data = checks.array("preconditioner", 1.0 if value is None else value, (0, 1, 2))
    return DensePreconditioner(data) if data.ndim == 2 else DiagonalPreconditioner(data)
