"""Isotonic regression: the nearest non-decreasing vector."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.core.memory import as_array
from torch_srnl.core.native import entry_point
from torch_srnl.core.tensors import epsilon, on_host


def isotonic(vectors: Tensor) -> Tensor:
    """The Euclidean projection of each row on the non-decreasing vectors, in O(d)."""
    if not on_host(vectors):
        return isotonic_by_bisection(vectors)
    rows = as_array(vectors, torch.float64, vectors.shape).copy()
    _pool_adjacent_violators(rows)
    return torch.from_numpy(rows).to(vectors.dtype)


def isotonic_by_bisection(vectors: Tensor) -> Tensor:
    """The same with tensor operations only, in one pass for each bit of precision.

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


@entry_point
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
