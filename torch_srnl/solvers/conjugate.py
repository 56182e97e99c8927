"""Conjugate gradients, for a batch of symmetric systems that are known only by their products."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_srnl.core.tensors import dot, may_read, surely_all
from torch_srnl.solvers import tolerance

_FIXED_STEPS = 32
"""The fixed number of iterations in a step that may not wait for its device to test convergence."""

Operator = Callable[[Tensor], Tensor]


def conjugate_gradients(
    apply: Operator, target: Tensor, cap: int, precondition: Operator = lambda vectors: vectors
) -> Tensor:
    """An x with ``apply(x) = target`` for each row, or the best that ``cap`` iterations find.

    The matrix may be singular if the target lies in its range.
    """
    x, residual, direction = torch.zeros_like(target), target, precondition(target)
    error = dot(residual, direction)
    allowed = tolerance(target) ** 2 * error
    for _ in range(cap if may_read(target) else min(cap, _FIXED_STEPS)):
        unsolved = error > allowed
        if surely_all(~unsolved):
            break
        product = apply(direction)
        curvature = dot(direction, product)
        unsolved = unsolved & (curvature > 0)
        length = (error / curvature).where(unsolved, 0.0)
        x, residual = x + length * direction, residual - length * product
        descent = precondition(residual)
        earlier, error = error, dot(residual, descent).where(unsolved, 0.0)
        direction = descent + (error / earlier).where(unsolved, 0.0) * direction
    return x
