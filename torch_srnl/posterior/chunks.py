"""The pieces in which a run's draws are kept."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor


class Chunk(Protocol):
    """Consecutive draws, in memory or in a file."""

    @property
    def steps(self) -> list[int]: ...

    def __len__(self) -> int: ...

    def read(self, name: str) -> Tensor:
        """One tensor, shaped ``(chain, draw, ...)``. If it is constant along either of those axes,
        that axis may have length one."""


class MemoryChunk:
    """A chunk in memory."""

    def __init__(self, steps: list[int], tensors: dict[str, Tensor]) -> None:
        self.steps, self.tensors = steps, tensors

    def __len__(self) -> int:
        return len(self.steps)

    def read(self, name: str) -> Tensor:
        return self.tensors[name]


class _Selection:
    """Some chains and draws of another chunk, which is read only when this one is."""

    def __init__(self, chunk: Chunk, chains: Sequence[int] | None, draws: Sequence[int]) -> None:
        self._chunk, self._chains, self._draws = chunk, chains, draws

    @property
    def steps(self) -> list[int]:
        steps = self._chunk.steps
        return [steps[draw] for draw in self._draws]

    def __len__(self) -> int:
        return len(self._draws)

    def read(self, name: str) -> Tensor:
        values = self._chunk.read(name)
        for axis, wanted in ((1, self._draws), (0, self._chains)):
            if wanted is not None and values.shape[axis] > 1:
                values = values.index_select(axis, torch.tensor(wanted, device="cpu"))
        return values


def select(chunks: Sequence[Chunk], chains: Sequence[int] | None, draws: list[int]) -> list[Chunk]:
    """The chunks of these chains, or of all, at these draws, which are in rising order.

    What lies in memory is copied, so that the rest can be freed. Files are not read.
    """
    selected, start, wanted = list[Chunk](), 0, set(draws)
    for chunk in chunks:
        own = [draw for draw in range(len(chunk)) if start + draw in wanted]
        start += len(chunk)
        if not own:
            continue
        part = (
            chunk if chains is None and len(own) == len(chunk) else _Selection(chunk, chains, own)
        )
        if isinstance(chunk, MemoryChunk):
            part = MemoryChunk(part.steps, {name: part.read(name) for name in chunk.tensors})
        selected.append(part)
    return selected


def is_same(first: Tensor, second: Tensor) -> bool:
    """Whether two tensors have the same dtype, shape and values."""
    if first is second:
        return True
    return first.dtype == second.dtype and torch.equal(first, second.to(first.device))
