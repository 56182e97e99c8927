"""Bringing parameters that start outside their set into it."""

from __future__ import annotations

from collections.abc import Iterable

import torch

from torch_srnl.constraints.interior import move_inside
from torch_srnl.core.messages import naming, warn
from torch_srnl.core.tensors import holds_data
from torch_srnl.optim.binding import Binding


@torch.no_grad()
def enter_sets(bindings: Iterable[Binding]) -> None:
    """Move them strictly inside, with one warning. If that raises, none has moved."""
    entering = []
    for binding in bindings:
        region, block = binding.geometry.region, binding.block
        if region is None or not block.count or not holds_data(block.like):
            continue
        with naming(block.name):
            points = block.read()
            if not points.isfinite().all():
                raise ValueError("it starts at a NaN or infinite value")
            if not region.contains(points).all():
                entering.append((block, move_inside(region, points, block.precision)))
    if entering:
        first = entering[0][0].outlier()
        warn(f"parameters start outside their set and are moved inside; the first is {first}")
    for block, points in entering:
        block.assign(points)
