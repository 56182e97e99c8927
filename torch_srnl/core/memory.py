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
_CPU = torch.device("cpu")


class Loan:
    """The addresses of tensors as C arrays, valid for as long as this object lives.

    Args:
        tensors: of any kind.
        dtype: the element type that the compiled code expects.
        counts: how many elements it will touch in each.
        device: where that code runs, if not on the CPU.
    """

    __slots__ = ("_copies", "_tensors", "addresses")

    def __init__(
        self,
        tensors: Sequence[Tensor],
        dtype: torch.dtype,
        counts: Sequence[int],
        device: torch.device = _CPU,
    ) -> None:
        self._tensors = tensors
        self._copies: list[tuple[Tensor, Tensor]] = []
        self.addresses: list[int] = []
        for tensor, count in zip(tensors, counts, strict=True):
            address = _address_of_array(tensor, dtype, count, device)
            if not address:
                self._copies.append((tensor, _copy_as_array(tensor, dtype, count, device)))
                address = self._copies[-1][1].data_ptr()
            self.addresses.append(address)

    def require_writable(self) -> None:
        """Raise now if `write_back` would raise later, so that nothing is half written."""
        for tensor, _ in self._copies:
            require_writable(tensor)

    def write_back(self) -> None:
        """Let the tensors, and autograd, see what the compiled code wrote."""
        for tensor, copy in self._copies:
            overwrite([tensor.detach()], [copy])
        torch.autograd.graph.increment_version(self._tensors)


def as_array(tensor: Tensor, dtype: torch.dtype, shape: Sequence[int]) -> np.ndarray:
    """A C array of this dtype and shape, which may share the tensor's memory."""
    if not _address_of_array(tensor, dtype, math.prod(shape)):
        tensor = _copy_as_array(tensor, dtype, math.prod(shape))
    return tensor.detach().numpy().reshape(shape)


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
    span = tensor.numel()
    if not tensor.is_contiguous():
        axes = zip(tensor.shape, tensor.stride(), strict=True)
        span = 1 + sum((size - 1) * stride for size, stride in axes)
    needed = (tensor.storage_offset() + span) * tensor.element_size()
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


def _copy_as_array(
    tensor: Tensor, dtype: torch.dtype, count: int, device: torch.device = _CPU
) -> Tensor:
    if tensor.numel() != count or tensor.device != device:
        raise ValueError(
            f"expected {count} numbers on {'the CPU' if device == _CPU else device}, "
            f"got shape {tuple(tensor.shape)} on {tensor.device}"
        )
    if tensor.is_complex():
        raise TypeError(f"expected real numbers, got {tensor.dtype}")
    dense = tensor.detach().to_dense()
    require_memory(dense)
    array = torch.empty(tensor.shape, dtype=dtype, device=device)
    array.copy_(dense.resolve_neg())  # torch can drop a lazy sign while it converts
    if count and not _address_of_array(array, dtype, count, device):
        raise TypeError("compiled code cannot run while torch makes tensors that have no memory")
    return array


def _address_of_array(
    tensor: Tensor, dtype: torch.dtype, count: int, device: torch.device = _CPU
) -> int:
    """Where the tensor lies, if it is a C array of ``count`` such elements there; else 0."""
    there = tensor.is_cpu if device is _CPU else tensor.device == device  # the first is quicker
    ordinary = there and type(tensor) in _ORDINARY_TYPES and tensor.layout is torch.strided
    if not ordinary or tensor.dtype is not dtype or tensor.numel() != count:
        return 0
    if tensor.is_neg() or not tensor.is_contiguous():
        return 0
    address, size = tensor.data_ptr(), dtype.itemsize
    offset = tensor.storage_offset() * size
    # The address of autograd's lazy zero is null, or its offset if it is a view.
    if address <= offset or address % size:
        return 0
    return address if offset + count * size <= tensor.untyped_storage().nbytes() else 0
