"""Factors of a product that are alike, joined so that one call of their set serves them all."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence

import torch

from torch_srnl.constraints.ball import Ball
from torch_srnl.constraints.box import Box
from torch_srnl.constraints.composite import Member
from torch_srnl.constraints.ordered import Ordered
from torch_srnl.constraints.simplex import Simplex
from torch_srnl.mobility import Gathered


def batched(members: Sequence[Member]) -> list[Member]:
    """All the boxes become one box. Other sets are joined if they are equal, and of one size."""
    alike: dict[Hashable, list[Member]] = defaultdict(list)
    for member in members:
        alike[_kind_of(member)].append(member)
    return [_joined(each) if len(each) > 1 else each[0] for each in alike.values()]


def _kind_of(member: Member) -> Hashable:
    """Members of one kind can be joined. Sets that hold tensors must be the very same object."""
    region, size = member.region, member.layout.size
    if type(region) is Box:
        return Box
    is_plain_ball = type(region) is Ball and region.center is None
    if is_plain_ball or type(region) in (Simplex, Ordered):
        return repr(region), size
    return id(region), size


def _joined(members: Sequence[Member]) -> Member:
    region, layouts = members[0].region, [member.layout for member in members]
    if type(region) is not Box:
        return Member(region, Gathered.of(layouts, layouts[0].size))
    lows, highs = [], []
    for box, layout in members:
        assert isinstance(box, Box)
        lows.append(box.low.double().expand(layout.count, layout.size).flatten())
        highs.append(box.high.double().expand(layout.count, layout.size).flatten())
    low = torch.cat(lows)
    return Member(Box(low, torch.cat(highs)), Gathered.of(layouts, len(low)))
