"""A user's function at every stored draw, chunk by chunk."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from torch import Tensor, nn

from torch_srnl.core.types import ModelFunction
from torch_srnl.optim import Chains
from torch_srnl.posterior.purity import is_pure
from torch_srnl.posterior.source import Draw
from torch_srnl.posterior.vectorised import Vectoriser

Blocks = Iterable[tuple[slice, Draw]]
"""Each chunk's place among the draws, and its tensors."""

_COPIED_BYTES = 32 << 20
"""The most bytes that are copied at once to give each chain and draw a value of its own."""


def vectoriser_for(
    fn: ModelFunction, model: nn.Module | None, vectorize: bool | None
) -> Vectoriser:
    """A vectoriser that uses vmap if asked to or, by default, if the function and model are
    pure."""
    if vectorize is None:
        vectorize = is_pure(fn) and is_pure(model)
    hidden = model.chains if isinstance(model, Chains) else 1
    return Vectoriser(None if vectorize else 1, chains=hidden)


def at_each_point(
    call: Callable[[Draw], Tensor], blocks: Blocks, chains: int, vectoriser: Vectoriser
) -> Iterator[Tensor]:
    """Batches of the results of a function that takes one chain's tensors, for `gathered`."""
    for place, tensors in blocks:
        count = place.stop - place.start
        fixed = {name: it[0, 0] for name, it in tensors.items() if len(it) * it.shape[1] == 1}
        if chains * count == 1:  # a batch needs a tensor that varies
            fixed = {}
        varying = {
            name: values.expand(chains, count, *values.shape[2:]).transpose(0, 1)
            for name, values in tensors.items()
            if name not in fixed
        }
        length = max(_COPIED_BYTES // max(sum(it[0].nbytes for it in varying.values()), 1), 1)
        for first in range(0, count, length):
            points = {
                name: it[first : first + length].flatten(0, 1) for name, it in varying.items()
            }
            yield from _batches(call, fixed, points, vectoriser)


def at_each_step(
    call: Callable[[Draw], Tensor], blocks: Blocks, vectoriser: Vectoriser
) -> Iterator[Tensor]:
    """As `at_each_point`, for a function that takes and gives all chains at once."""
    for place, tensors in blocks:
        count = place.stop - place.start
        fixed = {name: values[:, 0] for name, values in tensors.items() if values.shape[1] < count}
        varying = {name: it.transpose(0, 1) for name, it in tensors.items() if name not in fixed}
        yield from (batch.flatten(0, 1) for batch in _batches(call, fixed, varying, vectoriser))


def _batches(
    call: Callable[[Draw], Tensor], fixed: Draw, varying: Draw, vectoriser: Vectoriser
) -> Iterator[Tensor]:
    return (results[0] for results in vectoriser(lambda draw: [call(fixed | draw)], varying))


def gathered(batches: Iterable[Tensor], chains: int, draws: int) -> Tensor:
    """Assemble batches into ``(chain, draw, ...)``. They must list each draw's chains in turn."""
    done = 0
    for batch in batches:
        if not done:
            results = batch.new_empty(chains, draws, *batch.shape[1:])
        for offset in range(min(chains, len(batch))):
            (first, chain), own = divmod(done + offset, chains), batch[offset::chains]
            results[chain, first : first + len(own)] = own
        done += len(batch)
    return results
