"""The mean and variance of values that arrive in batches."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_srnl.core.precision import widened
from torch_srnl.core.tensors import working_dtype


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
        """The accumulated state, as plain data for a checkpoint."""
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


def moments_of(batches: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and the variance over the first axis of all the batches."""
    moments = Moments()
    for batch in batches:
        moments.add(batch)
    return moments.mean, moments.variance
