"""Telling a network from a statistical model: by its parameters' shapes, or by running it."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch._C._functorch import get_unwrapped, is_batchedtensor
from torch.utils._pytree import tree_leaves

from torch_srnl.optim.options import Group
from torch_srnl.target import REFUSALS

_GATES = (1, 3, 4)
"""How many matrices are stacked in each weight of a plain RNN, a GRU and an LSTM."""


class _Layer(NamedTuple):
    """The shape of a weight, in torch's order: outputs, inputs, and then any axes of a kernel."""

    outputs: int
    inputs: int
    is_kernel: bool
    has_bias: bool


def is_network(groups: Sequence[Group]) -> bool:
    """Whether two of the sampled weights have shapes that let one layer feed the other.

    A weight is a trainable ``nn.Parameter`` with two or more axes beyond that of the chains. No
    value is read, and no gradient is needed. Shapes can mislead: two square layers side by side
    look like two in a row, and a table of random slopes looks like an embedding.
    """
    return could_be_network(_shapes_of(groups))


def could_be_network(shapes: Sequence[Sequence[int]]) -> bool:
    """`is_network` for parameters of these shapes, which leave out the axis of the chains."""
    return any(itertools.starmap(_may_feed, itertools.permutations(_layers_of(shapes), 2)))


def is_surely_network(groups: Sequence[Group]) -> bool:
    """`is_network` among the layers that have a bias, which a statistical model's rarely do."""
    layers = [layer for layer in _layers_of(_shapes_of(groups)) if layer.has_bias]
    return any(itertools.starmap(_may_feed, itertools.permutations(layers, 2)))


def _shapes_of(groups: Sequence[Group]) -> list[torch.Size]:
    return [
        param.shape[group.get("chains") is not None :]
        for group in groups
        for param in group["params"]
        if isinstance(param, nn.Parameter) and param.requires_grad and param.numel()
    ]


def _layers_of(shapes: Sequence[Sequence[int]]) -> list[_Layer]:
    return [
        _Layer(shape[0], shape[1], len(shape) > 2, shape[:1] in shapes)
        for shape in shapes
        if len(shape) > 1
    ]


def _may_feed(first: _Layer, second: _Layer) -> bool:
    """Whether the first layer's output could be the second one's input.

    One number between two layers is no hidden layer, but a scale or a random intercept.
    """
    if first.outputs == 1 or second.inputs == 1:
        return False
    if first.is_kernel:  # its channels may be flattened, or split into groups
        is_split = second.is_kernel and first.outputs % second.inputs == 0
        return is_split or second.inputs % first.outputs == 0
    is_recurrent = first.outputs == second.outputs in [gates * second.inputs for gates in _GATES]
    is_embedding = not first.has_bias and first.outputs > first.inputs == second.inputs
    return first.outputs == second.inputs or is_recurrent or is_embedding


def has_hidden_layers(evaluate: Callable[[], object], groups: Sequence[Group]) -> bool:
    """Whether one module's weight matrix acts on the loss only through those of others.

    When they are all zero, its gradient then vanishes, which no convex model's does. A prior in
    the loss may hide that, so the gradient at the module's output is looked at too.
    """
    sampled = {param for group in groups for param in group["params"] if param.requires_grad}
    layers = _run_layers(evaluate)
    weights = {weight for layer in layers for weight in _weights_of(layer, sampled)}
    if len(weights) < 2:
        return False
    moving = [weight for weight in weights if _has_gradient(weight)]
    saved = {weight: weight.detach().clone() for weight in weights}
    try:
        with torch.no_grad():
            torch._foreach_zero_(list(saved))
        layers = _run_layers(evaluate)
    except REFUSALS:  # the loss has no value there
        return is_network(groups)
    finally:
        with torch.no_grad():
            torch._foreach_copy_(list(saved), list(saved.values()))
    if not all(map(_has_gradient, moving)):
        return True
    seen = [found for layer, found in layers.items() if found and _weights_of(layer, sampled)]
    return not all(map(any, seen)) if seen else is_network(groups)  # TorchScript shows no output


def _has_gradient(weight: Tensor) -> bool:
    return weight.grad is not None and bool(weight.grad.to_dense().any())


def _weights_of(layer: nn.Module, sampled: Collection[Tensor]) -> list[Tensor]:
    own = layer.named_parameters(recurse=False)
    return [p for name, p in own if name.startswith("weight") and p.ndim > 1 and p in sampled]


def _run_layers(evaluate: Callable[[], object]) -> dict[nn.Module, list[bool]]:
    """Call the closure. For each module that it runs, list which outputs get a non-zero gradient.

    The list is empty for a layer that a fused or scripted block holds, but does not call.
    """
    layers: dict[nn.Module, list[bool]] = {}

    def note(module: nn.Module, gradient: Tensor | None) -> None:
        layers[module].append(gradient is not None and bool(gradient.to_dense().any()))

    def watch(module: nn.Module, _: object, outputs: object) -> None:
        layers.update({layer: [] for layer in module.modules() if layer not in layers})
        for output in filter(torch.is_tensor, tree_leaves(outputs)):
            while is_batchedtensor(output):  # under the vmap of Chains
                output = get_unwrapped(output)
            if output._base is not None:  # an activation in place would drop a view's hook
                output = output._base
            if output.grad_fn is not None and not output.is_nested:
                output.register_hook(partial(note, module))

    may_be_compiled = "torch._dynamo" in sys.modules
    eagerly = torch.compiler.set_stance("force_eager") if may_be_compiled else nullcontext()
    with eagerly, nn.modules.module.register_module_forward_hook(watch):
        evaluate()
    return layers
