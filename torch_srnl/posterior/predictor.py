"""All the draws of a model as one module, to serve, save, compile or export."""

from __future__ import annotations

import copy
import operator
import threading
from collections.abc import Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torch_srnl.core import checks
from torch_srnl.posterior.chunks import is_same
from torch_srnl.posterior.vectorised import Vectoriser

_TRACED_AT_ONCE = 64
"""The draws in a chunk under ``torch.compile`` and ``torch.export``, where nothing is measured."""


class Predictor(nn.Module):
    """Takes the model's arguments, and gives its output with a first axis over all the draws.

    `SampleCollector.predictor` and `Samples.predictor` make one. Along that axis the draws of the
    first chain come first. The model always runs in evaluation mode.

    Args:
        model: it is copied, but for the memory of the tensors that stay as they are.
        stacked: by name, the tensors that vary, with all the draws on their first axis.
        constants: by name, the values that others have in every draw.
        chains: how many the draws come from.
        chunk_size: how many draws run together, or None to choose that from the input.

    Attributes:
        chains, draws: the output's first axis has their product as its length.

    Example:
        >>> model = torch.nn.Linear(3, 2)
        >>> sampler = PSGLD(model.parameters(), 0.1, weight_decay=1.0)
        >>> collector = SampleCollector(model, sampler)
        >>> for _ in range(20):
        ...     sampler.zero_grad()
        ...     model(torch.ones(3)).square().sum().backward()
        ...     sampler.step()
        >>> collector.predictor()(torch.ones(5, 3)).shape
        torch.Size([20, 5, 2])
    """

    def __init__(
        self,
        model: nn.Module,
        stacked: Mapping[str, Tensor],
        constants: Mapping[str, Tensor],
        chains: int,
        chunk_size: int | None = None,
    ) -> None:
        super().__init__()
        if chunk_size is not None:
            checks.integer("chunk_size", chunk_size, at_least=1)
        self.model = _copy_holding(model, stacked, constants)
        self.chains, self.draws = chains, len(next(iter(stacked.values()))) // chains
        self.chunk_size = chunk_size
        self._stacked = list(stacked)
        self._can_vectorise = not any(isinstance(layer, nn.RNNBase) for layer in model.modules())
        self._measured: tuple[list[torch.Size], int] = [], 1
        self._lock = threading.Lock()
        self.eval()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_lock": threading.Lock()})

    def extra_repr(self) -> str:
        return f"chains={self.chains}, draws={self.draws}"

    def train(self, mode: bool = True) -> Predictor:
        """The model stays in evaluation mode, so that the draws' statistics do not change."""
        super().train(False)
        self.training = mode
        return self

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The model's output, in which each tensor has gained a first axis."""
        shapes = [leaf.shape for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        if torch.compiler.is_compiling():
            # For convolutions and attention, vmap would fix the sizes that are to stay dynamic.
            is_dynamic = any(isinstance(size, torch.SymInt) for shape in shapes for size in shape)
            traced = self.chunk_size or (1 if is_dynamic else _TRACED_AT_ONCE)
            return self._run(Vectoriser(traced if self._can_vectorise else 1), args, kwargs)
        with self._lock:  # the model holds other tensors while it runs
            size = (self.chunk_size or self._known_size(shapes)) if self._can_vectorise else 1
            vectoriser = Vectoriser(size)
            output = self._run(vectoriser, args, kwargs)
            if size is None:
                self._measured = shapes, vectoriser.size or 1
            self._can_vectorise &= not vectoriser.has_failed
        return output

    def _known_size(self, shapes: list[torch.Size]) -> int | None:
        """The chunk last measured. It also suits smaller inputs, if it holds all the draws."""
        known, size = self._measured
        if not shapes or list(map(len, shapes)) != list(map(len, known)):
            return None
        is_smaller = all(map(operator.le, chain(*shapes), chain(*known)))
        fits = shapes == known or (is_smaller and size >= self.chains * self.draws)
        return size if fits else None

    def _run(self, vectoriser: Vectoriser, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        forms = []

        def call(draw: dict[str, Tensor]) -> list[Tensor]:
            leaves, structure = tree_flatten(functional_call(self.model, draw, args, kwargs))
            leaves = [_carried(leaf) for leaf in leaves]
            forms.append(([... if torch.is_tensor(it) else it for it in leaves], structure))
            return [leaf for leaf in leaves if torch.is_tensor(leaf)]

        tensors = dict(self.model.named_parameters()) | dict(self.model.named_buffers())
        batches = list(vectoriser(call, {name: tensors[name] for name in self._stacked}))
        if not batches[0]:
            raise TypeError(
                "the model must return a tensor, or tensors in tuples, lists, dicts or a Hugging "
                "Face output"
            )
        outputs = [each[0] if len(each) == 1 else torch.cat(each) for each in zip(*batches)]  # noqa: B905
        leaves, structure = forms[-1]
        return tree_unflatten([outputs.pop(0) if it is ... else it for it in leaves], structure)


def _carried(leaf: object) -> Tensor | str | None:
    """A number may differ between draws. Another object, such as a cache, holds only one draw's."""
    if isinstance(leaf, bool | int | float):
        return torch.tensor(leaf, device="cpu")
    return leaf if isinstance(leaf, Tensor | str) else None


def _copy_holding(
    model: nn.Module, stacked: Mapping[str, Tensor], constants: Mapping[str, Tensor]
) -> nn.Module:
    """A copy with the draws in place of its tensors. It shares the memory of the unchanged ones."""
    replacements: dict[int, Any] = {}
    for layer in model.modules():  # torch cannot copy what weight_norm has last computed
        computed = (it for it in vars(layer).values() if torch.is_tensor(it) and not it.is_leaf)
        replacements |= {id(tensor): tensor.detach() for tensor in computed}
    for name, own in (*model.named_parameters(), *model.named_buffers()):
        value = own.detach()
        if name in stacked:
            value = stacked[name].to(own)
        elif name in constants and not is_same(constants[name], own):
            value = constants[name].to(own, copy=True)
        is_parameter = isinstance(own, nn.Parameter)
        replacements[id(own)] = nn.Parameter(value, requires_grad=False) if is_parameter else value
    return copy.deepcopy(model, replacements)
