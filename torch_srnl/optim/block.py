"""How a group's parameters form the vectors that a set and a skew act on."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_srnl.core.memory import overwrite, require_memory, require_writable
from torch_srnl.core.tensors import working_dtype
from torch_srnl.optim.frameworks import refuse_fsdp1
from torch_srnl.optim.options import Group
from torch_srnl.optim.processes import is_sharded, local

State = Mapping[Tensor, dict[str, Any]]
HALF = (torch.float16, torch.bfloat16)


class Block:
    """Parameters that form B vectors of size d, each joined from one slice of every parameter.

    The vectors of a chain are consecutive: one of them, or one for each row.
    """

    def __init__(self, group: Group, index: int, places: Sequence[int], state: State) -> None:
        self.places, self.state = tuple(places), state
        self.params: list[Tensor] = [group["params"][place] for place in places]
        self.chains: int = group["chains"] or 1
        self.sharded = is_sharded(self.params[0])
        first = local(self.params[0])
        rows = first.shape[: (group["chains"] is not None) + 1].numel()
        self.count = rows if group["scope"] == "row" else self.chains
        self.widths = [local(param).numel() // max(self.count, 1) for param in self.params]
        self.dtype = working_dtype(first.dtype)
        self.like = first.new_zeros((), dtype=self.dtype).expand(self.count, sum(self.widths))
        """Has the vectors' shape, dtype and device, and takes no memory."""
        self.name = name_of_block(group, index, self.places, self.like.shape[-1])
        """How errors refer to it."""
        self._direct = not self.sharded and all(p.dtype == self.dtype for p in self.params)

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

    def finish(self, values: list[Tensor]) -> None:
        """Bring the parameters in line with the tensors from `values`."""
        for param, value in () if self._direct else zip(self.params, values, strict=True):
            if value is not param:
                if param.dtype in HALF:
                    local(self.state[param]["master"]).copy_(value)
                overwrite([local(param)], [value])
                torch.autograd.graph.increment_version(param)
        torch.clear_autocast_cache()  # or an enclosing autocast would go on using the old weights

    def join(self, tensors: list[Tensor]) -> Tensor:
        """One tensor for each parameter, as vectors ``(B, d)``."""
        for tensor in tensors:
            require_memory(tensor)
        parts = zip(tensors, self.widths, strict=True)
        return torch.cat([tensor.reshape(self.count, width) for tensor, width in parts], 1)

    def split(self, vectors: Tensor) -> list[Tensor]:
        """Undo `join`."""
        parts = zip(vectors.split(self.widths, 1), self.params, strict=True)
        return [part.reshape(local(param).shape) for part, param in parts]

    def read(self) -> Tensor:
        """A copy of the current vectors."""
        return self.join(self.values()).detach()

    @torch.no_grad()
    def assign(self, vectors: Tensor) -> None:
        """Overwrite the parameters."""
        values = self.values()
        overwrite(values, self.split(vectors))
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


def check_parameters(group: Group, index: int) -> None:
    """Raise unless each parameter can be sampled with the group's options."""
    chains = group["chains"]
    if len(set(group["params"])) != len(group["params"]):
        raise ValueError(f"a parameter appears twice in group {index}")
    for place, param in enumerate(group["params"]):
        name = name_of(group, index, place)
        if torch.nn.parameter.is_lazy(param):
            raise ValueError(f"{name} is not initialised yet: run the model once first")
        if not param.is_floating_point() or param.layout != torch.strided:
            raise TypeError(
                f"{name} must be a dense real tensor, got {param.dtype}, {param.layout}"
            )
        refuse_fsdp1(param, name)
        if chains is not None and not _frozen(param) and param.shape[:1] != (chains,):
            raise ValueError(
                f"with chains={chains} each parameter's first axis holds the chains, "
                f"but {name} has shape {tuple(param.shape)}"
            )


def form_blocks(group: Group, index: int, state: State, *, stepping: bool) -> list[Block]:
    """The blocks that a step moves or, if not ``stepping``, that it would move given gradients.

    Frozen parameters belong to no vector. As in any optimizer, a parameter with no gradient
    stays put, unless it shares a vector with others and a set or a matrix ties them together:
    then it moves with them, and its gradient counts as zero.
    """
    params = group["params"]
    members = [i for i, p in enumerate(params) if p.numel() and not _frozen(p)]
    if not members and not stepping:  # plain tensors, whose gradients will be set by hand
        members = [i for i, p in enumerate(params) if p.numel() and type(p) is Tensor]
    moving = [i for i in members if not stepping or params[i].grad is not None]
    if group["scope"] != "group":
        return [Block(group, index, [place], state) for place in moving]
    tied = group["constraint"] is not None or not all(
        isinstance(group.get(key), int | float | None) for key in ("skew", "preconditioner")
    )
    kinds = defaultdict(list)
    for place in members if tied and moving else moving:
        param = params[place]
        kinds[str(param.device), working_dtype(param.dtype), is_sharded(param)].append(place)
    if tied and len(kinds) > 1:
        raise ValueError(
            "tensors joined in one vector must share a device and a dtype, and be all sharded or "
            f"none, but this group mixes {' and '.join(map(str, kinds))}; "
            "split it, or use scope='tensor'"
        )
    return [Block(group, index, places, state) for places in kinds.values()]


def _frozen(param: Tensor) -> bool:
    return not param.requires_grad and param.grad is None
