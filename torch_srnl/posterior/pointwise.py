"""A function of one point at every draw, and the pointwise log likelihood that it may give."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

Named: TypeAlias = dict[str, Tensor]

LogLikelihood: TypeAlias = Callable[..., Any] | Tensor | np.ndarray | Mapping[str, Any]
"""What ``log_likelihood=`` takes."""

UNNAMED = "observed"
"""The name of a log likelihood that is one tensor."""

_DRAWS_AT_ONCE = 64
"""Enough to share the cost of torch's calls, and few enough for large intermediate results."""


@torch.no_grad()
def at_each_draw(function: Callable[[Named], Named], draws: Mapping[str, Tensor]) -> Named:
    """The results for tensors ``(chain, draw, ...)``, on the CPU and with the same first axes.

    The function is vectorised by vmap if it can be, and is otherwise called in a loop.
    """
    leading = next(iter(draws.values())).shape[:2]
    points = {name: values.flatten(0, 1) for name, values in draws.items()}
    results: Named = {}

    def store(place: int | slice, found: Named, axes: int) -> None:
        for name, values in found.items():
            if name not in results:
                shape = (leading.numel(), *values.shape[axes:])
                results[name] = torch.empty(shape, dtype=values.dtype, device="cpu")
            results[name][place] = values

    try:
        for first in range(0, leading.numel(), _DRAWS_AT_ONCE):
            block = slice(first, first + _DRAWS_AT_ONCE)
            store(block, vmap(function)({k: v[block] for k, v in points.items()}), 1)
    except Exception:  # if vmap is not the cause, the loop raises it again in plainer words
        for index in range(leading.numel()):
            store(index, function({k: v[index] for k, v in points.items()}), 0)
    return {name: values.unflatten(0, leading) for name, values in results.items()}


def evaluated(log_likelihood: Callable[..., Any], draws: Mapping[str, Tensor]) -> Named:
    """A user's function of the parameters by name, at each draw."""
    return at_each_draw(lambda point: _named(log_likelihood(**point)), draws)


def checked(log_likelihood: object, chains: int, draws: int) -> Named:
    """A user's ready values, by name."""
    tensors = _named(log_likelihood)
    for name, values in tensors.items():
        if values.shape[:2] != (chains, draws):
            raise ValueError(
                f"log_likelihood must be shaped (chain, draw, ...), which is ({chains}, {draws}, "
                f"...), but {name!r} has shape {tuple(values.shape)}"
            )
    return tensors


def _named(given: object) -> Named:
    entries = given if isinstance(given, Mapping) else {UNNAMED: given}
    for name, values in entries.items():
        if not isinstance(name, str) or not isinstance(values, Tensor | np.ndarray):
            raise TypeError(
                "log_likelihood must be a tensor, a dict from names to tensors, or a function "
                f"that returns one of those; got {given!r:.60}"
            )
    return {
        name: values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
        for name, values in entries.items()
    }
