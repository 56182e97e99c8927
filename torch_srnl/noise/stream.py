"""The draws of one block of parameters, as tensors on any device."""

from __future__ import annotations

import hashlib
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.compiler import CannotCompileError
from torch_srnl.core.tensors import holds_data, on_host
from torch_srnl.noise import philox, plain

BEFORE_THE_START = -1
"""The step whose noise makes a kernel's first state."""

_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


class Noise(Protocol):
    """The random numbers of one step. A kernel asks for each of them at most once."""

    def normal(self, like: Tensor) -> Tensor:
        """Standard normal draws, shaped as ``like``."""

    def exponential(self, like: Tensor, width: int, part: int = 0) -> Tensor:
        """``width`` draws from Exp(1) for each vector; each ``part`` has draws of its own."""

    def branch(self, label: int | str) -> Noise:
        """Independent noise for the same step, which a kernel can hand to one that it wraps."""


def derive_key(*labels: int | str) -> int:
    """A 63-bit key; different labels give independent streams."""
    digest = hashlib.blake2b(repr(labels).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


class Stream(NamedTuple):
    """The keys of a block's Gaussian noise and of its exponential draws at the wall."""

    noise_key: int
    wall_key: int

    @classmethod
    def of(cls, *labels: int | str) -> Stream:
        """The stream that these labels, such as a seed and a block's number, stand for."""
        return cls(derive_key(*labels, "noise"), derive_key(*labels, "wall"))

    def at(self, step: int) -> StepNoise:
        """The noise of the step with this number."""
        return StepNoise(self, step)


class StepNoise(NamedTuple):
    """The `Noise` at one step of a stream. It is the same whenever it is asked for."""

    stream: Stream
    step: int

    def normal(self, like: Tensor) -> Tensor:
        return _draw(like.new_empty(0), like.shape, True, self.step, self.stream.noise_key)

    def exponential(self, like: Tensor, width: int, part: int = 0) -> Tensor:
        key = self.stream.wall_key ^ part
        return _draw(like.new_empty(0), (len(like), width), False, self.step, key)

    def branch(self, label: int | str) -> StepNoise:
        return StepNoise(_branch(self.stream, label), self.step)


class GeneratorNoise(NamedTuple):
    """`Noise` from a torch generator, or from the global one."""

    generator: torch.Generator | None = None

    def normal(self, like: Tensor) -> Tensor:
        return like.new_empty(like.shape).normal_(generator=self.generator)

    def exponential(self, like: Tensor, width: int, part: int = 0) -> Tensor:
        return like.new_empty(len(like), width).exponential_(generator=self.generator)

    def branch(self, label: int | str) -> GeneratorNoise:
        return self


@lru_cache(maxsize=1024)
def _branch(stream: Stream, label: int | str) -> Stream:
    """A child stream. Each key depends only on its parent, so shards that share a key still do."""
    return Stream(derive_key(stream.noise_key, label), derive_key(stream.wall_key, label))


def _draw(out: Tensor, shape: tuple[int, ...], normal: bool, step: int, key: int) -> Tensor:
    count = torch.Size(shape).numel()
    if on_host(out):
        draws = np.empty(count + -count % 4, _NUMPY_TYPES[out.dtype])
        try:
            philox.fill(draws, normal, step, key)
        except CannotCompileError:
            plain.fill(draws, normal, step, key)
        return torch.from_numpy(draws[:count].reshape(shape))
    # Accelerators' generators use all 64 bits of a seed, so one seed a step does not repeat.
    generator = None
    if holds_data(out):
        generator = torch.Generator(out.device).manual_seed(derive_key(key, step))
    out = out.new_empty(shape)
    return out.normal_(generator=generator) if normal else out.exponential_(generator=generator)
