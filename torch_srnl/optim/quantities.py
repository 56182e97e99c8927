"""The quantities whose bias is measured: the user's functions, and the totals of large tensors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.core.types import ModelFunction
from torch_srnl.optim.access import sampled_parameters
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.sampler import Sampler
from torch_srnl.tuning import Quantity

Functions: TypeAlias = Mapping[str, ModelFunction]

FAR_OFF = 5
"""A total's bias is warned of beyond this many times the target. A sum of fewer than ``FAR_OFF**2``
independent terms cannot be that far off, and is not measured."""

_MOST_ELEMENTS = 256
"""The most elements of one quantity that are measured. They are spread over all its axes."""


def checked_functions(functions: Functions | None) -> Functions:
    """The argument ``functions``, which is empty if it was left out."""
    if functions is None:
        return {}
    if not isinstance(functions, Mapping):
        raise TypeError(
            "functions must be a dict from names to functions, such as "
            f"{{'total': lambda named: named['x'].sum(-1)}}, got {type(functions).__name__}"
        )
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"functions[{name!r}] must be a function, got {function!r:.60}")
    return functions


@torch.no_grad()
def call_function(sampler: Sampler, name: str, function: ModelFunction) -> Tensor:
    """Call a user's function at the present parameters. The result's first axis has the chains."""
    result, chains = function(sampled_parameters(sampler)), sampler.defaults["chains"]
    if not isinstance(result, Tensor) or result.is_complex():
        kind = result.dtype if isinstance(result, Tensor) else type(result).__name__
        raise TypeError(f"functions[{name!r}] must return a real tensor, got {kind}")
    if chains is not None and result.shape[:1] != (chains,):
        raise ValueError(
            f"with chains={chains} the result of functions[{name!r}] needs the chains on its first "
            f"axis, but it has shape {tuple(result.shape)}"
        )
    if not result.numel():
        raise ValueError(f"functions[{name!r}] returns an empty tensor")
    return result.detach() if chains is not None else result.detach().unsqueeze(0)


def function_quantities(
    sampler: Sampler, bindings: Sequence[Binding], functions: Functions, bias: float
) -> Iterator[Quantity]:
    """Make a `Quantity` of each of the user's functions.

    Each point is written to the parameters first, so a function may call the model.
    """

    def evaluate(name: str, points: Sequence[Tensor]) -> Tensor:
        for binding, x in zip(bindings, points, strict=True):
            binding.block.assign(x)
        return host_float64(_thinned(call_function(sampler, name, functions[name]))).clone()

    for name in functions:
        yield Quantity(repr(name), partial(evaluate, name), bias, is_asked=True)


def totals_of(bindings: Sequence[Binding], bias: float) -> Iterator[Quantity]:
    """Each large tensor's total, and its columns' too, since rows of shares have a fixed total."""

    def evaluate(index: int, place: int, rows: int, points: Sequence[Tensor]) -> Tensor:
        block = bindings[index].block
        values = points[index].split(block.packing.widths, 1)[place]
        return _thinned(host_float64(values).reshape(block.chains, rows, -1).sum(1))

    for index, binding in enumerate(bindings):
        block = binding.block
        for place, (name, param) in enumerate(zip(block.names, block.params, strict=True)):
            shape = param.shape[binding.group["chains"] is not None :]
            terms = {f"the total of {name}": shape.numel()}
            if shape[1:].numel() > 1 and binding.region is not None:
                terms[f"a column's total of {name}"] = shape[0]
            for label, count in terms.items():
                if count > FAR_OFF**2:
                    yield Quantity(label, partial(evaluate, index, place, count), FAR_OFF * bias)


def _thinned(values: Tensor) -> Tensor:
    """Pick at most `_MOST_ELEMENTS` of each chain's values, at even strides.

    The stride is coprime to the size. One that shared a factor with an axis's length would miss
    whole columns.
    """
    flat = values.reshape(len(values), -1)
    size = flat.shape[1]
    if size <= _MOST_ELEMENTS:
        return flat
    stride = math.ceil(size / _MOST_ELEMENTS)
    while math.gcd(stride, size) > 1:
        stride += 1
    return flat[:, torch.arange(_MOST_ELEMENTS, device=flat.device) * stride % size]
