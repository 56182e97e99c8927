"""The draws of one block of parameters, as tensors on any device."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.tensors import holds_data, on_host
from torch_srnl.noise.philox import fill

_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


def derive_key(*labels: int | str) -> int:
    """A 63-bit key; different labels give independent streams."""
    digest = hashlib.blake2b(repr(labels).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


@dataclass(frozen=True)
class Stream:
    """The keys of a block's Gaussian noise and of its exponential draws at the wall."""

    noise_key: int
    wall_key: int

    @classmethod
    def of(cls, *labels: int | str) -> Stream:
        return cls(derive_key(*labels, "noise"), derive_key(*labels, "wall"))

    def normal(self, like: Tensor, step: int) -> Tensor:
        """Standard normal draws shaped as ``like``."""
        return _draw(like.new_empty(0), like.shape, True, step, self.noise_key)

    def exponential(self, like: Tensor, width: int, step: int, part: int = 0) -> Tensor:
        """``width`` draws from Exp(1) for each vector; ``part`` tells apart a set's parts."""
        return _draw(like.new_empty(0), (len(like), width), False, step, self.wall_key ^ part)


def _draw(out: Tensor, shape: tuple[int, ...], normal: bool, step: int, key: int) -> Tensor:
    count = torch.Size(shape).numel()
    if on_host(out):
        draws = np.empty(count + -count % 4, _NUMPY_TYPES[out.dtype])
        fill(draws, normal, step, key)
        return torch.from_numpy(draws[:count].reshape(shape))
    # Accelerators' generators use all 64 bits of a seed, so one seed a step does not repeat.
    generator = None
    if holds_data(out):
        generator = torch.Generator(out.device).manual_seed(derive_key(key, step))
    out = out.new_empty(shape)
    return out.normal_(generator=generator) if normal else out.exponential_(generator=generator)
