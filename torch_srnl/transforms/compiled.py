"""The changes of variables of boxes and simplices as compiled loops, for small batches on the CPU.

The tensor forms take dozens of operations, whose calls cost more than a small model's gradient. The
formulas are explained there, and tests hold the two forms together.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.compiler import EntryPoint
from torch_srnl.core.native import Record, inlined, record
from torch_srnl.core.tensors import epsilon, on_host
from torch_srnl.mobility import Layout
from torch_srnl.transforms.base import Transform, largest_logarithm

_MOST_ELEMENTS = 4096
"""The most elements in a batch. Beyond this, torch's vectorised logarithms are quicker."""

_LINEAR = 20.0
"""From here on softplus is taken as its argument, as torch takes it."""

COLUMN = record(
    i8="index members", f8="softplus_scale near far two_sided width floor ceiling sign total rate"
)
"""A changed coordinate. Those of one simplex are consecutive, and have their number in ``members``,
which is 0 for a box's. The other fields are constants of `BoxTransform` and `SimplexTransform`."""


class CompiledChange:
    """Two methods of `ChangeOfVariables`, compiled. They may raise `CannotCompileError`."""

    def __init__(self, columns: np.ndarray) -> None:
        self._columns = columns

    @classmethod
    def of(cls, factors: Sequence[tuple[Layout, Transform]], size: int) -> CompiledChange | None:
        """The compiled form, or None unless every factor gives its `Transform.constants`."""
        tables = []
        for layout, transform in factors:
            if size > _MOST_ELEMENTS or (constants := transform.constants()) is None:
                return None
            index = layout.blocks(torch.arange(size, device="cpu")).numpy()
            tables.append(table := np.zeros(index.shape, COLUMN))
            for name, values in (constants | {"index": index}).items():
                table[name] = values.numpy() if isinstance(values, Tensor) else values
        changed = [table[table["softplus_scale"] != 0] for table in tables]
        return cls(np.concatenate(changed)) if changed else None

    def takes(self, vectors: Tensor) -> bool:
        """Whether the batch is small, on the CPU, in float32 or float64, and needs no autograd."""
        is_plain = on_host(vectors) and vectors.ndim == 2 and not vectors.requires_grad
        return is_plain and vectors.dtype.itemsize >= 4 and vectors.numel() <= _MOST_ELEMENTS

    def forward(self, u: Tensor) -> Tensor:
        x = np.array(u.numpy(force=True), order="C")
        _forward(self._columns, x, largest_logarithm(u.dtype))
        return torch.from_numpy(x)

    def pull_back_with_energy(
        self, u: Tensor, x: Tensor, energy_gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        arrays = [each.numpy(force=True) for each in (u, x, energy_gradient)]
        stacked, energies = np.array(arrays, arrays[0].dtype, order="C"), np.zeros((len(u), 1))
        _pull_back(self._columns, stacked, energies, largest_logarithm(u.dtype), epsilon(u))
        return torch.from_numpy(stacked[2]), torch.from_numpy(energies)


@EntryPoint
def _forward(columns: np.ndarray, vectors: np.ndarray, largest: float) -> None:
    """Turn each row from u into x, in place."""
    for row in range(len(vectors)):
        place = 0
        while place < len(columns):
            first = columns[place]
            weights = _sum_of_weights(columns, place, vectors, row, largest)
            for column in range(place, place + max(first.members, 1)):
                each = columns[column]
                y = _positive(each.softplus_scale, vectors[row, each.index], largest)
                if each.members:
                    x = y * each.total / weights
                else:
                    x = (each.near + y * each.far) / (y * each.two_sided + 1)
                vectors[row, each.index] = _inside(each, x)
            place += max(first.members, 1)


@EntryPoint
def _pull_back(
    columns: np.ndarray, stacked: np.ndarray, energies: np.ndarray, largest: float, eps: float
) -> None:
    """``stacked`` holds u, x and the gradient, which is pulled back in place."""
    u, x, gradient = stacked[0], stacked[1], stacked[2]
    for row in range(len(u)):
        place = 0
        while place < len(columns):
            first, weights, on_the_sum = columns[place], 0.0, 0.0
            if first.members:
                weights = _sum_of_weights(columns, place, u, row, largest)
                mean = weights / first.members
                on_the_sum = first.members * (1 + first.rate * (mean - 1))
                for column in range(place, place + first.members):
                    index = columns[column].index
                    on_the_sum -= np.float64(x[row, index]) * gradient[row, index]
                of_the_sum = first.rate * (mean - 1 - math.log(mean)) + math.log(mean)
                energies[row, 0] += first.members * of_the_sum
            for column in range(place, place + max(first.members, 1)):
                each = columns[column]
                at, force = _inside(each, x[row, each.index]), gradient[row, each.index]
                if each.members:
                    y = stretch = at / each.total * weights
                    per_log = at * force + at / each.total * on_the_sum
                else:
                    depth = abs(at - each.near)
                    share_left = abs(each.far - at) / each.width if each.two_sided else 1.0
                    y, stretch = depth / (each.width * share_left), depth * share_left
                    per_log = force * stretch * each.sign + 2 - 2 * share_left
                of_log, of_log_jacobian = _slopes(each.softplus_scale, y, eps)
                pulled = per_log * of_log - of_log_jacobian
                rounding = u[row, each.index] - math.log(y * of_log) - y / each.softplus_scale
                energies[row, 0] += pulled * rounding - math.log(stretch * of_log)
                gradient[row, each.index] = pulled
            place += max(first.members, 1)


@inlined
def _sum_of_weights(
    columns: np.ndarray, place: int, u: np.ndarray, row: int, largest: float
) -> float:
    total = 0.0
    for column in range(place, place + columns[place].members):
        total += _positive(columns[column].softplus_scale, u[row, columns[column].index], largest)
    return columns[place].floor if total == 0 else total


@inlined
def _positive(softplus_scale: float, u: float, largest: float) -> float:
    """`Positive.forward` for one number."""
    if softplus_scale == math.inf:
        return math.exp(largest if u > largest else np.float64(u))
    shifted = u - math.log(softplus_scale)
    return softplus_scale * (shifted if shifted > _LINEAR else math.log1p(math.exp(shifted)))


@inlined
def _slopes(softplus_scale: float, y: float, eps: float) -> tuple[float, float]:
    """`Positive.slopes` for one number."""
    if softplus_scale == math.inf:
        return 1.0, 1.0
    exponent = -max(y / softplus_scale, eps)
    fall = math.expm1(exponent)
    return fall / exponent, fall + 1


@inlined
def _inside(column: Record, x: float) -> float:
    """The value, clamped between the column's floor and ceiling. NaN stays NaN."""
    return (
        column.floor
        if x < column.floor
        else column.ceiling
        if x > column.ceiling
        else np.float64(x)
    )
