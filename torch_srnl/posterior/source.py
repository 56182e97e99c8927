"""The tensors that make up a draw, and calling a user's function on one."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_srnl.core.messages import warn
from torch_srnl.core.modules import all_tensors, call_with, evaluating, keeping_attributes, unwrap
from torch_srnl.core.tensors import is_dense
from torch_srnl.core.types import ModelFunction, NamedTensors
from torch_srnl.optim import (
    STATISTICS,
    Chains,
    Sampler,
    is_exact,
    last_statistics,
    sampled_parameters,
)
from torch_srnl.optim.processes import is_sharded, whole
from torch_srnl.posterior.checksums import CHECKSUM, checksum

Draw = dict[str, Tensor]
"""One tensor for each name. Its first axis is the chain, of length one where chains share it."""

STATISTIC = "sample_stats/"
"""Begins the names under which the sampler's statistics are stored beside each draw."""

OPTIONAL_STATISTICS = frozenset({STATISTIC + "lp", STATISTIC + "energy"})
"""The statistics that a stored run may lack. A resumed run then goes on without them."""


class Field(NamedTuple):
    """The description of one named tensor of a draw.

    Attributes:
        shape: without the chain axis.
        sampled: whether the sampler moves it.
        shared: whether all chains have the one value.
    """

    shape: tuple[int, ...]
    dtype: torch.dtype
    sampled: bool
    shared: bool


class _Checksum(NamedTuple):
    """A tensor's checksum, and a stamp that tells cheaply whether the tensor has changed since."""

    value: Tensor
    stamp: tuple[int, int]


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    """Parameters and buffers under the names of the module that the user wrote."""
    model = unwrap(model)
    model = model.module if isinstance(model, Chains) else model
    return all_tensors(model)


class Source:
    """A model or named tensors, as a sampler moves them."""

    _left_out = OPTIONAL_STATISTICS
    """The statistics that are not stored. A pickle without this attribute has none of them."""

    _frozen: Mapping[str, _Checksum | None] = {}
    """The parameters that are left to the model, each with its checksum once that is known."""

    def __init__(self, given: NamedTensors, sampler: Sampler, *, store_frozen: bool = True) -> None:
        self.model = unwrap(given) if isinstance(given, nn.Module) else None
        try:
            self._given = {} if isinstance(given, nn.Module) else dict(given)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError("expected a module, or tensors with names such as {'x': x}") from error
        tensors = self.tensors()
        if not all(isinstance(k, str) and isinstance(v, Tensor) for k, v in tensors.items()):
            raise TypeError("expected a module, or tensors with names such as {'x': x}")
        self._sampler, self._left_out = sampler, frozenset()
        self.batched = sampler.defaults["chains"] is not None
        self.chains: int = sampler.defaults["chains"] or 1
        if isinstance(self.model, Chains) and self.model.chains != sampler.defaults["chains"]:
            raise ValueError(
                f"the model has {self.model.chains} chains: give the sampler "
                f"chains={self.model.chains}"
            )
        self._former_views: frozenset[str] = frozenset()
        moved = set(map(_identity, sampled_parameters(sampler).values()))
        dense = {name: tensor for name, tensor in tensors.items() if is_dense(tensor)}
        self._frozen = {
            name: None for name in dense if not store_frozen and _is_frozen(dense[name])
        }
        self.fields = {
            name: self._field(tensor, _identity(tensor) in moved)
            for name, tensor in dense.items()
            if name not in self._frozen
        }
        # A sparse tensor may be far too large to store densely, and is nearly always a constant.
        self._constants = {name: _snapshot(t) for name, t in tensors.items() if not is_dense(t)}
        if not any(field.sampled for field in self.fields.values()):
            raise ValueError(
                "the sampler moves none of these tensors: were they copied, or another model's?"
            )

    def __getstate__(self) -> dict[str, Any]:
        """Replace each alias of a parameter, as in a ``state_dict``, by the parameter itself.

        Copying would otherwise make them two separate tensors.
        """
        params = {_place(param): param for param in sampled_parameters(self._sampler).values()}
        views = self._views()
        aliases = {name: params.get(_place(self._given[name])) for name in views}
        given = self._given | {name: param for name, param in aliases.items() if param is not None}
        return vars(self) | {"_given": given, "_former_views": views | self._former_views}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles do not list their views. A copied tensor counts its changes afresh."""
        sampled = frozenset(name for name, field in state["fields"].items() if field.sampled)
        vars(self).update({"_former_views": sampled.intersection(state["_given"])} | state)
        self._constants = {name: _snapshot(t) for name, (t, _) in self._constants.items()}
        self._frozen = dict.fromkeys(self._frozen)

    def detached_by_copying(self) -> list[str]:
        """The tensors that moved with the parameters before this copy was made, and now do not."""
        if not self._former_views:
            return []
        self._former_views -= self._views()
        return sorted(self._former_views)

    def _views(self) -> frozenset[str]:
        """The names of the given tensors that share memory with a parameter of the sampler."""
        memories = {_memory(p) for group in self._sampler.param_groups for p in group["params"]}
        dense = self._given.keys() & self.fields.keys()
        return frozenset(name for name in dense if _memory(self._given[name]) in memories)

    def _field(self, tensor: Tensor, sampled: bool) -> Field:
        stacked = isinstance(self.model, Chains) and (
            tensor.requires_grad or not isinstance(tensor, nn.Parameter)
        )
        has_chain_axis = self.batched and (sampled or stacked)
        return Field(
            tuple(tensor.shape[has_chain_axis:]),
            tensor.dtype,
            sampled,
            self.batched and not has_chain_axis,
        )

    def tensors(self) -> dict[str, Tensor]:
        """The live tensors, looked up afresh because a module may replace a buffer."""
        return self._given if self.model is None else named_tensors(self.model)

    def draw(self) -> Draw:
        """The live tensors with a chain axis, not yet copied. Shards are gathered."""
        live = self.tensors()
        self._check_constants(live)
        return {
            name: whole(live[name].detach()).reshape(
                1 if field.shared else self.chains, *field.shape
            )
            for name, field in self.fields.items()
        }

    @property
    def stored_fields(self) -> dict[str, Field]:
        """The fields of a stored draw: its tensors, the sampler's statistics and any checksums."""
        return {k: field for k, field in self._all_fields().items() if k not in self._left_out}

    def fields_of_run(self, stored: Collection[str]) -> dict[str, Field]:
        """The `stored_fields` with which a run that has stored these names would go on."""
        left_out = OPTIONAL_STATISTICS.difference(stored)
        return {k: field for k, field in self._all_fields().items() if k not in left_out}

    def resume(self, stored: Collection[str]) -> None:
        """From now on, give the statistics of a run that has stored these names."""
        self._left_out = OPTIONAL_STATISTICS.difference(stored)

    def statistics(self) -> Draw:
        """The statistics of the sampler's last step, under their stored names."""
        named = {STATISTIC + k: v for k, v in last_statistics(self._sampler).items()}
        return {name: values for name, values in named.items() if name not in self._left_out}

    def checksums(self) -> Draw:
        """The checksums of the parameters that are not stored. Each is renewed if it changes."""
        live, sums = self.tensors() if self._frozen else {}, {}
        for name, known in self._frozen.items():
            stamp = _identity(live[name]), _snapshot(live[name])[1]
            if known is not None and known.stamp == stamp:
                sums[name] = known
                continue
            sums[name] = _Checksum(torch.tensor([checksum(whole(live[name]))], device="cpu"), stamp)
            if known is not None and known.value != sums[name].value:
                warn(
                    f"{name!r} has changed during the run, but store_frozen=False leaves it to the "
                    "model. The draws so far can predict only with its former value"
                )
        self._frozen = sums
        return {CHECKSUM + name: each.value for name, each in sums.items()}

    @property
    def unsampled(self) -> set[str]:
        """The names in a stored draw whose values may stay the same."""
        own = {name for name, field in self.fields.items() if not field.sampled}
        return own | {CHECKSUM + name for name in self._frozen}

    def _all_fields(self) -> dict[str, Field]:
        dtypes = STATISTICS if is_exact(self._sampler) else {}
        statistics = {STATISTIC + k: Field((), v, False, False) for k, v in dtypes.items()}
        sums = {CHECKSUM + name: Field((), torch.int64, False, True) for name in self._frozen}
        return self.fields | statistics | sums

    def _check_constants(self, live: Mapping[str, Tensor]) -> None:
        for name, (tensor, version) in list(self._constants.items()):
            if live.get(name) is not tensor or _snapshot(tensor)[1] != version:
                del self._constants[name]
                warn(
                    f"{name!r} has changed during the run, but draws hold only dense tensors, so "
                    "predictions will use its latest value with every draw; make it dense"
                )

    def call(self, function: ModelFunction, draw: Draw) -> Tensor:
        """The function's result on a draw, with the chain as its first axis."""
        live = self.tensors()
        tensors = {name: value.reshape(live[name].shape) for name, value in draw.items()}
        result = call_on(self.model, tensors, live, function)
        if self.batched and result.shape[:1] != (self.chains,):
            raise ValueError(
                f"with chains={self.chains} the function's result needs the chains on its first "
                f"axis, but it has shape {tuple(result.shape)}"
            )
        return result if self.batched else result.unsqueeze(0)


