"""Copying between a block's tensors and its vectors in float64."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_srnl.core.compiler import EntryPoint
from torch_srnl.core.memory import Loan
from torch_srnl.core.native import pointer
from torch_srnl.core.packing import Packing


class WorkingCopy:
    """A float64 copy of a block's positions, velocities or gradients, for compiled code to work on.

    Attributes:
        vectors: the copy, ``(count, size)``, which is always at one address.
    """

    def __init__(self, packing: Packing) -> None:
        self.vectors, self._dtype = np.zeros(packing.like.shape), packing.like.dtype
        self._counts = [packing.count * width for width in packing.widths]
        self._table = np.array([packing.widths, packing.widths], np.int64)  # addresses, widths
        self._element = np.zeros(1, f"f{self._dtype.itemsize}")
        self._all, self._addresses = np.ones(packing.count, bool), list[int]()
        self._arrays = self.vectors, self._table, self._element
        self._copy = _copy.compiled_for(*self._arrays, self._all, False)

    def read(self, tensors: Sequence[Tensor]) -> Loan:
        """Copy the tensors into `vectors`, and return the loan that `write` needs."""
        loan = Loan(tensors, self._dtype, self._counts)
        if loan.addresses != self._addresses:
            self._table[0] = self._addresses = loan.addresses
        self._copy(*self._arrays, self._all, False)
        return loan

    def write(self, loan: Loan, chosen: np.ndarray | None) -> None:
        """Copy back into the tensors that were last read, for all vectors or the chosen ones."""
        self._copy(*self._arrays, self._all if chosen is None else chosen, True)
        loan.write_back()


@EntryPoint
def _copy(
    vectors: np.ndarray, table: np.ndarray, element: np.ndarray, chosen: np.ndarray, writing: bool
) -> None:
    first = 0
    for tensor in range(table.shape[1]):
        stored, width = pointer(table[0, tensor], element), table[1, tensor]
        for index in range(len(vectors)):
            for i in range(width if chosen[index] else 0):
                if writing:
                    stored[index * width + i] = vectors[index, first + i]
                else:
                    vectors[index, first + i] = stored[index * width + i]
        first += width
