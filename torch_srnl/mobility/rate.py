"""How fast the unconstrained dynamics forgets its start."""

from __future__ import annotations

from typing import Any

import torch

from torch_srnl.core import checks
from torch_srnl.mobility.mobility import Mobility


def decay_rate(matrix: Any, skew: Any = 0.0, preconditioner: Any = None) -> float:
    """The rate at which the dynamics for ``f(x) = x' matrix x`` converges, with no constraint.

    The mean obeys ``dx/dt = -2 (D + J) matrix x``, so it decays as ``exp(-rate t)`` with the
    rate the smallest real part of an eigenvalue of ``2 (D + J) matrix``. A step covers a time
    of ``lr``. No J is slower than J = 0, but a faster one usually needs a smaller step.
    """
    matrix = checks.positive_definite("matrix", matrix)
    mobility = Mobility(skew, preconditioner)
    if not mobility.skew.constant:
        raise ValueError("decay_rate needs a constant skew")
    mobility.check(len(matrix))
    return float(torch.linalg.eigvals(2 * mobility.matrix(matrix) @ matrix).real.min())
