"""The skew projection on a sublevel set of a smooth convex function."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_srnl.core.precision import matmul, without_autocast
from torch_srnl.core.tensors import (
    dot,
    epsilon,
    identity,
    matvec,
    may_read,
    norm,
    positive,
    surely_all,
)
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution, tolerance

Level = Callable[[Tensor], Tensor]

_FIXED_STEPS = 20
"""The fixed number of Newton steps where convergence may not be tested. About half are needed."""

_BISECTIONS = 12
"""The halvings that find a point near the wall, from which Newton's method starts."""

_BACKTRACKS = 12
"""The most lengths that the line search tries for one Newton step."""

_SHORTER = 3
"""The factor by which it shortens the step after each failure."""

_ROUNDING = 32
"""In units of rounding of the point, the residual that no further step removes."""


def differentiate(function: Level, points: Tensor, order: int) -> list[Tensor]:
    """Values ``(B, 1)``, gradients ``(B, d)`` and, for order 2, Hessians ``(B, d, d)``."""
    with torch.inference_mode(False), torch.enable_grad(), without_autocast(points.device):
        points = points.detach().clone().requires_grad_()
        value = function(points)
        found = [value, _gradient(value.sum(), points, order > 1)]
        if order > 1:
            rows = [_gradient(column.sum(), points, False) for column in found[1].unbind(-1)]
            found.append(torch.stack(rows, -2).nan_to_num())
    return [tensor.detach() for tensor in found]


def _gradient(total: Tensor, points: Tensor, differentiable: bool) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(
        total, points, retain_graph=True, create_graph=differentiable, materialize_grads=True
    )[0]


def descend_to_level(
    z: Tensor, function: Level, level: Tensor, anchor: Tensor, mobility: Mobility, cap: int
) -> Solution:
    """Solve ``y + push M grad(y) = z`` and ``function(y) = level`` by a damped Newton method."""
    matrix = mobility.matrix(z)
    outside = ~(function(z) <= level)
    y = _wall_between(anchor.expand_as(z), z, function, level)
    value, gradient = differentiate(function, y, 1)
    push = (dot(gradient, z - y) / positive(dot(gradient, matvec(matrix, gradient)))).clamp_min(0)

    def residual(y: Tensor, push: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        return torch.cat([y + push * matvec(matrix, gradient) - z, (value - level) / slope], -1)

    for _ in range(cap if may_read(z) else min(cap, _FIXED_STEPS)):
        value, gradient, hessian = differentiate(function, y, 2)
        slope = positive(norm(gradient))
        misfit = residual(y, push, value, gradient)
        jacobian = identity(z) + push.unsqueeze(-1) * matmul(matrix, hessian)
        upper = torch.cat([jacobian, (matvec(matrix, gradient) / slope).unsqueeze(-1)], -1)
        lower = torch.cat([gradient / slope, torch.zeros_like(slope)], -1).unsqueeze(-2)
        system = torch.cat([upper, lower], -2)
        change = torch.linalg.solve_ex(system, -misfit.unsqueeze(-1)).result.squeeze(-1)
        rounding = _ROUNDING * epsilon(z) * (norm(z) + norm(y - anchor))
        allowed = tolerance(z) * norm(z - y) + rounding
        solved = ~outside | (norm(misfit) <= allowed) | (norm(change) <= allowed)
        if surely_all(solved):
            break
        settled, length = solved, 1.0
        for _ in range(_BACKTRACKS):
            new_y = y + length * change[:, :-1]
            new_push = (push + length * change[:, -1:] / slope).clamp_min(0)
            new_misfit = residual(new_y, new_push, *differentiate(function, new_y, 1))
            taken = (norm(new_misfit) < norm(misfit)) & ~settled
            y, push = new_y.where(taken, y), new_push.where(taken, push)
            settled = settled | taken
            if surely_all(settled):
                break
            length /= _SHORTER
    return Solution(y.where(outside, z), solved)


def _wall_between(inner: Tensor, outer: Tensor, function: Level, level: Tensor) -> Tensor:
    """A point just outside the wall, by bisection."""
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        inside = function(middle) <= level
        inner, outer = middle.where(inside, inner), outer.where(inside, middle)
    return outer
