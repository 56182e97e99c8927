"""The matrix M = D + J that turns forces into motion, and the plane that it acts in."""

from torch_srnl.mobility.mobility import Mobility
from torch_srnl.mobility.plane import Plane
from torch_srnl.mobility.preconditioner import (
    LowRankPreconditioner,
    Preconditioner,
    as_preconditioner,
)
from torch_srnl.mobility.rate import decay_rate

__all__ = [
    "LowRankPreconditioner",
    "Mobility",
    "Plane",
    "Preconditioner",
    "as_preconditioner",
    "decay_rate",
]
