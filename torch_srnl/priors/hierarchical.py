"""A user's function as the prior of several tensors."""

from __future__ import annotations

import weakref
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from torch_srnl.constraints.named import matching, unwrapped
from torch_srnl.core.messages import warn
from torch_srnl.priors.named import LogPrior

_unbatchable: weakref.WeakSet[Any] = weakref.WeakSet()
"""The functions on which vmap has failed."""


def log_prior_of_chains(
    function: LogPrior,
    sampled: Mapping[str, Tensor],
    frozen: Mapping[str, Tensor],
    chains: int | None,
) -> Tensor:
    """The function's value for each chain. It sees one chain at a time, so it cannot mix them.

    Args:
        sampled: with ``chains``, their first axis holds the chains.
        frozen: these are the same for all chains.
    """
    unclear = [name for name, each in frozen.items() if chains and each.shape[:1] == (chains,)]
    shared = {name: each for name, each in frozen.items() if name not in unclear}

    def of_one_chain(tensors: dict[str, Tensor]) -> Tensor:
        return _one_number(function(_Parameters(shared | tensors, unclear)))

    if chains is None:
        return of_one_chain(dict(sampled)).unsqueeze(0)
    failure, code = None, getattr(function, "__func__", function)
    if not any(code is each for each in _unbatchable):
        try:
            return vmap(of_one_chain)(dict(sampled))
        except RuntimeError as error:
            failure = str(error).partition("\n")[0]
    values = [
        of_one_chain({k: each[chain] for k, each in sampled.items()}) for chain in range(chains)
    ]
    if failure is not None:  # the loop worked, so the fault was vmap's and not the function's
        with suppress(TypeError):  # not every callable can be referred to weakly
            _unbatchable.add(code)
        warn(f"the prior is called once for each chain, as vmap failed: {failure}")
    return torch.stack(values)


class _Parameters(dict[str, Tensor]):
    """The dict that a prior function gets. A name with a wrapper's prefix finds its tensor too."""

    def __init__(self, tensors: Mapping[str, Tensor], unclear: Collection[str]) -> None:
        short = {unwrapped(name): tensor for name, tensor in tensors.items()}
        super().__init__(short if len(short) == len(tensors) else tensors)
        self._unclear = [unwrapped(name) for name in unclear]

    def __missing__(self, key: str) -> Tensor:
        if unwrapped(key) in self._unclear:
            raise KeyError(
                f"the prior asks for {key!r}, which is frozen, and whose first axis may or may not "
                "hold the chains; let the function close over the value that it needs"
            )
        if unwrapped(key) in self:
            return self[unwrapped(key)]
        try:
            matching("the prior's key", key, list(self))
        except ValueError as error:
            raise KeyError(str(error)) from None
        raise KeyError(key)


def _one_number(value: object) -> Tensor:
    if isinstance(value, Tensor) and value.numel() == 1 and value.is_floating_point():
        return value.reshape(())
    got = (
        f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
    )
    raise TypeError(
        "the prior must return one chain's log density as a tensor of one real number, such as "
        f"log_prob(x).sum(), but it returned {got}"
    )
