"""Which of a group's parameters share a vector, and which set each of them is given."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_srnl.constraints.named import SetsByName
from torch_srnl.constraints.product import FactorSet
from torch_srnl.constraints.shaped import Shaped
from torch_srnl.core.tensors import working_dtype
from torch_srnl.optim.block import Block, State, name_of
from torch_srnl.optim.diagonals import Diagonals
from torch_srnl.optim.frameworks import refuse_fsdp1
from torch_srnl.optim.knees import knees_of_tensors
from torch_srnl.optim.options import Group
from torch_srnl.optim.processes import is_sharded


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


def form_blocks(
    groups: Sequence[Group], index: int, state: State, *, stepping: bool
) -> list[Block]:
    """The blocks that a step moves or, if not ``stepping``, that it would move given gradients.

    Frozen parameters belong to no vector. As in any optimizer, a parameter with no gradient
    stays put, unless it shares a vector with others and a set or a matrix ties them together:
    then it moves with them, and its gradient counts as zero.
    """
    group, sets = groups[index], _sets_of_tensors(groups, index)
    params, knees = group["params"], knees_of_tensors(groups, index)
    members = [i for i, p in enumerate(params) if p.numel() and not _frozen(p)]
    if not members and not stepping:  # plain tensors, whose gradients will be set by hand
        members = [i for i, p in enumerate(params) if p.numel() and type(p) is Tensor]
    moving = [i for i in members if not stepping or params[i].grad is not None]
    if group["scope"] != "group":
        return [Block(group, index, [place], state, sets, knees) for place in moving]
    constrained = any(region is not None for region in sets or [group["constraint"]])
    matrices = (group.get("skew"), group.get("preconditioner"))
    tied = constrained or not all(
        isinstance(matrix, int | float | Diagonals | None) for matrix in matrices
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
    return [Block(group, index, places, state, sets, knees) for places in kinds.values()]


def _sets_of_tensors(groups: Sequence[Group], index: int) -> list[FactorSet] | None:
    """A set for each of a group's tensors, or None if the group's set acts on whole vectors."""
    group = groups[index]
    constraint = group["constraint"]
    if isinstance(constraint, Shaped):
        sets: list[FactorSet] = [constraint] * len(group["params"])
    elif isinstance(constraint, SetsByName):
        if "param_names" not in group:
            raise ValueError(
                "a dict of sets needs named parameters: pass model.named_parameters(), or pairs "
                "such as [('x', x)]"
            )
        # Groups that were given the same keys look for them together.
        sharing = (other for other in groups if constraint.has_keys_of(other["constraint"]))
        by_name = constraint.assign([name for other in sharing for name in other["param_names"]])
        sets = [by_name.get(name) for name in group["param_names"]]
    else:
        return None
    if group["scope"] == "row" and any(isinstance(region, Shaped) for region in sets):
        raise ValueError(
            "with scope='row' each set acts on rows: drop EachRow and EachColumn, and give a "
            "set of matrices another scope"
        )
    return sets


def _frozen(param: Tensor) -> bool:
    return not param.requires_grad and param.grad is None
