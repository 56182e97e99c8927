"""A point of a polyhedron that is far from all of its faces, long sides as well as short."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.core.tensors import identity
from torch_srnl.solvers.propagation import Frame, centred

_NEWTON_STEPS = 40
"""The most steps toward the centre. In an unbounded set they would never end, and each at most
doubles a depth, or little more."""

_CONVERGED = 0.1
"""The search ends when the relative changes of the depths have a norm below this."""

_TO_THE_WALL = 0.5
"""The largest share of a depth that one step may take away."""

_UNSPANNED = 1e-13
"""A singular value of the normals below this share of the largest is rounding. No face holds its
direction, so rounding alone would carry the centre far along it, and off the set's plane."""

_REACH = 1e3
"""In an unbounded set, the centre stays about this many of its largest depths from the start."""


def analytic_centre(normals: Tensor, depths: Tensor, start: Tensor, basis: Tensor | None) -> Tensor:
    """The point with the largest product of the depths, in float64 on the CPU.

    Args:
        normals: the gradients of the depths, as rows.
        depths: at the start, which is strictly inside.
        basis: orthonormal rows that span the normals, if they are known.
    """
    if basis is None:
        _, singular, basis = torch.linalg.svd(normals, full_matrices=False)
        basis = basis[singular > _UNSPANNED * singular[0]]
    tether = identity(basis.mT) / (_REACH * depths.max())
    return centred(Frame(start, basis, depths, normals @ basis.mT, 0 * tether[0], tether)).origin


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
