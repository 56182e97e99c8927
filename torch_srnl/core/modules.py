"""Running a user's module with other weights, without touching its own."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.parallel import DistributedDataParallel

from torch_srnl.core.tensors import is_dense


def unwrap(model: nn.Module) -> nn.Module:
    """The module inside any wrappers of DDP and ``torch.compile``."""
    if isinstance(model, DistributedDataParallel):
        return unwrap(model.module)
    return unwrap(model.get_submodule("_orig_mod")) if "_orig_mod" in model._modules else model


def copy_module(module: nn.Module) -> nn.Module:
    """A deep copy that shares the sparse buffers, not all of which torch can copy."""
    shared = {id(buffer): buffer for buffer in module.buffers() if not is_dense(buffer)}
    return copy.deepcopy(module, shared)


class _Caller(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[[Any], Any]) -> Any:
        return function(self.model)


def call_with(
    model: nn.Module, tensors: Mapping[str, Tensor], function: Callable[[Any], Any]
) -> Any:
    """``function(model)``, with the named parameters and buffers replaced for that call."""
    replaced = {f"model.{name}": tensor for name, tensor in tensors.items()}
    return functional_call(_Caller(model), replaced, (function,))


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, after which each layer gets back the mode that it had."""
    modes = [(layer, layer.training) for layer in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for layer, mode in modes:
            layer.training = mode
