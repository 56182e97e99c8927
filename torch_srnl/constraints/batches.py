"""Factors of a product that are alike, joined so that one call of their set serves them all."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints.base import ConvexSet
from torch_srnl.constraints.box import Box
from torch_srnl.constraints.composite import Member
from torch_srnl.constraints.eigen import EigenSet
from torch_srnl.constraints.simplex import Simplex
from torch_srnl.core.tensors import Constant
from torch_srnl.mobility import Layout


class Blocks:
    """Stretches of one ``size`` anywhere in a vector. Several layouts are reached by an index."""

    def __init__(self, layouts: Sequence[Layout], size: int) -> None:
        self.size, self._layout = size, layouts[0]
        self._index = None
        if len(layouts) > 1:
            columns = torch.arange(max(each.span.stop for each in layouts), device="cpu")
            self._index = Constant(torch.cat([each.blocks(columns).flatten() for each in layouts]))

    def of(self, vectors: Tensor) -> Tensor:
        """From ``(..., d)``, their ``(..., count, size)``. It may be a view."""
        if self._index is None:
            return self._layout.blocks(vectors)
        return vectors.index_select(-1, self._index.on(vectors.device)).unflatten(-1, (-1, self.size))

    def put(self, vectors: Tensor, blocks: Tensor) -> None:
        """Undo `of`, in place."""
        if self._index is None:
            self._layout.put(vectors, blocks)
        else:
            values = blocks.reshape(*vectors.shape[:-1], -1)
            vectors.index_copy_(-1, self._index.on(vectors.device), values)

    def fills(self, vectors: Tensor) -> bool:
        """Whether the blocks are all of these vectors, in order."""
        in_order = self._index is None and not self._layout.interleaved
        return in_order and self._layout.span == slice(0, vectors.shape[-1])


class Batch(NamedTuple):
    """A set, and the blocks that each lie in it."""

    region: ConvexSet
    blocks: Blocks


def batches_of(members: Sequence[Member]) -> list[Batch]:
    """All the boxes become one box. Other sets are joined if they are equal, and of one size."""
    alike: dict[Hashable, list[Member]] = defaultdict(list)
    for member in members:
        alike[_kind_of(member)].append(member)
    return [_joined(each) for each in alike.values()]


def _kind_of(member: Member) -> Hashable:
    region, size = member.region, member.layout.size
    if type(region) is Box:
        return Box
    if isinstance(region, EigenSet):  # which is made anew for each tensor
        return region.name, region.shape
    if type(region) is Simplex:
        return Simplex, region.total, size
    return id(region), size


def _joined(members: Sequence[Member]) -> Batch:
    region, layouts = members[0].region, [member.layout for member in members]
    if len(members) == 1 or type(region) is not Box:
        return Batch(region, Blocks(layouts, layouts[0].size))
    lows, highs = [], []
    for box, layout in members:
        assert isinstance(box, Box)
        lows.append(box.low.double().expand(layout.count, layout.size).flatten())
        highs.append(box.high.double().expand(layout.count, layout.size).flatten())
    low = torch.cat(lows)
    return Batch(Box(low, torch.cat(highs)), Blocks(layouts, len(low)))
