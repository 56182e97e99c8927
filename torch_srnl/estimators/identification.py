"""What a table leaves undecided: the coefficients of columns that are constant or collinear."""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import null_space
from scipy.optimize import linprog
from torch import Tensor

from torch_srnl.constraints import Box, Constraint
from torch_srnl.estimators.data import Data
from torch_srnl.estimators.model import COLLINEAR

_INVOLVED = 1e-8
"""A column with a larger squared share in the design's null space takes part in a collinearity."""


def unbounded_columns(data: Data, constraint: Constraint | None) -> Tensor:
    """Flag the columns whose coefficients a flat prior would let run off to infinity.

    Neither the rows nor the set bound them. Any set but a `Box` is taken to bound them all.
    """
    found = torch.zeros_like(data.sizes, dtype=torch.bool)
    box = Box() if constraint is None else constraint
    if not isinstance(box, Box):
        return found
    ends = box.project(torch.stack([data.sizes - torch.inf, data.sizes + torch.inf]))
    signs = ends[1].isinf().double() - ends[0].isinf().double()
    free = ends.isinf().any(0) & (data.sizes > 0)
    design = data.triangular()[:, : data.width] / data.sizes.where(free, 1.0)
    if (signs[free] != 0).any():
        free[free.clone()] = _can_recede(design[:, free], signs[free])
    design = design[:, free]
    found[free] = 1 - (torch.linalg.pinv(design, rtol=COLLINEAR) * design.mT).sum(1) > _INVOLVED
    return found | (ends.isinf().any(0) & (data.sizes == 0))


def _can_recede(design: Tensor, signs: Tensor) -> Tensor:
    """False for each coefficient whose one bound holds it in every direction that the rows ignore.

    Args:
        design: the reduced features.
        signs: the side, 1 or -1, on which each coefficient is unbounded, or 0 for both.
    """
    bounded, found = signs != 0, signs == 0
    null = null_space(design.numpy(), rcond=COLLINEAR)
    moves = (signs[:, None].numpy() * null * (null**2 > _INVOLVED))[bounded.numpy()]
    if moves.any():
        # Find a null direction that takes as many as possible a whole unit from their bounds.
        count, rank = moves.shape
        solution = linprog(
            np.r_[np.zeros(rank), -np.ones(count)],
            A_ub=np.c_[-moves, np.eye(count)],
            b_ub=np.zeros(count),
            bounds=[(None, None)] * rank + [(0, 1)] * count,
        )
        found[bounded] = torch.from_numpy(solution.x[rank:] > 0.5) if solution.success else True
    return found
