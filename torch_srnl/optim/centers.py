"""The weights that a group started from, on which a prior or a ball may be centred.

They are kept in each parameter's state, and so travel in checkpoints and are sharded with it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.constraints.centered import awaits_center, centered
from torch_srnl.core.tensors import holds_data, working_dtype
from torch_srnl.optim.options import Group
from torch_srnl.optim.processes import is_sharded, local, whole, world

START = "start"
"""The key of a parameter's starting values in its state."""


def start_of(state: Mapping[Tensor, dict[str, Any]], param: Tensor) -> Tensor:
    """The parameter's values at the first call, moved to its present dtype and device."""
    own, dtype = state[param], working_dtype(param.dtype)
    if START not in own:
        if not holds_data(local(param)):
            raise ValueError("it has no values to centre on yet: load the weights first")
        own[START] = param.detach().to(dtype, copy=True)
    if own[START].shape != param.shape:
        raise ValueError(f"its shape has changed since its start, of shape {own[START].shape}")
    own[START] = own[START].to(dtype).to(param.device)
    return own[START]


def centered_on_starts(
    constraint: Any, params: Sequence[Tensor], group: Group, state: Mapping[Tensor, dict[str, Any]]
) -> Any:
    """Give a ``Ball(center="start")`` in the set the parameters' starts as its centre."""
    if not awaits_center(constraint):
        return constraint
    by_row, pieces = group["scope"] == "row", []
    for param in params:
        start = start_of(state, param)
        start = (local(start) if by_row else whole(start)).cpu()  # rows never cross shards
        if group["chains"] is not None:
            if not (start == start[0]).all():
                raise ValueError(
                    "Ball(center='start') is one set for all chains, but they start at different "
                    "points; start them at one, as Chains(..., jitter=0) does, or give a vector "
                    "as the center"
                )
            start = start[0]
        pieces.append(start.reshape(start.shape[:by_row].numel(), start.shape[by_row:].numel()))
    return centered(constraint, torch.cat(pieces, 1))


def share_starts(starts: Sequence[Tensor]) -> None:
    """Give all replicas the first rank's starts, as DDP gives them its weights. All must call."""
    starts = [start for start in starts if not is_sharded(start)]
    if not starts:
        return
    gathered: list[Any] = [None] * world()[1]
    sums = [float(start.square().sum() + start.sum()) for start in starts]
    dist.all_gather_object(gathered, ([start.shape for start in starts], sums))
    are_replicas = all(shapes == gathered[0][0] for shapes, _ in gathered)
    if are_replicas and any(each != gathered[0] for each in gathered):
        firsts = [start.cpu() for start in starts]
        dist.broadcast_object_list(firsts, 0)  # which works on any device, with any back end
        for start, first in zip(starts, firsts, strict=True):
            start.copy_(first)
