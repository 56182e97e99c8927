"""Numerical methods behind the projections. They know of M, but of no particular set.

The skew projection of z on a convex set is the y in the set for which ``z - y`` lies in M times
the outward normal cone at y. It is unique, as the symmetric part of M is positive definite.

An iterative solve stops at its `tolerance`, or after ``cap`` iterations. The sets then still return
a member, and `Solution.solved` tells the sampler to count the failure.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.precision import narrowed

MAX_ITERATIONS = 1000
"""The default of the samplers' ``max_iterations``, which the solvers take as ``cap``."""


class Solution(NamedTuple):
    """Points ``(B, d)``, and for each whether its solve met the tolerance, ``(B, 1)``."""

    points: Tensor
    solved: Tensor
    pushes: Tensor | None = None
    """If the solver knows: the depth that each face gained by its own push, ``(B, faces)``."""

    @classmethod
    def exact(cls, points: Tensor) -> Solution:
        """The solution of a method in closed form, which counts as solved for every point."""
        return cls(points, points.new_ones((len(points), 1), dtype=torch.bool))

    @classmethod
    def from_arrays(cls, points: np.ndarray, solved: np.ndarray, like: Tensor) -> Solution:
        """The result of compiled code, in the dtype and on the device of ``like``."""
        flags = torch.from_numpy(solved).to(like.device)
        return cls(narrowed(torch.from_numpy(points), like), flags)


def tolerance(like: Tensor) -> float:
    """The error at which a solve stops, relative to the distance that the point moves."""
    return 1e-10 if like.dtype == torch.float64 else 1e-5
