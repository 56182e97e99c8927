"""Bringing parameters that start outside their set into it, and scattering them there."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from torch_srnl.constraints import as_convex_set
from torch_srnl.constraints.interior import leave_wall, move_inside, pull_toward
from torch_srnl.core.messages import naming, warn
from torch_srnl.core.tensors import holds_data
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.block import Block


@torch.no_grad()
def enter_sets(bindings: Iterable[Binding]) -> None:
    """Move parameters that are outside their set strictly inside, with one warning.

    If that raises, none has moved.
    """
    entering, outliers = [], []
    for binding in bindings:
        region, block = binding.region, binding.block
        if binding.variables is not None:
            block.stored("unconstrained")  # made at once, so that a distributed checkpoint fills it
        if region is None or not block.count or not holds_data(block.like):
            continue
        with naming(block.name):
            points = inside = block.read()
            if not points.isfinite().all():
                raise ValueError("it starts at a NaN or infinite value")
            if not region.holds(points, block.precision).all():
                inside = move_inside(region, points, block.precision)
                outliers.append(block)
            # The wall is infinitely far away in a logarithm, and many priors vanish on it.
            may_vanish = binding.prior and binding.prior.needs_autograd and not binding.shard
            if binding.variables is not None or may_vanish:
                inside = leave_wall(region, inside)
            if inside is not points:
                entering.append((block, inside))
    if outliers:
        first = outliers[0].outlier()
        warn(f"parameters start outside their set and are moved inside; the first is {first}")
    for block, points in entering:
        block.assign(points)


def scatter(block: Block, noises: Mapping[Tensor, Tensor]) -> None:
    """Add to each of the block's parameters as much of its noise as the set has space for."""
    start = block.read()
    noise = block.packing.join([noises[param] for param in block.params]).to(start)
    if block.constraint is None:
        block.assign(start + noise)
        return
    with naming(block.name):
        region = as_convex_set(block.constraint)
        region.check(start.shape[-1])
        start = move_inside(region, start, block.precision, scatter=True)
        moved = pull_toward(region, start + noise, start)
        block.assign(move_inside(region, moved, block.precision, scatter=True))
