"""What a table leaves undecided: the coefficients of columns that are constant or collinear."""

from __future__ import annotations

import torch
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
    free = ends.isinf().all(0) & (data.sizes > 0)
    design = data.triangular()[:, : data.width][:, free] / data.sizes[free]
    found[free] = 1 - (torch.linalg.pinv(design, rtol=COLLINEAR) * design.mT).sum(1) > _INVOLVED
    return found | (ends.isinf().any(0) & (data.sizes == 0))
