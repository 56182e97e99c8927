"""Where the factors of a product lie within its vectors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.tensors import Constant


class Layout(NamedTuple):
    """``count`` blocks of ``size`` coordinates each, which fill a stretch from ``start`` on.

    The blocks follow each other, like the rows of a matrix, or are ``interleaved``, like its
    columns.
    """

    start: int
    size: int
    count: int = 1  # type: ignore[assignment]
    interleaved: bool = False

    @property
    def span(self) -> slice:
        """The stretch of coordinates that the blocks fill."""
        return slice(self.start, self.start + self.count * self.size)

    def blocks(self, vectors: Tensor) -> Tensor:
        """A view of vectors ``(..., d)`` as ``(..., count, size)``."""
        stretch = vectors[..., self.span]
        if self.interleaved:
            return stretch.unflatten(-1, (self.size, self.count)).mT
        return stretch.unflatten(-1, (self.count, self.size))

    def take(self, vectors: Tensor) -> Tensor:
        """The blocks of all the vectors as one batch, ``(vectors * count, size)``."""
        if self.count == 1 and vectors.ndim == 2:  # the usual case, in fewer operations
            return vectors if self.size == vectors.shape[1] else vectors[:, self.span]
        return self.blocks(vectors).reshape(-1, self.size)

    def put(self, vectors: Tensor, batch: Tensor) -> None:
        """Undo `take`, in place."""
        blocks = self.blocks(vectors)
        blocks.copy_(batch.reshape(blocks.shape))

    def embed(self, rows: Tensor, size: int) -> Tensor:
        """Rows ``(m, self.size)`` written out for each block in turn, ``(count * m, size)``."""
        matrix = rows.new_zeros(self.count, len(rows), size)
        for block in range(self.count):
            self.blocks(matrix)[block, :, block] = rows
        return matrix.flatten(0, 1)

    def fills(self, vectors: Tensor) -> bool:
        """Whether the blocks are the whole of these vectors, in order."""
        return not self.interleaved and self.count * self.size == vectors.shape[-1]


class Gathered(Layout):
    """Blocks from anywhere in a vector. They fill no span, and `blocks` gives a copy."""

    _index: Constant

    @classmethod
    def of(cls, layouts: Sequence[Layout], size: int) -> Gathered:
        """The coordinates of these layouts in turn, cut into blocks of this size."""
        columns = torch.arange(max(each.span.stop for each in layouts), device="cpu")
        index = torch.cat([each.blocks(columns).flatten() for each in layouts])
        gathered = cls(layouts[0].start, size, len(index) // size)
        gathered._index = Constant(index)
        return gathered

    @property
    def span(self) -> slice:
        raise TypeError("gathered blocks fill no one stretch")

    def blocks(self, vectors: Tensor) -> Tensor:
        picked = vectors.index_select(-1, self._index.on(vectors.device))
        return picked.unflatten(-1, (self.count, self.size))

    def take(self, vectors: Tensor) -> Tensor:
        return self.blocks(vectors).reshape(-1, self.size)

    def put(self, vectors: Tensor, batch: Tensor) -> None:
        values = batch.reshape(*vectors.shape[:-1], self.count * self.size)
        vectors.index_copy_(-1, self._index.on(vectors.device), values.to(vectors.dtype))

    def embed(self, rows: Tensor, size: int) -> Tensor:
        matrix = rows.new_zeros(self.count * len(rows), size)
        self.put(matrix, torch.block_diag(*[rows] * self.count))
        return matrix

    def fills(self, vectors: Tensor) -> bool:
        return False
