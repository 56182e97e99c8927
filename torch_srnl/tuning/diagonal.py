"""A group's step and diagonal D, from the step that each of its coordinates should take."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_srnl.constraints import Ball, Box
from torch_srnl.constraints.base import PIVOTING_SIZE
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.diagonals import Diagonals
from torch_srnl.tuning.settings import Setting


def diagonal_setting(bindings: Sequence[Binding], steps: Sequence[Tensor]) -> Setting:
    """For all of one group's bindings, each with steps ``(rows, size)`` on the CPU.

    Rows share the shortest of their steps. D has a geometric mean of one.
    """
    shared = [_pooled(binding, each.amin(0)) for binding, each in zip(bindings, steps, strict=True)]
    step = math.exp(sum(float(each.log().sum()) for each in shared) / sum(map(len, shared)))
    group = bindings[0].group
    if len(bindings) == 1 and len(bindings[0].block.params) == len(group["params"]):
        return Setting(step, shared[0].div_(step))
    values: list[Tensor | float] = [1.0] * len(group["params"])
    for binding, each in zip(bindings, shared, strict=True):
        slices = each.div_(step).split(binding.block.whole_widths)
        for place, diagonal in zip(binding.block.places, slices, strict=True):
            values[place] = diagonal
    return Setting(step, Diagonals(values))


def _pooled(binding: Binding, steps: Tensor) -> Tensor:
    """One number on each large set whose return a diagonal would make many times slower."""
    for _, constraint, columns in binding.block.sets():
        cheap = type(getattr(constraint, "constraint", constraint)) in (Ball, Box)
        if not cheap and binding.variables is None and len(steps[columns]) > PIVOTING_SIZE:
            steps[columns] = steps[columns].reciprocal().mean().reciprocal()
    return steps


def by_group(bindings: Sequence[Binding], steps: Sequence[Tensor]) -> dict[int, Setting]:
    """`diagonal_setting` for the bindings of several groups."""
    found = {}
    for index in dict.fromkeys(binding.index for binding in bindings):
        chosen = [k for k, binding in enumerate(bindings) if binding.index == index]
        found[index] = diagonal_setting([bindings[k] for k in chosen], [steps[k] for k in chosen])
    return found


def inverse_curvatures(curvatures: Tensor) -> Tensor:
    """A coordinate that has none, as a fixed one, gets the geometric mean of the others'."""
    typical = geometric_mean(curvatures[curvatures > 0]).nan_to_num(1.0)
    return 1 / torch.where(curvatures > 0, curvatures, typical)


def geometric_mean(values: Tensor) -> Tensor:
    """D is scaled to make this one, so that lr keeps the size of a typical variance."""
    return values.log().mean().exp()
