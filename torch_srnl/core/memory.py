"""The one door through which tensors reach compiled code.

Compiled code reads an address as a C array, and checks nothing. A tensor need not be one: it may
be strided, negated lazily, a zero without memory, a wrapper, or a view of a storage that has since
shrunk. Such a tensor is copied here, or refused. No other module takes a tensor's address.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_ORDINARY_TYPES = (Tensor, torch.nn.Parameter)


class Loan:
    """The addresses of tensors as C arrays, valid for as long as this object lives.

    Args:
        tensors: CPU tensors of any kind.
        dtype: the element type that the compiled code expects.
        counts: how many elements it will touch in each.
    """

    __slots__ = ("_arrays", "_tensors", "addresses")

    def __init__(
        self, tensors: Sequence[Tensor], dtype: torch.dtype, counts: Sequence[int]
    ) -> None:
        self._tensors = tensors
        self._arrays = [_admit(t, dtype, count) for t, count in zip(tensors, counts, strict=True)]
        self.addresses = [array.data_ptr() for array in self._arrays]

    def require_writable(self) -> None:
        """Raise now if `write_back` would."""
        for tensor, array in zip(self._tensors, self._arrays, strict=True):
            if array is not tensor:
                require_writable(tensor)

    def write_back(self) -> None:
        """Let the tensors, and autograd, see what the compiled code wrote."""
        for tensor, array in zip(self._tensors, self._arrays, strict=True):
            if array is not tensor:
                overwrite([tensor.detach()], [array])
        torch.autograd.graph.increment_version(self._tensors)


def as_array(tensor: Tensor, dtype: torch.dtype, shape: Sequence[int]) -> np.ndarray:
    """A C array of this dtype and shape, which may share the tensor's memory."""
    return _admit(tensor, dtype, math.prod(shape)).detach().numpy().reshape(shape)


def overwrite(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source into its target, in one operation if that can be done."""
    if not any(map(Tensor.is_neg, targets)):
        torch._foreach_copy_(list(targets), list(sources))
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source.to(target.dtype))


def require_memory(tensor: Tensor) -> None:
    """Raise if a tensor reaches beyond its storage, where torch's own operations crash too."""
    if type(tensor) not in _ORDINARY_TYPES or not tensor.numel() or tensor._is_zerotensor():
        return
    spans = (
        (size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True)
    )
    needed = (tensor.storage_offset() + sum(spans) + 1) * tensor.element_size()
    available = tensor.untyped_storage().nbytes()
    if needed > available:
        raise ValueError(
            f"a tensor of shape {tuple(tensor.shape)} needs {needed} bytes, but its storage was "
            f"freed or shrunk to {available}"
        )


def require_writable(tensor: Tensor) -> None:
    """Raise unless each element of the tensor can be given a value of its own."""
    axes = zip(tensor.shape, tensor.stride(), strict=True)
    if tensor._is_zerotensor() or any(size > 1 and not stride for size, stride in axes):
        raise ValueError(
            f"the elements of a tensor of shape {tuple(tensor.shape)} share their memory, as "
            "after expand(), so it cannot be stepped; clone it first"
        )


def _admit(tensor: Tensor, dtype: torch.dtype, count: int) -> Tensor:
    """The tensor itself if it is a C array of ``count`` such elements, or else a copy that is."""
    if tensor.numel() != count or not tensor.is_cpu:
        raise ValueError(
            f"expected {count} numbers on the CPU, got shape {tuple(tensor.shape)} "
            f"on {tensor.device}"
        )
    if _is_array(tensor, dtype, count):
        return tensor
    if tensor.is_complex():
        raise TypeError(f"expected real numbers, got {tensor.dtype}")
    dense = tensor.detach().to_dense()
    require_memory(dense)
    array = torch.empty(tensor.shape, dtype=dtype, device="cpu")
    array.copy_(dense.resolve_neg())  # torch can drop a lazy sign while it converts
    if count and not _is_array(array, dtype, count):
        raise TypeError("compiled code cannot run while torch makes tensors that have no memory")
    return array


def _is_array(tensor: Tensor, dtype: torch.dtype, count: int) -> bool:
    if type(tensor) not in _ORDINARY_TYPES or tensor.layout is not torch.strided:
        return False
    if tensor.dtype is not dtype or tensor.is_neg() or not tensor.is_contiguous():
        return False
    address, size = tensor.data_ptr(), dtype.itemsize
    end = (tensor.storage_offset() + count) * size
    # The address of autograd's lazy zero is null, or its offset if it is a view.
    has_memory = address > tensor.storage_offset() * size
    return bool(has_memory and not address % size and end <= tensor.untyped_storage().nbytes())
