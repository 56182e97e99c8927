"""Local parameters: rows that each belong to one item of the data, as a document's topics do.

``num_data * loss`` counts each item of a batch as if for all those that were left out. That is
right for the shared parameters. A row has its item's data and no other, so the factor is undone.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.core.messages import warn
from torch_srnl.core.tensors import may_read
from torch_srnl.kernels.local import in_the_batch, share_of_rows
from torch_srnl.optim.block import Block

_FIRST_LOOK = 64
"""The rows' mean number of batches at which their numbers are first compared."""

_UNEVEN = 6.0
"""In sds of a Poisson count. Among a million rows, chance would hardly ever give this."""


class Attendance:
    """Finds a block's rows in each batch, and warns if some come far more often than others."""

    def __init__(self, block: Block) -> None:
        self._block, self._next_look = block, float(_FIRST_LOOK)
        self._visits = torch.zeros(block.count, 1, dtype=torch.int64, device=block.like.device)
        self._present = self._visits > 0

    def of_own_data(self, gradient: Tensor) -> Tensor:
        """From the gradient of the loss, to that of each row's own data over ``num_data``."""
        vectors = self._block.packing.join([gradient])
        self._present = in_the_batch(vectors)
        self._visits = self._visits + self._present
        return (vectors * share_of_rows(self._present, self._block.chains)).view(gradient.shape)

    def without_the_absent(self, gradient: Tensor) -> Tensor:
        """Take the prior's gradient off the rows that the last batch left out."""
        vectors = self._block.packing.join([gradient])
        return vectors.where(self._present, 0.0).view(gradient.shape)

    def check(self) -> None:
        """The share of rows in a batch stands for each row's chance, so all must have the same."""
        if not may_read(self._visits) or (mean := self._visits.double().mean()) < self._next_look:
            return
        fewest, most = map(int, self._visits.aminmax())
        self._next_look *= 2
        if max(most - float(mean), float(mean) - fewest) > _UNEVEN * math.sqrt(mean):
            self._next_look = math.inf
            warn(
                f"local=True needs each row to be in a batch equally often, but {self._block.name} "
                f"has been in between {fewest} and {most}, so the law is wrong. Draw whole items "
                "with equal chances, and leave out those that have no data"
            )
