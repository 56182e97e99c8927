"""Running a user's module with other weights, without touching its own."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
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
    slots = slots_of(model, tensors)
    inside = {f"model.{slot}": name for slot, name in slots.items()}
    return call_in_slots(_Caller(model), inside, tensors, (function,), {})


def call_in_slots(
    model: nn.Module,
    slots: Mapping[str, str],
    tensors: Mapping[str, Tensor],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Any:
    """The model's output, while each of its `slots_of` holds the tensor of that name.

    Torch's own tying of weights fails to restore a layer that the model holds under two names.
    """
    replaced = {slot: tensors[name] for slot, name in slots.items()}
    return functional_call(model, replaced, args, kwargs, tie_weights=False)


def all_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The parameters and buffers by name."""
    return dict(model.named_parameters()) | dict(model.named_buffers())


def own_tensors(layer: nn.Module) -> list[tuple[str, Tensor]]:
    """A layer's parameters and buffers without its children's, each under all of its names."""
    parameters = layer.named_parameters(recurse=False, remove_duplicate=False)
    return [*parameters, *layer.named_buffers(recurse=False, remove_duplicate=False)]


def slots_of(model: nn.Module, names: Iterable[str]) -> dict[str, str]:
    """Each place that holds one of the named tensors, with that name. A tied one has several."""
    slots = {
        f"{prefix}.{name}".removeprefix("."): tensor
        for prefix, layer in model.named_modules()
        for name, tensor in own_tensors(layer)
    }
    known = {id(slots[name]): name for name in names}
    return {slot: known[id(tensor)] for slot, tensor in slots.items() if id(tensor) in known}


@contextmanager
def keeping_attributes(model: nn.Module) -> Iterator[None]:
    """Afterwards the layers have their former plain attributes, and so none that vmap has made."""
    saved = [(vars(layer), dict(vars(layer))) for layer in model.modules()]
    try:
        yield
    finally:
        for attributes, former in saved:
            for name in attributes.keys() - former.keys():
                del attributes[name]
            attributes.update(former)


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
