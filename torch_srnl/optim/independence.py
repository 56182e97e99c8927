"""Statistical tests that weights are independent draws, as an initialiser's are.

Each returns a p-value. Only the test of scales assumes that the entries are about normal.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64

_MOST_ROWS = 256
"""How much of each axis of a large matrix is tested, which bounds the cost."""

_CENTRES = (torch.mean, torch.median)
"""The mean centres a skewed law, and the median a sparse matrix. A finding must hold about both."""


def independent_rows(weight: Tensor) -> float:
    """Test that a matrix's rows are not aligned, as training makes them.

    No law of independent or orthogonal entries aligns them. The statistic sums the products of the
    four corners of every rectangle. For independent entries of mean zero those products are
    uncorrelated, whatever the entries' scales.
    """
    matrix = _corner(weight)
    matrix = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    pairs, p_values = len(matrix) * (len(matrix) - 1) / 2, []
    for centre in _CENTRES:
        centred = matrix - centre(matrix)
        variance = _sum_over_rectangles(centred.square())
        statistic = pairs + _sum_over_rectangles(centred) * (2 * pairs / variance).sqrt()
        p_values.append(_chi_squared_tail(statistic, pairs) if variance > 0 else 1.0)
    return max(p_values)


def independent_layers(first: Tensor, second: Tensor) -> float:
    """Test that the product of two layers is no larger than by chance, as training makes it."""
    if second.shape[1:] != first.shape[:1]:
        return 1.0
    first, second, p_values = _corner(first), _corner(second), []
    for centre in _CENTRES:
        left, right = second - centre(second), first - centre(first)
        scores = (left @ right).square() / (left.square() @ right.square())
        p_values.append(_chi_squared_tail(scores.nansum(), scores.numel()))
    return max(p_values)


def equal_scales(tensors: Sequence[Tensor]) -> float:
    """Bartlett's test that the entries of all these tensors have one variance about zero."""
    rows = [(each.numel(), root_mean_square(each) ** 2) for each in tensors]
    sizes, variances = torch.tensor(rows, dtype=torch.float64, device="cpu").T
    pooled, degrees = (sizes * variances).sum() / sizes.sum(), len(rows) - 1
    correction = 1 + (sizes.reciprocal().sum() - 1 / sizes.sum()) / (3 * degrees)
    return _chi_squared_tail((sizes * (pooled / variances).log()).sum() / correction, degrees)


def root_mean_square(weight: Tensor) -> float:
    return float(weight.detach().float().square().mean().sqrt())


def _corner(weight: Tensor) -> Tensor:
    return host_float64(weight.detach().flatten(1)[:_MOST_ROWS, :_MOST_ROWS])


def _sum_over_rectangles(matrix: Tensor) -> Tensor:
    """The sum of ``m[i, k] m[i, l] m[j, k] m[j, l]`` over ``i < j`` and ``k < l``."""
    squares = matrix.square()
    return ((matrix @ matrix.T).square() - squares @ squares.T).triu(1).sum() / 2


def _chi_squared_tail(statistic: Tensor, degrees: float) -> float:
    half_degrees = statistic.new_tensor(degrees / 2)
    tail = torch.special.gammaincc(half_degrees, statistic.clamp(min=0) / 2)
    return float(tail.nan_to_num(1.0))
