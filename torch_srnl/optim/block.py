"""How a group's parameters form the vectors that a set and a skew act on."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torch_srnl.constraints import Constraint
from torch_srnl.constraints.named import joined_set
from torch_srnl.constraints.overlap import overlap
from torch_srnl.constraints.product import FactorSet
from torch_srnl.core import checks
from torch_srnl.core.memory import overwrite, require_memory, require_writable
from torch_srnl.core.messages import naming
from torch_srnl.core.packing import Packing, RowPacking, Run
from torch_srnl.core.tensors import epsilon, working_dtype
from torch_srnl.optim.centers import centered_on_starts
from torch_srnl.optim.diagonals import Diagonals
from torch_srnl.optim.options import Group
from torch_srnl.optim.processes import is_sharded, local
from torch_srnl.priors import TensorPrior

OptimizerState = Mapping[Tensor, dict[str, Any]]
"""An optimizer's ``state``: a dict for each parameter."""

HALF = (torch.float16, torch.bfloat16)
"""The dtypes whose parameters are stepped through float32 master weights."""

LAST_ENERGY_GRADIENT = "last_energy_gradient"
"""The key under which a parameter's state holds `State.last_gradient` of a kernel."""


class Block:
    """Parameters that form B vectors of size d, each joined from one slice of every parameter.

    The vectors of a chain are consecutive: one of them, or one for each row.

    Attributes:
        like: has the vectors' shape, dtype and device, and takes no memory.
        name: how errors refer to the block.
        whole_widths: the size of each parameter's slice, with all its shards.
        constraint: the set of each vector, or None.
        priors: for each parameter, its distribution or None.
        groups: all the sampler's groups, which a prior that is a function may span.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        index: int,
        places: Sequence[int],
        state: OptimizerState,
        sets: Sequence[FactorSet] | None,
        softplus_scales: Sequence[Tensor | None],
        priors: Sequence[TensorPrior | None],
    ) -> None:
        """Form the block of the parameters at these ``places`` in group number ``index``.

        ``sets``, ``softplus_scales`` and ``priors`` have an entry for each of the group's tensors.
        ``sets`` is None if the group has one set for whole vectors.
        """
        self.groups, group = groups, groups[index]
        self.places, self.state = tuple(places), state
        self.params: list[Tensor] = [group["params"][place] for place in places]
        self.chains: int = group["chains"] or 1
        self.sharded = is_sharded(self.params[0])
        self.has_velocity = "momentum" in group
        first = local(self.params[0])
        leading_axes = (group["chains"] is not None) + (group["scope"] == "row")
        self.whole_widths = [param.shape[leading_axes:].numel() for param in self.params]
        self.count = first.shape[:leading_axes].numel()
        widths = [local(param).numel() // max(self.count, 1) for param in self.params]
        self.dtype = working_dtype(first.dtype)
        self.packing = Packing(self.count, widths, self.dtype, first.device)
        self.like = self.packing.like
        self.name = name_of_block(group, index, self.places, self.like.shape[-1])
        self.names = [name_of(group, index, place) for place in places]
        self._softplus_scales = [softplus_scales[place] for place in places]
        self._direct = not self.sharded and all(p.dtype == self.dtype for p in self.params)
        self.priors = [priors[place] for place in places]
        self._factors: dict[str, tuple[FactorSet, Sequence[int]]] = {}
        shapes = [param.shape[leading_axes:] for param in self.params]
        self.constraint = self._set_of_vectors(group, sets, shapes)

    def _set_of_vectors(
        self, group: Group, sets: Sequence[FactorSet] | None, shapes: Sequence[torch.Size]
    ) -> Constraint | None:
        """What the declared sets have in common with the priors' supports."""
        supports = {
            name: (prior.support if prior else None, shape)
            for name, prior, shape in zip(self.names, self.priors, shapes, strict=True)
        }
        if sets is None and group["constraint"] is not None:
            with naming(self.name):
                declared = centered_on_starts(group["constraint"], self.params, group, self.state)
                common = overlap(declared, joined_set(supports), [sum(self.whole_widths)])
            return cast(Constraint, common)
        if sets is None and all(support is None for support, _ in supports.values()):
            return None
        for name, place, param in zip(self.names, self.places, self.params, strict=True):
            support, shape = supports[name]
            with naming(name):
                declared = centered_on_starts(
                    sets[place] if sets else None, [param], group, self.state
                )
                self._factors[name] = overlap(declared, support, shape), shape
        return joined_set(self._factors)

    @staticmethod
    def bundle(blocks: Sequence[Block]) -> Block:
        """Join blocks that have one tensor each and the same set, keeping all their vectors."""
        whole = copy.copy(blocks[0])
        whole.places = tuple(block.places[0] for block in blocks)
        whole.params = [block.params[0] for block in blocks]
        whole.priors = [block.priors[0] for block in blocks]
        whole.names = [block.names[0] for block in blocks]
        runs = [Run(block.count // block.chains, block.like.shape[-1]) for block in blocks]
        whole.packing = RowPacking(whole.chains, runs, whole.dtype, whole.like.device)
        whole.like, whole.count = whole.packing.like, len(whole.packing.like)
        whole.name = f"{whole.name} and of {len(blocks) - 1} more"
        whole._direct = all(block._direct for block in blocks)
        return whole

    @property
    def size_of_chain(self) -> int:
        """The number of elements that one chain has in the block, over all shards."""
        return sum(param.numel() for param in self.params) // self.chains

    @property
    def precision(self) -> float:
        """The relative spacing of the coarsest of the parameters' dtypes."""
        return max(map(epsilon, self.params))

    @property
    def coarsest_dtype(self) -> torch.dtype:
        return max(self.params, key=epsilon).dtype

    def preconditioner(self, value: Any) -> Any:
        """The block's D, for a group's ``preconditioner``."""
        if not isinstance(value, Diagonals):
            return value
        return value.joined(self.places, self.whole_widths)

    def softplus_scales(self) -> Tensor | None:
        """The softplus scale that ``transform`` asks for in each coordinate, or None if none."""
        if all(softplus_scales is None for softplus_scales in self._softplus_scales):
            return None
        joined = torch.zeros(self.like.shape[-1], dtype=torch.float64, device="cpu")
        slices = joined.split(self.packing.widths)
        for name, softplus_scales, wanted in zip(
            self.names, slices, self._softplus_scales, strict=True
        ):
            if wanted is not None:
                checks.fits(f"the transform of {name}", wanted, len(softplus_scales))
                softplus_scales.copy_(wanted)
        return joined

    def split_coordinates(self, values: Tensor) -> Sequence[Tensor]:
        """Split a value for each coordinate by parameter. A single number is given to all."""
        if not values.ndim or isinstance(self.packing, RowPacking):
            return [values] * len(self.params)
        return values.split(self.packing.widths)

    def sets(self) -> Iterator[tuple[str, FactorSet, slice]]:
        """Each set as it was given, with the name of what it acts on, and those coordinates."""
        if not self._factors and self.constraint is not None:
            yield self.name, self.constraint, slice(None)
        start = 0
        for name, (constraint, shape) in self._factors.items():
            if constraint is not None:
                yield name, constraint, slice(start, start + math.prod(shape))
            start += math.prod(shape)

    def outlier(self) -> str:
        """For a message: the first parameters that are outside their set, and that set."""
        for (name, factor), value in zip(self._factors.items(), self.values(), strict=False):
            region = joined_set({name: factor})
            vectors = value.detach().reshape(self.count, -1)
            if region is not None and not self.sharded and not region.contains(vectors).all():
                return f"{name}, in {factor[0]}"
        return f"{self.name}, in {self.constraint}"

    def values(self) -> list[Tensor]:
        """The tensors to step: the parameters, or stand-ins that `finish` writes back."""
        return self.params if self._direct else [self._master(param) for param in self.params]

    def gradients(self) -> list[Tensor]:
        """Dense gradients in the working dtype, with zeros for a missing one."""
        found = []
        for param in self.params:
            grad = param.grad
            if grad is None:
                grad = torch.zeros_like(local(param), dtype=self.dtype)
            elif grad.shape != param.shape or grad.device != param.device or grad.is_complex():
                raise ValueError(
                    f"a parameter of shape {tuple(param.shape)} on {param.device} has a "
                    f"{grad.dtype} gradient of shape {tuple(grad.shape)} on {grad.device}; "
                    "after replacing a parameter's data, call zero_grad()"
                )
            elif not self._direct or grad.dtype != self.dtype or grad.layout != torch.strided:
                grad = local(grad, like=param).to_dense()
                require_memory(grad)
                grad = grad.resolve_neg().to(self.dtype)
            found.append(grad)
        return found

    def stored(self, field: str) -> list[Tensor]:
        """A field of the kernel's `State` other than the position, as the sampler stores it."""
        return [local(state_tensor(self.state[p], field, p, None)) for p in self.params]

    def finish(self, values: Sequence[Tensor]) -> None:
        """Bring the parameters in line with the tensors from `values`."""
        for param, value in () if self._direct else zip(self.params, values, strict=True):
            if value is not param:
                if param.dtype in HALF:
                    local(self.state[param]["master"]).copy_(value)
                overwrite([local(param)], [value])
                torch.autograd.graph.increment_version(param)
        torch.clear_autocast_cache()  # or an enclosing autocast would go on using the old weights

    def read(self) -> Tensor:
        """A copy of the current vectors."""
        return self.packing.join(self.values()).detach()

    def assign(self, vectors: Tensor) -> None:
        """Overwrite the parameters."""
        if torch.is_grad_enabled():  # within a step it is off already, and switching takes time
            with torch.no_grad():
                return self.assign(vectors)
        values = self.values()
        self.packing.write(values, vectors)
        self.finish(values)

    def _master(self, param: Tensor) -> Tensor:
        """The float32 weights behind a half parameter; they yield to any outside change of it."""
        if param.dtype not in HALF:
            return local(param)
        require_memory(param)
        require_writable(param)
        current = local(param).resolve_neg()
        master = local(state_tensor(self.state[param], "master", param, param))
        return master.where(master.to(param.dtype) == current, current.float())


def state_tensor(state: dict[str, Any], key: str, param: Tensor, initial: Tensor | None) -> Tensor:
    """A tensor of the parameter's state, which follows it to another dtype or device.

    It starts from ``initial``, or from zero, and does so again if the parameter's shape changes.
    """
    dtype = working_dtype(param.dtype)
    if key not in state or state[key].shape != param.shape:
        state[key] = torch.zeros_like(param, dtype=dtype) if initial is None else initial.detach()
    state[key] = state[key].resolve_neg().to(dtype).to(param.device)
    return state[key]


def name_of_block(group: Group, index: int, places: Sequence[int], size: int) -> str:
    """How errors refer to the parameters that form vectors of this size."""
    first = name_of(group, index, places[0])
    if len(places) > 1:
        return f"{first} and {len(places) - 1} more, joined in vectors of size {size}"
    return f"each row of {first}" if group["scope"] == "row" else first


def name_of(group: Group, index: int, place: int) -> str:
    """How errors refer to a parameter."""
    if "param_names" in group:
        return f"parameter {group['param_names'][place]!r}"
    return f"parameter {place} of group {index} (shape {tuple(group['params'][place].shape)})"
