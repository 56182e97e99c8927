"""Arithmetic that keeps its precision whatever the surrounding program allows its own.

Under autocast or TF32 a float32 matrix product keeps two or three digits, which is enough to put
a point outside its set. So the package multiplies float32 matrices only through `matmul`, and
calls users' sets and skews only within `full_precision`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

_ALWAYS_WIDENED = 1 << 18
"""Products of up to this many elements are always done in float64, which is cheap for them. Torch's
settings do not show all that lowers the precision, such as a driver's or XLA's defaults."""

_PRODUCTS = frozenset(
    [
        "matmul",
        "__matmul__",
        "__rmatmul__",
        "mm",
        "bmm",
        "mv",
        "addmm",
        "addmv",
        "addbmm",
        "baddbmm",
        "einsum",
        "tensordot",
        "inner",
        "linear",
        "bilinear",
        "linalg_matmul",
        "linalg_multi_dot",
    ]
)
"""The names of torch's functions that multiply matrices."""


def has_float64(device: torch.device) -> bool:
    """Whether the device has the dtype at all. Apple's GPUs do not."""
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widened(tensor: Tensor) -> Tensor:
    """The tensor in float64: on its own device if that has the dtype, and otherwise on the CPU."""
    return tensor.double() if has_float64(tensor.device) else host_float64(tensor)


def narrowed(wide: Tensor, like: Tensor) -> Tensor:
    """Undo `widened`: the tensor in the dtype of ``like``, and then on its device."""
    return wide.to(like.dtype).to(like.device)


def host_float64(tensor: Tensor) -> Tensor:
    """The tensor in float64 on the CPU. It is moved first, as its device may lack the dtype."""
    return tensor.cpu().double()


def host_array(tensor: Tensor) -> np.ndarray:
    """The values, for NumPy's arithmetic. They may be strided, so compiled code needs a copy."""
    return (tensor if tensor.is_cpu else tensor.cpu()).numpy(force=True)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, to the full precision of their dtype."""
    if left.dtype is not torch.float32:
        return left @ right
    if _should_widen(max(left.numel(), right.numel()), left.device):
        return (left.double() @ right.double()).float()
    with without_autocast(left.device):
        return left @ right


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off for a device, at next to no cost if it is off already."""
    return torch.autocast(device.type, enabled=False) if _autocasts(device) else nullcontext()


@contextmanager
def full_precision(like: Tensor) -> Iterator[None]:
    """Within this, the matrix products of a user's code are as precise as those of `matmul`."""
    products = _WidenedProducts() if like.dtype is torch.float32 else nullcontext()
    with without_autocast(like.device), products:
        yield


class _WidenedProducts(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if getattr(func, "__name__", None) in _PRODUCTS and "out" not in kwargs:
            operands = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
            narrow = all(operand.dtype is torch.float32 for operand in operands)
            if narrow and _should_widen(max(map(Tensor.numel, operands)), operands[0].device):
                args, kwargs = tree_map_only(Tensor, Tensor.double, (args, kwargs))
                return func(*args, **kwargs).float()
        return func(*args, **kwargs)


def _should_widen(elements: int, device: torch.device) -> bool:
    """Neither autocast nor TF32 touches float64, and a device without float64 has no TF32."""
    return (elements <= _ALWAYS_WIDENED or _allows_tf32()) and has_float64(device)


def _allows_tf32() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # torch declines to answer once a back end has its own, lower, setting
        return True


def _autocasts(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
