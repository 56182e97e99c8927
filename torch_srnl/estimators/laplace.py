"""The mode of a convex loss in a set, by projected Newton steps, and a Gaussian about it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import Constraint
from torch_srnl.kernels.functions import skew_project

_MOST_STEPS = 30
"""The most Newton steps."""

_MOST_HALVINGS = 20
"""The most times that the line search halves one step."""

_SETTLED = 0.01
"""The search ends when a step lowers the loss by less than this."""


class Laplace(NamedTuple):
    """The loss's derivatives at the mode. ``covariance`` knows nothing of the set."""

    mode: Tensor
    gradient: Tensor
    hessian: Tensor
    covariance: Tensor
    region: Constraint | None

    def draw(self, white: Tensor) -> Tensor:
        """Map standard normal vectors to draws of the Gaussian, projected onto the set."""
        return self.project(self.mode + white @ torch.linalg.cholesky(self.covariance).mT)

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the set, in the metric of the Hessian."""
        return x if self.region is None else skew_project(x, self.region, 0.0, self.covariance)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of a positive definite matrix."""
    return torch.cholesky_inverse(torch.linalg.cholesky(matrix))


def find_mode(
    loss: Callable[[Tensor], float],
    derivatives: Callable[[Tensor], tuple[Tensor, Tensor]],
    region: Constraint | None,
    start: Tensor,
) -> Laplace:
    """Minimise the loss in the region.

    ``derivatives`` gives the gradient and the Hessian, which must be positive definite.
    """
    x = start if region is None else region.project(start)
    value = loss(x)
    for _ in range(_MOST_STEPS):
        gradient, hessian = derivatives(x)
        found = Laplace(x, gradient, hessian, inverse(hessian), region)
        step = found.project(x - found.covariance @ gradient) - x
        for _ in range(_MOST_HALVINGS):
            if (lower := loss(x + step)) <= value:
                break
            step = step / 2
        if not value - lower > _SETTLED:
            break
        x, value = x + step, lower
    return found
