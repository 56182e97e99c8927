"""How fast the unconstrained dynamics forgets its start."""

from __future__ import annotations

import torch

from torch_srnl.core import checks
from torch_srnl.core.types import Numbers
from torch_srnl.mobility.mobility import Mobility
from torch_srnl.mobility.preconditioner import PreconditionerLike
from torch_srnl.skew import SkewLike


def decay_rate(
    matrix: Numbers, skew: SkewLike = 0.0, preconditioner: PreconditionerLike = None
) -> float:
    """The rate at which the dynamics for ``f(x) = x' matrix x`` converges, with no constraint.

    The mean obeys ``dx/dt = -2 (D + J) matrix x``, so it decays as ``exp(-rate t)`` with the
    rate the smallest real part of an eigenvalue of ``2 (D + J) matrix``. A step covers a time
    of ``lr``. No J is slower than J = 0, but a faster one usually needs a smaller step.

    Args:
        matrix: symmetric and positive definite.
        skew: a constant J, as for `SRNSGLD`.
        preconditioner: D, as for `SRNSGLD`.

    Example:
        >>> matrix = torch.diag(torch.tensor([1.0, 9.0]))
        >>> round(decay_rate(matrix)), round(decay_rate(matrix, skew=2.0))
        (2, 10)
    """
    matrix = checks.positive_definite("matrix", matrix)
    mobility = Mobility(skew, preconditioner)
    if not mobility.skew.constant:
        raise ValueError("decay_rate needs a constant skew")
    mobility.check(len(matrix))
    return float(torch.linalg.eigvals(2 * mobility.matrix(matrix) @ matrix).real.min())
