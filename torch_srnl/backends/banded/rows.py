"""Vectors laid out as ``(lines, chunks, chunk size)``, and the sums over each of them.

A *line* holds one vector, or all of a chain's vectors end to end if their sizes differ.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.core.packing import Packing
from torch_srnl.core.precision import narrowed


class Rows:
    """Vectors of one size, each a line of one chunk. Numbers for each vector are ``(B, 1)``."""

    def __init__(self, packing: Packing) -> None:
        self._size = packing.like.shape[-1]

    def lay_out(self, joined: Tensor) -> Tensor:
        return joined.unsqueeze(1)

    def join(self, vectors: Tensor) -> Tensor:
        """Undo `lay_out`."""
        return vectors.squeeze(1)

    def masked(self, vectors: Tensor) -> Tensor:
        """Put zeros in any padding, which `lay_out` fills with its vector's last entry."""
        return vectors

    def links(self, links: Tensor) -> Tensor:
        """Turn the links of the longest vector into those along a line."""
        return links

    def add_chunks(self, values: Tensor) -> Tensor:
        """Turn a number for each chunk, ``(lines, chunks)``, into each vector's sum."""
        return values

    def spread(self, values: Tensor) -> Tensor:
        """A number for each vector, as a factor on its chunks."""
        return values.unsqueeze(-1)

    def from_lines(self, values: Tensor) -> Tensor:
        """A number for each line, given to each of its vectors."""
        return values

    def by_size(self, function: Callable[[int], float], like: Tensor) -> Tensor:
        """A function of each vector's size, in the dtype and on the device of ``like``."""
        return narrowed(
            torch.full((1, 1), function(self._size), dtype=torch.float64, device="cpu"), like
        )

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return self.add_chunks((left * right).sum(-1))

    def rough_square(self, vectors: Tensor) -> Tensor:
        """The squared length in one pass, whose sum may lose some digits."""
        return self.add_chunks(torch.linalg.vector_norm(vectors, dim=-1).square())

    def any(self, flags: Tensor) -> Tensor:
        return self.add_chunks(flags.any(-1)) > 0


class RaggedRows(Rows):
    """Vectors of several sizes, each padded to whole chunks. A line is a chain."""

    def __init__(self, packing: Packing) -> None:
        self._lines, self._runs, device = packing.count, packing.runs, packing.like.device
        sizes = packing.sizes()
        # This balances the padding against the table that adds chunks up.
        self._chunk = chunk = 1 << round(math.log2(sizes.max()) / 2)
        chunks = (sizes + chunk - 1) // chunk
        owners, firsts = torch.repeat_interleave(chunks), chunks.cumsum(0) - chunks
        places = torch.arange(len(owners) * chunk, device="cpu").view(-1, chunk)
        places = places - chunk * firsts[owners, None]
        lasts, starts = sizes[owners, None] - 1, (sizes.cumsum(0) - sizes)[owners, None]
        steps = torch.arange(int(chunks.max()), device="cpu")
        members = (firsts[:, None] + steps).where(steps < chunks[:, None], len(owners))
        index = torch.int32 if places.numel() < 2**31 else torch.int64
        self._sources = (starts + places.minimum(lasts)).flatten().to(index).to(device)
        self._targets = (places <= lasts).flatten().nonzero()[:, 0].to(index).to(device)
        self._padding = (places > lasts).to(device)
        self._owners, self._members = owners.to(device), members.to(index).to(device)

    def lay_out(self, joined: Tensor) -> Tensor:
        return joined.index_select(1, self._sources).unflatten(1, (-1, self._chunk))

    def join(self, vectors: Tensor) -> Tensor:
        return vectors.flatten(1).index_select(1, self._targets)

    def masked(self, vectors: Tensor) -> Tensor:
        return vectors.masked_fill(self._padding, 0)

    def links(self, links: Tensor) -> Tensor:
        runs = [
            pad(links[: size - 1], (0, 1 + -size % self._chunk)).repeat(rows)
            for rows, size in self._runs
        ]
        return torch.cat(runs)[:-1]

    def add_chunks(self, values: Tensor) -> Tensor:
        members = pad(values, (0, 1)).index_select(1, self._members.flatten())
        return members.view(-1, self._members.shape[1]).sum(-1, keepdim=True)

    def spread(self, values: Tensor) -> Tensor:
        return values.view(self._lines, -1, 1).index_select(1, self._owners)

    def from_lines(self, values: Tensor) -> Tensor:
        return values.expand(-1, len(self._members)).reshape(-1, 1)

    def by_size(self, function: Callable[[int], float], like: Tensor) -> Tensor:
        values = [value for rows, size in self._runs for value in [function(size)] * rows]
        each = torch.tensor(values * self._lines, dtype=torch.float64, device="cpu")
        return narrowed(each.unsqueeze(-1), like)
