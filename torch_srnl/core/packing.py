"""How several tensors form one batch of vectors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.memory import overwrite, require_memory
from torch_srnl.core.tensors import on_host


class Run(NamedTuple):
    """Consecutive vectors of one size."""

    rows: int
    size: int


class Packing:
    """``count`` vectors, each joined from one equal slice of every tensor.

    Attributes:
        widths: the size of each tensor's slice.
        like: has the vectors' shape, dtype and device, and takes no memory.
        runs: the vectors that one slice of every tensor holds.
    """

    ragged = False

    def __init__(
        self, count: int, widths: Sequence[int], dtype: torch.dtype, device: torch.device
    ) -> None:
        self.count, self.widths = count, list(widths)
        self.runs = [Run(1, sum(widths))]
        self.like = torch.zeros((), dtype=dtype, device=device).expand(count, sum(widths))

    def sizes(self) -> Tensor:
        """The size of each vector that one slice of every tensor holds, on the CPU."""
        rows, sizes = torch.tensor(self.runs, device="cpu").unbind(-1)
        return sizes.repeat_interleave(rows)

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        """A copy of the tensors as vectors."""
        for tensor in tensors:
            require_memory(tensor)
        slices = zip(tensors, self.widths, strict=True)
        joined = torch.cat([_shaped(tensor, (self.count, width)) for tensor, width in slices], 1)
        # A user's subclass would spread to every result, which would then not count as on the host.
        plain = type(joined) is Tensor or not on_host(self.like)
        return joined if plain else joined.as_subclass(Tensor)

    def split(self, vectors: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
        """Undo `join`, for tensors shaped as those given."""
        slices = zip(vectors.split_with_sizes(self.widths, 1), like, strict=True)
        return [_shaped(piece, tensor.shape) for piece, tensor in slices]

    def write(self, tensors: Sequence[Tensor], vectors: Tensor) -> None:
        """Undo `join`, in place."""
        lone = len(tensors) == 1
        overwrite(
            tensors, [_shaped(vectors, tensors[0].shape)] if lone else self.split(vectors, tensors)
        )


class RowPacking(Packing):
    """Tensors that each hold vectors of their own, stepped together. ``count`` is the chains'.

    If the sizes differ it is ``ragged``: `join` then gives one line for each chain, and ``like``
    has the largest size.
    """

    def __init__(
        self, chains: int, runs: Sequence[Run], dtype: torch.dtype, device: torch.device
    ) -> None:
        super().__init__(chains, [rows * size for rows, size in runs], dtype, device)
        self.runs, sizes = list(runs), {size for _, size in runs}
        self.ragged = len(sizes) > 1
        self.like = self.like[0, 0].expand(chains * sum(rows for rows, _ in runs), max(sizes))

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        joined = super().join(tensors)
        return joined if self.ragged else joined.view(self.like.shape)

    def split(self, vectors: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
        return super().split(vectors.reshape(self.count, -1), like)


def _shaped(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The tensor in this shape. A reshape that changes nothing is skipped, as it takes time."""
    return tensor if tensor.shape == shape else tensor.reshape(shape)
