"""A function of one point at every draw, and the pointwise log likelihood that it may give."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_srnl.posterior.vectorised import Vectoriser

Named: TypeAlias = dict[str, Tensor]

LogLikelihood: TypeAlias = Callable[..., Any] | Tensor | np.ndarray | Mapping[str, Any]
"""What ``log_likelihood=`` takes."""

UNNAMED = "observed"
"""The name of a log likelihood that is one tensor."""

_DRAWS_AT_ONCE = 64
"""The draws in a batch: enough to share the cost of torch's calls, and few enough to fit in memory
with large intermediate results."""


@torch.no_grad()
def at_each_draw(function: Callable[[Named], Named], draws: Mapping[str, Tensor]) -> Named:
    """The results for tensors ``(chain, draw, ...)``, on the CPU and with the same first axes.

    The function is vectorised by vmap if it can be, and is otherwise called in a loop.
    """
    leading = next(iter(draws.values())).shape[:2]
    points = {name: values.flatten(0, 1) for name, values in draws.items()}
    results: Named = {}
    names, done = list[str](), 0

    def listed(point: Named) -> list[Tensor]:
        found = function(point)
        names[:] = found
        return list(found.values())

    for batch in Vectoriser(_DRAWS_AT_ONCE)(listed, points):
        for name, values in zip(names, batch, strict=True):
            if name not in results:
                shape = (leading.numel(), *values.shape[1:])
                results[name] = torch.empty(shape, dtype=values.dtype, device="cpu")
            results[name][done : done + len(values)] = values
        done += len(batch[0]) if batch else 0
    return {name: values.unflatten(0, leading) for name, values in results.items()}


def evaluated(log_likelihood: Callable[..., Any], draws: Mapping[str, Tensor]) -> Named:
    """Evaluate a user's log likelihood, which takes the parameters by name, at each draw."""
    return at_each_draw(lambda point: _named(log_likelihood(**point)), draws)


def checked(log_likelihood: object, chains: int, draws: int) -> Named:
    """A user's precomputed log likelihood as named tensors, after a check of their shapes."""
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
