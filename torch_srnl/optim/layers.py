"""Telling a network from a statistical model."""

from __future__ import annotations

from collections.abc import Callable, Collection

import torch
from torch import Tensor, nn

from torch_srnl.target import REFUSALS


def has_hidden_layers(evaluate: Callable[[], object], sampled: Collection[Tensor]) -> bool:
    """Whether one module's weight matrix acts on the loss only through those of others.

    Its gradient then vanishes when they are all zero, which no convex model's does.
    """
    weights = [weight for weight in _weights_in_use(evaluate) if weight in sampled]
    weights = [weight for weight in weights if _has_gradient(weight)]
    if len(weights) < 2:
        return False
    saved = [weight.detach().clone() for weight in weights]
    try:
        with torch.no_grad():
            torch._foreach_zero_(weights)
        evaluate()
        return not all(map(_has_gradient, weights))
    except REFUSALS:
        return False
    finally:
        with torch.no_grad():
            torch._foreach_copy_(weights, saved)


def _has_gradient(weight: Tensor) -> bool:
    return weight.grad is not None and bool(weight.grad.to_dense().any())


def _weights_in_use(evaluate: Callable[[], object]) -> set[Tensor]:
    """Call the closure, and find the ``weight`` matrices of the modules that it runs."""
    layers: set[nn.Module] = set()

    def note(module: nn.Module, *_: object) -> None:
        if module not in layers:  # a compiled or fused block does not call its own layers
            layers.update(module.modules())

    with nn.modules.module.register_module_forward_pre_hook(note):
        evaluate()
    weights = (getattr(layer, "weight", None) for layer in layers)
    return {weight for weight in weights if isinstance(weight, Tensor) and weight.ndim > 1}
