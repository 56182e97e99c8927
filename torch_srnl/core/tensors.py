"""Small operations on batches of vectors, shaped ``(..., d)``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from torch_srnl.core.precision import matmul

_HOST_TYPES = (Tensor, torch.nn.Parameter)

_may_wait = ContextVar("may_wait", default=True)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Inner products along the last axis, which is kept with length one."""
    return (left * right).sum(-1, keepdim=True)


def norm(vectors: Tensor) -> Tensor:
    """Euclidean lengths, through a pairwise sum that stays accurate in millions of dimensions."""
    return dot(vectors, vectors).sqrt()


def matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each vector by one shared matrix, or by its own from a batch."""
    if matrix.ndim == 2:
        return matmul(vectors, matrix.mT)
    return matmul(matrix, vectors.unsqueeze(-1)).squeeze(-1)


def identity(like: Tensor) -> Tensor:
    """The identity matrix that acts on vectors such as ``like``."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def epsilon(like: Tensor) -> float:
    """The relative spacing of the tensor's dtype."""
    return torch.finfo(like.dtype).eps


def positive(values: Tensor) -> Tensor:
    """The values, raised where needed so that one can divide by them."""
    return values.clamp_min(torch.finfo(values.dtype).tiny)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype to compute in: half precision is too coarse for a Langevin step."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def on_host(tensor: Tensor) -> bool:
    """Whether the values can be read at no cost: a real tensor on the CPU."""
    return tensor.is_cpu and type(tensor) in _HOST_TYPES


def is_dense(tensor: Tensor) -> bool:
    """Whether this is an ordinary array of numbers: not sparse, nested or quantised."""
    return tensor.layout == torch.strided and not (tensor.is_nested or tensor.is_quantized)


def holds_data(tensor: Tensor) -> bool:
    """Whether the tensor has values at all, unlike a meta or fake one."""
    return not (tensor.is_meta or is_fake(tensor))


def may_read(tensor: Tensor) -> bool:
    """Whether the values may be looked at. On a device that is a wait, which a step may forbid."""
    return on_host(tensor) or (_may_wait.get() and holds_data(tensor))


def may_wait() -> bool:
    """Whether the present step is allowed to wait for a device."""
    return _may_wait.get()


@contextmanager
def never_waiting() -> Iterator[None]:
    """Within this, `may_read` is False off the CPU, so nothing synchronises with a device."""
    token = _may_wait.set(False)
    try:
        yield
    finally:
        _may_wait.reset(token)


def surely_all(flags: Tensor) -> bool:
    """Whether all flags are set, answering no where they may not be read.

    Loops leave early through this test, so in a step that never waits they run to a fixed cap.
    """
    return may_read(flags) and bool(flags.all())


class Constant:
    """A fixed tensor, cast once for each dtype and device that it meets."""

    def __init__(self, value: Tensor) -> None:
        self.value = value
        self._casts: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        """The tensor in the dtype and on the device of the other."""
        key = (other.dtype, other.device)
        if key not in self._casts:
            self._casts[key] = self.value.to(other.dtype).to(other.device)
        return self._casts[key]

    def on(self, device: torch.device) -> Tensor:
        """The tensor on this device, in its own dtype, as flags and indices need."""
        key = (self.value.dtype, device)
        if key not in self._casts:
            self._casts[key] = self.value.to(device)
        return self._casts[key]

    def __reduce__(self) -> tuple[type[Constant], tuple[Tensor]]:
        return Constant, (self.value,)


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether a tensor of this shape can be expanded to the target's."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(ours in (1, theirs) for ours, theirs in pairs)