def require_unsharded(live: Mapping[str, Tensor]) -> None:
    if any(map(is_sharded, live.values())):
        raise ValueError(
            "a sharded model cannot hold a draw: use samples.predict(fn, "
            "model) with an unsharded copy"
        )


@torch.no_grad()
def call_on(
    model: nn.Module | None,
    tensors: Mapping[str, Tensor],
    live: Mapping[str, Tensor],
    function: ModelFunction,
) -> Tensor:
    """Call the function on the model holding copies of the tensors, or on the copies themselves."""
    require_unsharded(live)
    copies = {name: value.to(live[name], copy=True) for name, value in tensors.items()}
    if model is None:
        result = function(dict(live) | copies)
    else:
        prefix = "module." if isinstance(model, Chains) else ""
        with evaluating(model), keeping_attributes(model):
            result = call_with(
                model, {prefix + name: value for name, value in copies.items()}, function
            )
    if not isinstance(result, Tensor):
        raise TypeError(f"the function must return a tensor, got {type(result).__name__}")
    return result


def _is_frozen(tensor: Tensor) -> bool:
    return isinstance(tensor, nn.Parameter) and not tensor.requires_grad


def _snapshot(tensor: Tensor) -> tuple[Tensor, int]:
    """A tensor and the count of its changes in place, which inference mode does not keep."""
    return tensor, 0 if tensor.is_inference() else tensor._version


def _memory(tensor: Tensor) -> int:
    """A key that is the same for a tensor and all of its views."""
    if is_sharded(tensor) or not tensor.data_ptr():
        return id(tensor)
    return tensor.untyped_storage().data_ptr()


def _place(tensor: Tensor) -> tuple[object, ...]:
    """A key that is the same for tensors that view the same memory in the same way."""
    return _identity(tensor), tensor.shape, tensor.stride(), tensor.dtype


def _identity(tensor: Tensor) -> int:
    """A key that is the same for a parameter and for its detached alias in a ``state_dict``."""
    return id(tensor) if is_sharded(tensor) or not tensor.data_ptr() else tensor.data_ptr()
