"""Sets that need a tensor's shape before they are sets of vectors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_srnl.constraints.base import Constraint, ConvexSet
from torch_srnl.constraints.composite import Member
from torch_srnl.constraints.from_torch import TorchConstraint, vector_set
from torch_srnl.constraints.projected import as_convex_set
from torch_srnl.core.plain import Declared
from torch_srnl.mobility import Layout


class Shaped(Declared):
    """A set that needs a tensor's shape. It acts on each tensor separately, whatever the scope."""

    def member(self, start: int, shape: Sequence[int]) -> Member:
        """The set and its coordinates, for a flattened tensor that begins at ``start``."""
        raise NotImplementedError


class Repeated(Shaped):
    """One set for each of a tensor's rows or columns."""

    def __init__(self, constraint: Constraint | TorchConstraint) -> None:
        as_convex_set(constraint)
        self.constraint: Constraint = vector_set(constraint)

    def _arguments(self) -> dict[str, Any]:
        return {"constraint": self.constraint}


class EachRow(Repeated):
    """Applies a set to each row of a tensor: to each index of its first axis, after the chains'.

    Use it as a value of ``constraint={...}``, or in a `Product`.

    Args:
        constraint: a set for vectors the size of a row.

    Example:
        >>> transitions = torch.full((2, 3), 1 / 3, requires_grad=True)
        >>> sampler = SRNSGLD([("P", transitions)], 1e-4, constraint={"P": EachRow(Simplex())})
    """

    def member(self, start: int, shape: Sequence[int]) -> Member:
        layout = Layout(start, math.prod(shape[1:]), math.prod(shape[:1]))
        return Member(as_convex_set(self.constraint), layout)


class EachColumn(Repeated):
    """Applies a set to each column of a tensor: to each vector that runs along its first axis.

    Use it as a value of ``constraint={...}``, or in a `Product`.

    Args:
        constraint: a set for vectors the size of a column.

    Example:
        >>> mixing = torch.full((2, 3), 1 / 2, requires_grad=True)
        >>> sampler = SRNSGLD([("W", mixing)], 1e-4, constraint={"W": EachColumn(Simplex())})
    """

    def member(self, start: int, shape: Sequence[int]) -> Member:
        layout = Layout(start, math.prod(shape[:1]), math.prod(shape[1:]), interleaved=True)
        return Member(as_convex_set(self.constraint), layout)


class MatrixSet(Shaped):
    """A set of matrices. A tensor of more axes counts as ``(first axis, all the rest)``."""

    def of_shape(self, rows: int, columns: int) -> ConvexSet:
        """The set of the flattened matrices."""
        raise NotImplementedError

    def member(self, start: int, shape: Sequence[int]) -> Member:
        if len(shape) < 2:
            raise ValueError(
                f"{self} is a set of matrices, but was given a tensor of shape {tuple(shape)}; "
                "give it to the matrices alone, as in constraint={'*.weight': ...}"
            )
        region = self.of_shape(shape[0], math.prod(shape[1:]))
        return Member(region, Layout(start, math.prod(shape)))

    def project(self, x: Tensor) -> Tensor:
        """The nearest member to each matrix of ``x``, which is shaped ``(..., rows, columns)``."""
        return self._for(x).project(x.flatten(-2)).reshape(x.shape)

    def contains(self, x: Tensor) -> Tensor:
        """Whether each matrix is a member, up to rounding in its dtype; shaped ``(...)``."""
        return self._for(x).contains(x.flatten(-2))

    def _for(self, x: Tensor) -> ConvexSet:
        if not isinstance(x, Tensor) or x.ndim < 2:
            raise TypeError(f"{type(self).__name__} takes tensors shaped (..., rows, columns)")
        return self.of_shape(*x.shape[-2:])
