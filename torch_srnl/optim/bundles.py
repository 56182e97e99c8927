"""Stepping many small blocks as one, on devices where each operation costs a kernel launch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence

from torch_srnl.backends import is_banded
from torch_srnl.core.tensors import on_host
from torch_srnl.optim.binding import Binding, KernelMaker
from torch_srnl.optim.block import Block
from torch_srnl.optim.diagonals import Diagonals


def bundled(bindings: Sequence[Binding], make_kernel: KernelMaker) -> list[Binding]:
    """One group's bindings, with those that differ only in their tensors joined."""
    kinds: dict[Hashable, list[Binding]] = defaultdict(list)
    for binding in bindings:
        kinds[_kind(binding)].append(binding)
    return [_joined(alike, make_kernel) for alike in kinds.values()]


def _joined(alike: Sequence[Binding], make_kernel: KernelMaker) -> Binding:
    first = alike[0]
    if len(alike) == 1:
        return first
    return Binding(
        Block.bundle([each.block for each in alike]), first.group, first.index, make_kernel
    )


def _kind(binding: Binding) -> Hashable:
    """A key that is equal for bindings that can be joined. One that cannot is its own key."""
    block, like = binding.block, binding.block.like
    launches = not on_host(like) or binding.group.get("backend") == "triton"
    if (
        not launches
        or block.sharded
        or block.softplus_scales() is not None
        or len(block.params) > 1
    ):
        return binding
    if isinstance(binding.group["preconditioner"], Diagonals):
        return binding
    if binding.local_rows or binding.group.get("extrapolate"):
        return binding
    size = None if is_banded(binding.kernel, like.shape[-1]) else like.shape[-1]
    return id(block.constraint), like.dtype, like.device, size
