"""A skew that couples a few pairs of directions."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_srnl.core import checks
from torch_srnl.core.linear import Solver, updated_solver
from torch_srnl.core.precision import matmul
from torch_srnl.core.tensors import Constant, matvec
from torch_srnl.core.types import Numbers
from torch_srnl.skew.base import Skew


class LowRankSkew(Skew):
    """``J = left @ right.T - right @ left.T`` couples k pairs of directions, at a cost of O(d k).

    Args:
        left: ``(d, k)``, or a vector for one pair.
        right: of the same shape.

    Example:
        >>> J = LowRankSkew([1.0, 0.0, 0.0], [0.0, 0.0, 2.0])  # couples x[0] with x[2]
        >>> sampler = SRNSGLD([torch.zeros(3, requires_grad=True)], 1e-3, skew=J)
    """

    def __init__(self, left: Numbers, right: Numbers) -> None:
        self._left = checks.array("LowRankSkew's left", left, (1, 2))
        self._right = checks.array("LowRankSkew's right", right, (1, 2))
        if self._left.shape != self._right.shape or not self._left.numel():
            raise ValueError(
                "LowRankSkew needs left and right of one shape (d, k), got "
                f"{tuple(self._left.shape)} and {tuple(self._right.shape)}"
            )
        first, second = (side.reshape(len(side), -1).mT for side in (self._left, self._right))
        outputs, inputs = torch.cat([first, -second]), torch.cat([second, first])
        self._outputs, self._inputs = Constant(outputs), Constant(inputs)
        self.bound = float(torch.linalg.eigvals(inputs.double() @ outputs.double().mT).abs().max())

    def _arguments(self) -> dict[str, Any]:
        return {"left": self._left, "right": self._right}

    def check(self, size: int) -> None:
        if len(self._left) != size:
            raise ValueError(
                f"LowRankSkew has {len(self._left)} rows, which does not fit vectors of size {size}"
            )

    def apply(self, vectors: Tensor) -> Tensor:
        return matmul(matvec(self._inputs.like(vectors), vectors), self._outputs.like(vectors))

    def solver(self, diagonal: Tensor, scale: Tensor, floor: float) -> Solver:
        outputs, inputs = self._outputs.like(diagonal), self._inputs.like(diagonal)
        return updated_solver(lambda vectors: vectors / diagonal, outputs, inputs, scale)
