"""All the draws of a model as one module, to serve, save, compile or export."""

from __future__ import annotations

import copy
import operator
import threading
import weakref
from collections.abc import Mapping
from contextlib import nullcontext
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten

from torch_srnl.core import checks
from torch_srnl.core.modules import (
    all_tensors,
    call_in_slots,
    call_with,
    keeping_attributes,
    own_tensors,
    slots_of,
)
from torch_srnl.core.tensors import is_dense
from torch_srnl.posterior.chunks import is_same
from torch_srnl.posterior.vectorised import Vectoriser

_TRACED_AT_ONCE = 64
"""The draws in a chunk under ``torch.compile`` and ``torch.export``, where nothing is measured."""


class Predictor(nn.Module):
    """A module that runs a model at every draw, and stacks the outputs on a new first axis.

    `SampleCollector.predictor` and `Samples.predictor` make one, and later draws do not change it.
    It takes the model's arguments. The first chain's draws come first in its output, so
    ``output.unflatten(0, (predictor.chains, predictor.draws))`` separates the chains.

    Args:
        model: the module to copy. The copy shares the memory of its frozen weights.
        stacked: by name, the tensors that vary, with all the draws on their first axis.
        constants: by name, the values that other tensors have in every draw.
        chains: the number of chains that the draws come from.
        chunk_size: how many draws run together, or None to choose that from the input.

    Attributes:
        chains: the number of chains.
        draws: the number of draws of each chain.

    Notes:
        - **Outputs** may be tensors in tuples, lists, dicts or a Hugging Face output. Python
          numbers become tensors, and strings and None pass through. Any other object, such as a
          key-value cache or a distribution, becomes None.
        - **The mode** is always evaluation, with each draw's own BatchNorm statistics. Gradients
          reach the input, and not the weights.
        - **Frozen weights** are the model's own, unless the draws were taken with other values. So
          a later change to them, as by merging adapters or loading a checkpoint, changes the
          predictor too. ``copy.deepcopy(predictor)`` separates the two.
        - **Memory.** The draws run in chunks under vmap, and a frozen backbone below the sampled
          layers runs once for each chunk. The first call with a larger input measures one draw. A
          chunk then takes about 64 MB, or as much as the backbone does. The draws run one by one
          where vmap fails, as on an LSTM or a branch on a value, and on a CPU if they are large.
        - **Threads** may share one predictor, and take turns.
        - **Hooks** are copied with the model. One that refers to a sampled layer of the original
          would ignore the draws, so the first eager call raises an error.
        - **Saving.** ``state_dict()`` loads into any predictor with the same model and number of
          draws. That also overwrites the frozen weights that it shares with its model. With tied
          weights, safetensors needs its ``save_model``. For another dtype or device, call the
          predictor's ``to``, which leaves the model alone.
        - **Compiling and exporting.** Nothing is measured, and by default a chunk has 64 draws. The
          graph repeats the model for each chunk, so thin the draws first. If a size is marked as
          dynamic the default is one draw, because vmap would fix the batch size of convolutions,
          attention and batch norm. A model of linear layers alone can still take a larger
          ``chunk_size``. With ``strict=True``, or if an export fails in vmap, pass
          ``chunk_size=1``.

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
        self._slots, named = slots_of(model, stacked), all_tensors(model)
        self._originals = {name: weakref.ref(named[name]) for name in stacked}
        self._can_vectorise = not any(isinstance(layer, nn.RNNBase) for layer in model.modules())
        self._measured: tuple[list[torch.Size], int] = [], 1
        self._lock = threading.Lock()
        self.eval()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_originals": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_lock": threading.Lock()})

    def extra_repr(self) -> str:
        """The numbers of chains and draws, for the module's printed form."""
        return f"chains={self.chains}, draws={self.draws}"

    def train(self, mode: bool = True) -> Predictor:
        """Set the ``training`` flag only. The model itself stays in evaluation mode."""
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
        with self._lock, keeping_attributes(self.model):  # it holds other tensors while it runs
            size = (self.chunk_size or self._known_size(shapes)) if self._can_vectorise else 1
            vectoriser = Vectoriser(size)
            with _OriginalWeightsGuard(self._originals) if self._originals else nullcontext():
                output = self._run(vectoriser, args, kwargs)
            self._originals = {}
            if size is None:
                self._measured = shapes, vectoriser.size or 1
            self._can_vectorise &= not vectoriser.has_failed
        return output

    def _known_size(self, shapes: list[torch.Size]) -> int | None:
        """The chunk size that was last measured, or None if it does not suit these inputs.

        It suits inputs of the same shapes and, if it holds all the draws, smaller ones.
        """
        known, size = self._measured
        if not shapes or list(map(len, shapes)) != list(map(len, known)):
            return None
        is_smaller = all(map(operator.le, chain(*shapes), chain(*known)))
        fits = shapes == known or (is_smaller and size >= self.chains * self.draws)
        return size if fits else None

    def _run(self, vectoriser: Vectoriser, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        forms = []

        def call(draw: dict[str, Tensor]) -> list[Tensor]:
            # The model may change its input in place.
            own_args, own_kwargs = tree_map_only(Tensor, torch.clone, (args, kwargs))
            if isinstance(self.model, torch.jit.ScriptModule):  # torch takes one only as a layer
                output = call_with(self.model, draw, lambda model: model(*own_args, **own_kwargs))
            else:
                output = call_in_slots(self.model, self._slots, draw, own_args, own_kwargs)
            leaves, structure = tree_flatten(output)
            leaves = [_as_output(leaf) for leaf in leaves]
            forms.append(([... if torch.is_tensor(it) else it for it in leaves], structure))
            return [leaf for leaf in leaves if torch.is_tensor(leaf)]

        tensors = all_tensors(self.model)
        batches = list(vectoriser(call, {name: tensors[name] for name in self._slots.values()}))
        if not batches[0]:
            raise TypeError(
                "the model must return a tensor, or tensors in tuples, lists, dicts or a Hugging "
                "Face output"
            )
        pieces = zip(*batches, strict=True)
        outputs = [each[0] if len(each) == 1 else torch.cat(each) for each in pieces]
        leaves, structure = forms[-1]
        return tree_unflatten([outputs.pop(0) if it is ... else it for it in leaves], structure)


class _OriginalWeightsGuard(TorchFunctionMode):
    """Raises if the copy of a model reaches the original's weights, which hold no draws."""

    def __init__(self, originals: Mapping[str, weakref.ref[Tensor]]) -> None:
        super().__init__()
        self._alive = {name: it for name, ref in originals.items() if (it := ref()) is not None}
        self._names = {id(tensor): name for name, tensor in self._alive.items()}

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        for leaf in tree_leaves((args, kwargs)):
            if id(leaf) in self._names:
                raise ValueError(
                    f"the model reaches {self._names[id(leaf)]!r} through a hook or a function "
                    "that refers to the original layer, so a predictor's copy would ignore its "
                    "draws. Call that layer in forward(), or use predict()"
                )
        return func(*args, **(kwargs or {}))


def _as_output(leaf: object) -> Tensor | str | None:
    """What a leaf of the model's output becomes in the predictor's.

    A number may differ between draws, so it becomes a tensor. Another object, such as a cache,
    would hold only one draw's values, so it becomes None.
    """
    if isinstance(leaf, bool | int | float):
        return torch.tensor(leaf, device="cpu")
    return leaf if isinstance(leaf, Tensor | str) else None


def _copy_holding(
    model: nn.Module, stacked: Mapping[str, Tensor], constants: Mapping[str, Tensor]
) -> nn.Module:
    """A copy with the draws in place of its tensors. It shares the frozen parameters' memory."""
    replacements: dict[int, Any] = {}
    for layer in model.modules():  # torch cannot copy what weight_norm has last computed
        computed = (it for it in vars(layer).values() if torch.is_tensor(it) and not it.is_leaf)
        replacements |= {id(tensor): tensor.detach() for tensor in computed}
    for name, own in all_tensors(model).items():
        value, is_parameter = own.detach(), isinstance(own, nn.Parameter)
        if name in stacked:
            value = stacked[name].to(own)
        elif name in constants and not is_same(constants[name], own):
            value = constants[name].to(own, copy=True)
        elif is_dense(own) and (own.requires_grad or not is_parameter):
            value = value.clone()  # the run may go on, and change it
        replacements[id(own)] = nn.Parameter(value, requires_grad=False) if is_parameter else value
    copied = copy.deepcopy(model, replacements)
    for layer, twin in zip(model.modules(), copied.modules(), strict=True):
        if isinstance(layer, torch.jit.ScriptModule):  # it copies its tensors by itself
            for name, own in own_tensors(layer):
                setattr(twin, name, replacements[id(own)])
    return copied
