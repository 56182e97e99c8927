"""Running a model at the draws of a `Samples`, after checking that the model fits them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torch_srnl.core.modules import unwrap
from torch_srnl.core.types import ModelFunction
from torch_srnl.optim import Chains
from torch_srnl.posterior.checksums import CHECKSUM, check_frozen
from torch_srnl.posterior.chunks import is_same
from torch_srnl.posterior.evaluation import at_each_point, at_each_step, vectoriser_for
from torch_srnl.posterior.predictor import Predictor
from torch_srnl.posterior.source import Source, call_on, named_tensors, require_unsharded

if TYPE_CHECKING:
    from torch_srnl.posterior.samples import Samples


def predictions_on_model(
    samples: Samples, fn: ModelFunction, model: nn.Module, vectorize: bool | None
) -> list[Iterator[Tensor]]:
    """For each process's chains, batches of ``fn(model)`` in the order that `gathered` takes."""
    model, live = checked_model(samples, model)
    call = partial(call_on, model, live=live, function=fn)
    vectoriser = vectoriser_for(fn, model, vectorize)
    return [
        at_each_point(call, samples._blocks(part, samples._fields), width, vectoriser)
        for part, width in enumerate(samples._widths)
    ]


def predictions_on_source(
    source: Source, samples: Samples, fn: ModelFunction, vectorize: bool | None = None
) -> Iterator[Tensor]:
    """Batches of the results on the source's model at a collector's draws, for `gathered`."""
    check_frozen_weights(samples, source.tensors())
    vectoriser = vectoriser_for(fn, source.model, vectorize)
    return at_each_step(partial(source.call, fn), samples._blocks(0, samples), vectoriser)


def predictor_of(samples: Samples, model: nn.Module, chunk_size: int | None) -> Predictor:
    """A `Predictor` for a checked model. It holds a tensor that never varies only once."""
    found = {
        name: _constant(samples, name) for name, it in samples._fields.items() if not it.sampled
    }
    constants = {name: value for name, value in found.items() if value is not None}
    stacked = samples.pooled([name for name in samples._fields if name not in constants])
    return Predictor(model, stacked, constants, samples.chains, chunk_size)


def checked_model(samples: Samples, model: nn.Module) -> tuple[nn.Module, dict[str, Tensor]]:
    """The module inside any wrappers, and its tensors. It raises unless they fit the draws."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if isinstance(unwrap(model), Chains):
        raise ValueError("the model has no tensor of one draw's shape: pass it without Chains")
    live = named_tensors(model)
    for name, field in samples._fields.items():
        if name not in live or live[name].shape != field.shape:
            raise ValueError(
                f"the model has no tensor {name!r} of shape {field.shape}, as the draws do"
            )
    check_frozen_weights(samples, live)
    return unwrap(model), live


def check_frozen_weights(samples: Samples, live: Mapping[str, Tensor]) -> None:
    """Raise unless there are draws, and the live tensors are unsharded and match their
    checksums."""
    samples._require_draws()
    require_unsharded(live)
    sums = {
        k.removeprefix(CHECKSUM): samples._gather(k, (), torch.clone) for k in samples._checksums
    }
    check_frozen(sums, live)


def _constant(samples: Samples, name: str) -> Tensor | None:
    """The tensor's one value, if it is the same in all draws of all chains."""
    first = None
    for part in range(len(samples._parts)):
        for _, block in samples._blocks(part, [name]):
            values = block[name]
            first = values if first is None else first
            if values is first and values.shape[:2] == (1, 1):
                continue
            if not is_same(first[:1, :1].expand_as(values), values):
                return None
    return None if first is None else first[0, 0]
