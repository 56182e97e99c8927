"""The plane of the symmetric matrices."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.core.tensors import Constant
from torch_srnl.mobility.plane import Plane


class SymmetricPlane(Plane):
    """Flattened square matrices that equal their transposes exactly, perhaps with a unit diagonal.

    It holds no ``normals``, which would take n^4 numbers. A covariance is only ever asked about
    symmetric directions, which they would not change.
    """

    def __init__(self, side: int, *, unit_diagonal: bool) -> None:
        self._side = side
        none = torch.zeros(0, side**2, dtype=torch.float64, device="cpu")
        self.normals, self.offsets = Constant(none), Constant(none[:, 0])
        if unit_diagonal:
            ones = torch.eye(side, dtype=torch.float64, device="cpu").flatten()
            self._fix(ones > 0, ones)

    @property
    def rank(self) -> int:
        return super().rank + self._side * (self._side - 1) // 2

    def equations(self) -> tuple[Tensor, Tensor]:
        axes, values = super().equations()
        rows, columns = torch.triu_indices(self._side, self._side, 1, device="cpu")
        pairs = axes.new_zeros(len(rows), self._side, self._side)
        pairs[torch.arange(len(rows), device="cpu"), rows, columns] = 0.5**0.5
        pairs = (pairs - pairs.mT).flatten(1)
        return torch.cat([axes, pairs]), torch.cat([values, values.new_zeros(len(rows))])

    def _move_along_normals(self, vectors: Tensor, levels: Tensor | float) -> Tensor:
        matrices = vectors.unflatten(-1, (self._side, self._side))
        return ((matrices + matrices.mT) / 2).flatten(-2)
