"""What a sampler must agree on with its peers under ``torch.distributed``."""

from __future__ import annotations

import sys
from typing import Any

import torch.distributed as dist
from torch import Tensor

from torch_srnl.core.messages import warn


def world() -> tuple[int, int]:
    """This process's rank, and the number of processes."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def noise_rank(processes: str) -> int:
    """The rank that labels this process's noise. Replicas all take 0, and so share their noise."""
    return world()[0] if processes == "independent" else 0


def agree_on_seed(seed: int, chosen: bool, shapes: list[tuple[int, ...]]) -> tuple[int, str]:
    """The seed that all replicas use, and how the processes relate. Every rank must call this."""
    gathered: list[Any] = [None] * world()[1]
    dist.all_gather_object(gathered, (seed, chosen, shapes))
    chosen_seeds = {their_seed for their_seed, by_user, _ in gathered if by_user}
    if len(chosen_seeds) <= 1:
        if any(their_shapes != shapes for _, _, their_shapes in gathered):
            warn(
                "the ranks hold parameters of different shapes, so they are not replicas, yet "
                "they would share their noise; say processes='independent', and note that a set "
                "then acts on each rank's parameters alone"
            )
        return chosen_seeds.pop() if chosen_seeds else gathered[0][0], "replicated"
    warn(
        "the ranks passed different seeds, so each runs its own chain, and DDP replicas would "
        "drift apart; pass one seed or none, or say processes='independent'"
    )
    return seed, "independent"


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor. None can exist before its module, slow to import, is loaded."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any, like: Any = None) -> Tensor:
    """This process's part of a tensor, laid out as ``like`` if that is given."""
    if not is_sharded(tensor):
        return tensor
    if like is not None and tensor.placements != like.placements:
        tensor = tensor.redistribute(placements=like.placements)
    return tensor.detach().to_local()


def whole(tensor: Any) -> Tensor:
    """A tensor with its shards gathered. If it has any, every rank must call this."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor
