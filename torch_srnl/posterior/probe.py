"""A fixed batch of inputs, by whose predictions a network's run is judged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_srnl.core.types import ModelFunction

ProbeLike: TypeAlias = Tensor | Sequence[Any] | Mapping[str, Any] | ModelFunction
"""The model's input, its arguments, its keyword arguments, or a function of the model."""

OUTPUT = "output"
"""The name of a probe's predictions in a summary."""


class Probe:
    """A function from the model to one tensor of predictions."""

    def __init__(self, given: ProbeLike) -> None:
        if not (isinstance(given, Tensor | tuple | list | Mapping) or callable(given)):
            raise TypeError(
                "probe must be a tensor of inputs, a tuple or dict of the model's arguments, or a "
                f"function of the model; got {type(given).__name__}"
            )
        self.given = given

    @property
    def is_batch(self) -> bool:
        return not callable(self.given)

    def __call__(self, model: Any) -> Tensor:
        given = self.given
        if callable(given):
            return _one_tensor(given(model))
        if not isinstance(model, nn.Module):
            raise TypeError("without a model, probe must be a function of the named tensors")
        given = dict(given) if isinstance(given, Mapping) else given
        given = tree_map_only(Tensor, torch.clone, given)  # the model may change its input in place
        if isinstance(given, Mapping):
            return _one_tensor(model(**given))
        return _one_tensor(model(given) if isinstance(given, Tensor) else model(*given))


def _one_tensor(output: object) -> Tensor:
    """A model's output as one tensor: a Hugging Face output's logits, or its tensors stacked."""
    if isinstance(output, Mapping) and "logits" in output:
        output = output["logits"]
    tensors = [leaf for leaf in tree_leaves(output) if isinstance(leaf, Tensor)]
    if len({tensor.shape for tensor in tensors}) != 1:
        raise TypeError(
            "the model's output is not one tensor, nor several of one shape: give as probe a "
            "function of the model that picks the predictions"
        )
    return tensors[0] if len(tensors) == 1 else torch.stack(tensors, -1)
