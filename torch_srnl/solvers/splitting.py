"""The skew projection from Euclidean projections alone, by operator splitting."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_srnl.core.linear import Solver
from torch_srnl.core.tensors import epsilon, identity, matvec, may_read, surely_all
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution, tolerance

_SMALL = 32
"""Up to this size, one product with a stored matrix is quicker than a structured solve."""

_RELAXATION = 1.6
"""The over-relaxation for several sets. It must be below 2, and 1.5 to 1.8 is the usual advice."""

_SPARE_PASSES = 1.5
"""A solve that may not test convergence takes this multiple of the passes that its rate calls
for."""

_ROUNDING = 16
"""In units of rounding of the point, the gap that a pass leaves however many came before."""


def split(
    z: Tensor, projections: Sequence[Callable[[Tensor], Tensor]], mobility: Mobility, cap: int
) -> Solution:
    """The skew projection on the intersection of sets; the result lies in the last of them.

    For one set this is the Peaceman-Rachford iteration, which shrinks the error by a factor of
    ``sqrt((k - 1) / (k + 1))`` a pass, k the ratio of M's bounds. For several it is a relaxed
    Douglas-Rachford iteration with one copy of the point for each set.
    """
    count = len(projections)
    if count == 1 and not mobility.has_resolvent(z.shape[-1]):
        return _forward_backward(z, projections[0], mobility, cap)
    relaxation = 2.0 if count == 1 else _RELAXATION
    if count == 1 and mobility.skew.constant and not may_read(z):
        low, high = mobility.bounds
        cap = min(cap, math.ceil(-_SPARE_PASSES * high / low * math.log(tolerance(z))))
    resolve = mobility.cached(("resolvent", count), lambda: _resolvent(mobility, z, count))
    shadows = [z] * count
    allowed = None
    for _ in range(cap):
        inside = [project(shadow) for project, shadow in zip(projections, shadows, strict=True)]
        reflections = [2 * point - shadow for point, shadow in zip(inside, shadows, strict=True)]
        reflected = reflections[0] if count == 1 else torch.stack(reflections).mean(0)
        consensus = reflected + resolve(z - reflected)
        gaps = [consensus - point for point in inside]
        if allowed is None:
            allowed = _allowed_gap(z, inside)
        solved = _largest(gaps) <= allowed
        if surely_all(solved):
            break
        shadows = [t.add(gap, alpha=relaxation) for t, gap in zip(shadows, gaps, strict=True)]
    return Solution(inside[-1], solved)


def _forward_backward(
    z: Tensor, project: Callable[[Tensor], Tensor], mobility: Mobility, cap: int
) -> Solution:
    """`split` for one set from products with M alone, in about the square of its passes.

    It iterates on the outward normal n in ``y = z - M n``.
    """
    low, high = mobility.bounds
    rate = low / high**2 if mobility.skew.bound else 2 / (low + high)
    normal, allowed = torch.zeros_like(z), None
    for _ in range(cap):
        y = z - mobility.apply(normal)
        inside = project(y + normal / rate)
        if allowed is None:
            allowed = _allowed_gap(z, [inside])
        solved = _largest([y - inside]) <= allowed
        if surely_all(solved):
            break
        normal = normal + rate * mobility.flatten(y - inside)
    return Solution(inside, solved)


def _allowed_gap(z: Tensor, projected: list[Tensor]) -> Tensor:
    distance = _largest([point - z for point in projected])
    return tolerance(z) * distance + _ROUNDING * epsilon(z) * (distance + _largest([z]))


def _largest(vectors: list[Tensor]) -> Tensor:
    joined = vectors[0] if len(vectors) == 1 else torch.cat(vectors, -1)
    return joined.abs().amax(-1, keepdim=True)


def _resolvent(mobility: Mobility, like: Tensor, count: int) -> Solver:
    scale = like.new_full((1, 1), count / math.sqrt(math.prod(mobility.bounds)))
    solve = mobility.resolvent(scale, like)
    if like.shape[-1] > _SMALL:
        return solve
    matrix = solve(identity(like).unsqueeze(1)).permute(1, 2, 0).squeeze(0)
    return lambda vectors: matvec(matrix, vectors)
