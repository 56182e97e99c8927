"""The matrix M = D + J that turns forces into motion, and the plane that it acts in."""

from torch_srnl.mobility.covariance import Covariance
from torch_srnl.mobility.layout import Gathered, Layout
from torch_srnl.mobility.mobility import Mobility
from torch_srnl.mobility.plane import Plane, ProductPlane
from torch_srnl.mobility.preconditioner import (
    DiagonalPreconditioner,
    LowRankPreconditioner,
    Preconditioner,
    PreconditionerLike,
    as_preconditioner,
)
from torch_srnl.mobility.rate import decay_rate
from torch_srnl.mobility.symmetric import SymmetricPlane

__all__ = [
    "Covariance",
    "DiagonalPreconditioner",
    "Gathered",
    "Layout",
    "LowRankPreconditioner",
    "Mobility",
    "Plane",
    "Preconditioner",
    "PreconditionerLike",
    "ProductPlane",
    "SymmetricPlane",
    "as_preconditioner",
    "decay_rate",
]
