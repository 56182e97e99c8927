"""What a skew must offer."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_srnl.core.linear import Solver, dense_solver
from torch_srnl.core.plain import Declared
from torch_srnl.core.tensors import identity


class Skew(Declared):
    """An antisymmetric operator J on vectors shaped ``(..., d)``.

    A constant skew needs `apply` and `bound`; `solver` is worth overriding where J has
    structure. A state-dependent one needs `at`, and `divergence` unless that is zero.
    """

    constant = True
    bound = 1.0
    """An upper bound on the spectral norm; for a state-dependent J, a typical size."""

    def check(self, size: int) -> None:
        """Raise if J cannot act on vectors of this size."""

    def apply(self, vectors: Tensor) -> Tensor:
        """``J v`` for each vector."""
        raise NotImplementedError

    def at(self, points: Tensor) -> Skew:
        """J frozen at one point for each vector."""
        return self

    def divergence(
        self, points: Tensor, flatten: Callable[[Tensor], Tensor] | None
    ) -> Tensor | None:
        """``sum_j dJ_ij / dx_j`` within the plane that ``flatten`` projects on; None if zero."""
        return None

    def matrix(self, like: Tensor) -> Tensor:
        """J written out: ``(d, d)``, or one matrix for each vector if frozen at points."""
        return self.apply(identity(like)).mT

    def solver(self, diagonal: Tensor, scale: Tensor, floor: float) -> Solver:
        """A solver for ``diag(diagonal) + scale * J``, where ``diagonal >= scale * floor``."""
        skew_part = scale.unsqueeze(-1) * self.matrix(diagonal)
        return dense_solver(torch.diag_embed(diagonal) + skew_part)
