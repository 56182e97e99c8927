"""A function of one draw, applied to many by vmap, in batches that bound its memory."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.func import vmap
from torch.overrides import TorchFunctionMode

from torch_srnl.core.tensors import on_host

DrawFunction: TypeAlias = Callable[[dict[str, Tensor]], list[Tensor]]

_BATCH_BYTES = 64 << 20
"""The memory for the weights and all the intermediate results of the draws that run together."""

_LARGE_DRAW_BYTES = 2 << 20
"""On a CPU, draws whose intermediate results take more than this run one by one.

Their time goes into arithmetic and not into calls. Vmap then saves only the shared work, and its
batches no longer fit in the cache.
"""

_MOST_AT_ONCE = 1024
"""The most draws in a batch. More save no time, and this bounds memory that the meter cannot
see."""


class Vectoriser:
    """Learns from the first draw how many fit in a batch, and whether vmap suits the function.

    Attributes:
        size: the draws in a batch, or None until it has been measured. With 1 there is no vmap.
        has_failed: whether vmap raised an error or changed the result, so that the draws now run
            one by one.
    """

    def __init__(self, size: int | None = None, *, chains: int = 1) -> None:
        """``chains`` is the number that the function runs in a vmap of its own.

        The meter sees only one of them, so its count is multiplied by this.
        """
        self.size, self.has_failed, self._chains = size, False, chains

    def __call__(
        self, function: DrawFunction, draws: Mapping[str, Tensor]
    ) -> Iterator[list[Tensor]]:
        """The results for consecutive batches of the draws, which lie along the first axis."""
        count, done, first = len(next(iter(draws.values()))), 0, None
        if self.size is None and count > 1:
            first = self._measure(function, {name: each[0] for name, each in draws.items()})
        size = self.size or 1
        while size > 1 and count - done > 1 and not self.has_failed:
            batch = {name: each[done : done + size] for name, each in draws.items()}
            results = _try_vmap(function, batch)
            # A function with a state, or with NumPy's random numbers, gives other results here.
            if results is None or (first and not all(map(_begins_with, results, first))):
                self.has_failed = True
            else:
                done, first = done + size, None
                yield results
        for index in range(done, count):
            results = first or function({name: each[index] for name, each in draws.items()})
            first = None
            yield [result.unsqueeze(0) for result in results]

    def _measure(self, function: DrawFunction, draw: dict[str, Tensor]) -> list[Tensor]:
        with _MemoryMeter(draw.values()) as meter:
            results = function(draw)
        needed = self._chains * meter.own + sum(map(_bytes, [*draw.values(), *results]))
        # Each batch repeats the shared work, so it may take as much memory as that does.
        self.size = min(max(max(_BATCH_BYTES, meter.shared) // max(needed, 1), 1), _MOST_AT_ONCE)
        if meter.own > max(_LARGE_DRAW_BYTES, meter.shared) and all(map(on_host, results)):
            self.size = 1
        return results


class _MemoryMeter(TorchFunctionMode):
    """Adds up the bytes of the tensors that torch's functions return.

    Attributes:
        own: of those that depend on the draw.
        shared: of the others, such as a frozen backbone's, which vmap computes once for a batch.
    """

    def __init__(self, draw: Iterable[Tensor]) -> None:
        super().__init__()
        self.own = self.shared = 0
        self._dependent = set(map(id, draw))

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        result, inputs = func(*args, **kwargs), _tensors((*args, *kwargs.values()))
        is_own = any(id(it) in self._dependent or is_batchedtensor(it) for it in inputs)
        for output in _tensors(result):
            size = 0 if inputs and _is_view_of(output, inputs[0]) else _bytes(output)
            if is_own:
                self._dependent.add(id(output))
                self.own += size
            else:
                self._dependent.discard(id(output))  # it may have the id of one that was freed
                self.shared += size
        return result


def _tensors(tree: object) -> list[Tensor]:
    """The tensors in nested tuples and lists. Torch's own walk is slow beside a small model."""
    if isinstance(tree, Tensor):
        return [tree]
    return [it for part in tree for it in _tensors(part)] if isinstance(tree, tuple | list) else []


def _bytes(tensor: Tensor) -> int:
    return tensor.numel() * tensor.element_size()


def _is_view_of(tensor: Tensor, other: Tensor) -> bool:
    base = tensor._base
    return tensor is other or (base is not None and (base is other or base is other._base))


def _try_vmap(function: DrawFunction, batch: dict[str, Tensor]) -> list[Tensor] | None:
    if torch.compiler.is_dynamo_compiling():
        return vmap(function)(batch)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")  # a loop is no quicker
            return vmap(function)(batch)
    except Exception as error:
        if torch.compiler.is_compiling():  # a trace cannot go on after an error
            raise RuntimeError(f"vmap failed; chunk_size=1 does without it: {error}") from error
        return None  # if vmap is not the cause, the loop raises it again in plainer words


def _begins_with(results: Tensor, first: Tensor) -> bool:
    """Whether the first of a batch's results is this one, to half of its digits."""
    if results.shape[1:] != first.shape or not first.is_floating_point() or not first.numel():
        return torch.equal(results[0], first)
    tolerance = torch.finfo(first.dtype).eps ** 0.5 * first.nan_to_num(0, 0, 0).abs().max()
    return not ((results[0] - first).abs() > tolerance).any()
