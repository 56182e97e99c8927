"""A user's function at every stored draw: its results, or their mean and variance."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torch_srnl.core.precision import widened
from torch_srnl.core.tensors import working_dtype
from torch_srnl.posterior.source import Draw
from torch_srnl.posterior.vectorised import Vectoriser

Blocks = Iterable[tuple[slice, Draw]]
"""Each chunk's place among the draws, and its tensors."""


def at_each_point(
    call: Callable[[Draw], Tensor], blocks: Blocks, chains: int, vectoriser: Vectoriser
) -> Iterator[Tensor]:
    """Batches of the results of a function that takes one chain's tensors, for `gathered`."""
    for place, tensors in blocks:
        size = chains, place.stop - place.start
        fixed = {k: it[0, 0] for k, it in tensors.items() if it.shape[:2] == (1, 1) != size}
        varying = {
            name: values.expand(*size, *values.shape[2:]).transpose(0, 1).flatten(0, 1)
            for name, values in tensors.items()
            if name not in fixed
        }
        yield from _batches(call, fixed, varying, vectoriser)


def at_each_step(
    call: Callable[[Draw], Tensor], blocks: Blocks, vectoriser: Vectoriser
) -> Iterator[Tensor]:
    """The same for a function that takes all chains' tensors, and gives a result for each chain."""
    for place, tensors in blocks:
        count = place.stop - place.start
        fixed = {name: values[:, 0] for name, values in tensors.items() if values.shape[1] < count}
        varying = {name: it.transpose(0, 1) for name, it in tensors.items() if name not in fixed}
        yield from (batch.flatten(0, 1) for batch in _batches(call, fixed, varying, vectoriser))


def _batches(
    call: Callable[[Draw], Tensor], fixed: Draw, varying: Draw, vectoriser: Vectoriser
) -> Iterator[Tensor]:
    return (results[0] for results in vectoriser(lambda draw: [call(fixed | draw)], varying))


def gathered(batches: Iterable[Tensor], chains: int, draws: int) -> Tensor:
    """As ``(chain, draw, ...)``, from results that run through the chains of each draw in turn."""
    done = 0
    for batch in batches:
        if not done:
            results = batch.new_empty(chains, draws, *batch.shape[1:])
        for offset in range(min(chains, len(batch))):
            (first, chain), own = divmod(done + offset, chains), batch[offset::chains]
            results[chain, first : first + len(own)] = own
        done += len(batch)
    return results


def moments_of(batches: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and the variance over the first axis of all the batches."""
    moments = Moments()
    for batch in batches:
        moments.add(batch)
    return moments.mean, moments.variance


class Moments:
    """The mean and variance over the first axis of all the batches added, by Chan's update."""

    def __init__(self) -> None:
        self.count = 0
        self._mean = self._squares = torch.zeros((), dtype=torch.float64, device="cpu")
        self._dtype = torch.float32
        self._device: torch.device | None = None

    def add(self, batch: Tensor) -> None:
        self._dtype, self._device = working_dtype(batch.dtype), batch.device
        variance, mean = torch.var_mean(widened(batch), 0, correction=0)
        before, change = self.count, mean - self._mean.to(mean)
        self.count += len(batch)
        share = len(batch) / self.count
        self._mean = self._mean.to(mean) + share * change
        self._squares = self._squares.to(mean) + len(batch) * variance + before * share * change**2

    def sums(self) -> tuple[int, Tensor, Tensor, torch.dtype]:
        """Plain data for a checkpoint."""
        return self.count, self._mean, self._squares, self._dtype

    def restore(self, sums: tuple[int, Tensor, Tensor, torch.dtype], device: torch.device) -> None:
        self.count, self._mean, self._squares, self._dtype = sums
        self._device = device

    @property
    def mean(self) -> Tensor:
        return self._mean.to(self._dtype, copy=True).to(self._device)

    @property
    def variance(self) -> Tensor:
        return (self._squares / max(self.count - 1, 1)).to(self._dtype).to(self._device)
