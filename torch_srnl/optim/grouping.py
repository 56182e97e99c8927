"""Which of a group's parameters share a vector, and which set and prior each is given."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints.centered import awaits_center
from torch_srnl.constraints.named import ByName
from torch_srnl.constraints.product import FactorSet
from torch_srnl.constraints.shaped import Shaped
from torch_srnl.constraints.support import Support
from torch_srnl.core.messages import naming
from torch_srnl.core.tensors import working_dtype
from torch_srnl.optim.block import Block, OptimizerState, name_of
from torch_srnl.optim.diagonals import Diagonals
from torch_srnl.optim.frameworks import refuse_fsdp1
from torch_srnl.optim.joint_prior import arguments_of, function_of, reached_by
from torch_srnl.optim.options import Group
from torch_srnl.optim.processes import is_sharded
from torch_srnl.optim.softplus_scales import softplus_scales_of_tensors
from torch_srnl.priors import CenteredNormal, Law, TensorPrior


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
    groups: Sequence[Group], index: int, state: OptimizerState, *, stepping: bool
) -> list[Block]:
    """The blocks that a step moves or, if not ``stepping``, that it would move given gradients.

    Frozen parameters belong to no vector. As in any optimizer, a parameter with no gradient
    stays put, unless it has a prior, or it shares a vector with others and a set or a matrix ties
    them together. Then it moves, and its gradient counts as zero.
    """
    group, sets = groups[index], _sets_of_tensors(groups, index)
    params, softplus_scales = group["params"], softplus_scales_of_tensors(groups, index)
    members = [i for i, p in enumerate(params) if p.numel() and not _frozen(p)]
    if not members and not stepping:  # plain tensors, whose gradients will be set by hand
        members = [i for i, p in enumerate(params) if p.numel() and type(p) is Tensor]
    if (function := function_of(group)) is not None:
        arguments_of(function, groups)  # which raises if it cannot be given them
    priors = _priors_of_tensors(groups, index, members)
    moving = _moving(groups, index, members, priors) if stepping else members
    if group["scope"] != "group":
        return [
            Block(groups, index, [place], state, sets, softplus_scales, priors) for place in moving
        ]
    supports = [prior.support for prior in priors if prior is not None]
    constrained = any(region is not None for region in (sets or [group["constraint"]]) + supports)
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
    return [
        Block(groups, index, places, state, sets, softplus_scales, priors)
        for places in kinds.values()
    ]


def centered_parameters(groups: Sequence[Group]) -> list[Tensor]:
    """The trainable parameters whose set or prior is centred on their start."""
    found = []
    for index, group in enumerate(groups):
        sets = _of_each_tensor(groups, index, "constraint")
        triples = zip(group["params"], sets, _laws_of_tensors(groups, index), strict=True)
        for param, region, law in triples:
            if param.requires_grad and (awaits_center(region) or isinstance(law, CenteredNormal)):
                found.append(param)
    return found


def _sets_of_tensors(groups: Sequence[Group], index: int) -> list[FactorSet] | None:
    """A set for each of a group's tensors, or None if the group's set acts on whole vectors."""
    if not isinstance(groups[index]["constraint"], Shaped | ByName):
        return None
    sets = _of_each_tensor(groups, index, "constraint")
    if groups[index]["scope"] == "row" and any(
        isinstance(region, Shaped) and not isinstance(region, Support) for region in sets
    ):
        raise ValueError(
            "with scope='row' each set acts on rows: drop EachRow and EachColumn, and give a "
            "set of matrices another scope"
        )
    return sets


def _laws_of_tensors(groups: Sequence[Group], index: int) -> list[Law | None]:
    """The distribution of each of a group's tensors that has one."""
    if function_of(groups[index]) is not None:
        return [None] * len(groups[index]["params"])
    return _of_each_tensor(groups, index, "prior")


def _of_each_tensor(groups: Sequence[Group], index: int, option: str) -> list[Any]:
    group = groups[index]
    value = group.get(option)
    if not isinstance(value, ByName):
        return [value] * len(group["params"])
    if "param_names" not in group:
        raise ValueError(
            f"a dict of {value.field} needs named parameters: pass model.named_parameters(), or "
            "pairs such as [('x', x)]"
        )
    # Groups that were given the same keys look for them together.
    sharing = (other for other in groups if value.has_keys_of(other.get(option)))
    by_name = value.assign([name for other in sharing for name in other["param_names"]])
    return [by_name.get(name) for name in group["param_names"]]


def _priors_of_tensors(
    groups: Sequence[Group], index: int, members: Sequence[int]
) -> list[TensorPrior | None]:
    """The prior of each member that has a distribution, and None for the other tensors."""
    group, laws = groups[index], _laws_of_tensors(groups, index)
    priors: list[TensorPrior | None] = [None] * len(laws)
    for place in members:
        if (law := laws[place]) is not None:
            shape = group["params"][place].shape[group["chains"] is not None :]
            with naming(name_of(group, index, place)):
                priors[place] = TensorPrior(law, shape)
    return priors


def _moving(
    groups: Sequence[Group], index: int, members: list[int], priors: Sequence[TensorPrior | None]
) -> list[int]:
    """The places of the members that have a gradient from the loss, or that a prior depends on."""
    params, function = groups[index]["params"], function_of(groups[index])
    idle = {i for i in members if params[i].grad is None and priors[i] is None}
    reached = reached_by(function, groups) if idle and function is not None else set()
    return [i for i in members if i not in idle or params[i] in reached]


def _frozen(param: Tensor) -> bool:
    return not param.requires_grad and param.grad is None
