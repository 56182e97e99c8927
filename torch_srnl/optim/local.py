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
"""The rows' counts of batches are first compared once their mean has reached this."""

_STRETCH = 32
"""The number of batches from one check of those counts to the next."""

_DWINDLED = 0.25
"""A stretch with only this share of the busiest one's rows shows that rows have frozen."""

_UNEVEN = 6.0
"""How far a row's count may be from the mean, in sds of a Poisson count. Among a million rows,
chance would hardly ever give this."""


class LocalRows:
    """Finds a block's rows in each batch, and warns if some come far more often than others."""

    def __init__(self, block: Block) -> None:
        self._block, self._has_warned = block, False
        self._batches = self._total = self._busiest = 0
        self._visits = torch.zeros(block.count, 1, dtype=torch.int64, device=block.like.device)
        self._present = self._visits > 0

    def rescale_to_own_data(self, gradient: Tensor) -> Tensor:
        """Turn the loss's gradient into that of each row's own data, divided by ``num_data``.

        It also notes which rows are in the batch.
        """
        vectors = self._block.packing.join([gradient])
        self._present = in_the_batch(vectors)
        self._visits = self._visits + self._present
        return (vectors * share_of_rows(self._present, self._block.chains)).view(gradient.shape)

    def zero_absent_rows(self, gradient: Tensor) -> Tensor:
        """Take the prior's gradient off the rows that the last batch left out."""
        vectors = self._block.packing.join([gradient])
        return vectors.where(self._present, 0.0).view(gradient.shape)

    def check(self) -> None:
        """Warn unless all rows are in the batches about equally often.

        The share of rows in a batch stands for each row's chance, so all must have the same.
        """
        self._batches += 1
        if self._has_warned or self._batches % _STRETCH or not may_read(self._visits):
            return
        fewest, most = map(int, self._visits.aminmax())
        total, earlier = int(self._visits.sum()), self._total
        mean, lately = total / len(self._visits), total - earlier
        self._total, self._busiest = total, max(self._busiest, lately)
        if lately <= self._busiest * _DWINDLED:
            self._warn(f"has had a gradient in only {lately / _STRETCH:.3g} rows a batch of late")
        elif mean >= _FIRST_LOOK and max(most - mean, mean - fewest) > _UNEVEN * math.sqrt(mean):
            self._warn(f"has been in between {fewest} and {most}")

    def _warn(self, fault: str) -> None:
        self._has_warned = True
        warn(
            f"local=True needs each row to be in a batch equally often, but {self._block.name} "
            f"{fault}, so the law is wrong. Draw whole items with equal chances, and leave out "
            "those that have no data. A row whose gradient is exactly zero counts as absent: if "
            "that can happen, add 1e-20 times the sum of the batch's rows to the loss"
        )
