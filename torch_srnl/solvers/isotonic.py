"""Isotonic regression: the nearest non-decreasing vector."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.core.compiler import CannotCompileError, EntryPoint
from torch_srnl.core.memory import as_array
from torch_srnl.core.precision import narrowed
from torch_srnl.core.tensors import epsilon, may_read


def isotonic(vectors: Tensor) -> Tensor:
    """The Euclidean projection of each row on the non-decreasing vectors, in O(d)."""
    if may_read(vectors):
        rows = as_array(vectors.cpu(), torch.float64, vectors.shape).copy()
        with suppress(CannotCompileError):
            _pool_adjacent_violators(rows)
            return narrowed(torch.from_numpy(rows), vectors)
    return isotonic_by_bisection(vectors)


def isotonic_by_bisection(vectors: Tensor) -> Tensor:
    """`isotonic` with tensor operations only, in one pass for each bit of precision.

    Neighbours whose fitted values share an interval form a run. Those above the interval's
    middle are the tail of the run with the largest sum of ``value - middle``.
    """
    values = vectors.double()
    low, high = values.aminmax(dim=-1, keepdim=True)
    width, low = high - low, low.expand_as(values)
    place = torch.arange(values.shape[-1], device=values.device).expand_as(values)
    for _ in range(2 - round(math.log2(epsilon(vectors)))):
        width = width / 2
        run = pad(low.diff() != 0, (1, 0)).cumsum(-1)
        excess = values - (low + width)
        through = excess.cumsum(-1)
        before = through - excess
        least = _per_run(torch.minimum(before, through), run)
        cuts = torch.where(through == least, place + 1, values.shape[-1])
        low = low + width * (place >= _per_run(torch.where(before == least, place, cuts), run))
    return (low + width / 2).to(vectors.dtype)


def _per_run(values: Tensor, run: Tensor) -> Tensor:
    """The minimum over each element's run."""
    return values.scatter_reduce(-1, run, values, "amin", include_self=False).gather(-1, run)


@EntryPoint
def _pool_adjacent_violators(rows: np.ndarray) -> None:
    means, counts = np.empty(rows.shape[1]), np.empty(rows.shape[1], np.int64)
    for row in rows:
        pools = 0
        for value in row:
            mean, count = value, 1
            while pools and means[pools - 1] > mean:
                pools -= 1
                count += counts[pools]
                mean += (means[pools] - mean) * counts[pools] / count
            means[pools], counts[pools] = mean, count
            pools += 1
        start = 0
        for pool in range(pools):
            row[start : start + counts[pool]] = means[pool]
            start += counts[pool]
