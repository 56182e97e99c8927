"""A point of a polyhedron that is far from all of its faces, long sides as well as short."""

from __future__ import annotations

import torch
from torch import Tensor

_NEWTON_STEPS, _CONVERGED = 40, 0.1
"""A step at most doubles a depth, or little more. In an unbounded set they would never end."""

_TO_THE_WALL = 0.5


def central_depths(normals: Tensor, depths: Tensor) -> Tensor:
    """The depths halfway from an interior point to the analytic centre, in float64 on the CPU.

    The centre of the largest ball may lie at one end of a long set, and the analytic centre is
    pushed aside by repeated faces. Halfway, each face has at least half of its better depth.

    Args:
        normals: the gradients of the depths, as rows.
        depths: at the interior point.
    """
    central = depths
    for _ in range(_NEWTON_STEPS if len(depths) else 0):
        # Newton's step for the sum of the logarithms, as a relative change of each depth.
        scaled = normals / central.unsqueeze(-1)
        ones = torch.ones_like(central).unsqueeze(-1)
        change = (scaled @ torch.linalg.lstsq(scaled, ones, driver="gelsd").solution)[:, 0]
        if change.norm() < _CONVERGED:
            break
        central = central * (1 + change / max(1.0, -float(change.min()) / _TO_THE_WALL))
    return (depths + central) / 2
