"""Convex sets, one a file."""

from torch_srnl.constraints.ball import Ball
from torch_srnl.constraints.base import FAR, Capability, Constraint, ConvexSet, LengthScales
from torch_srnl.constraints.box import Box
from torch_srnl.constraints.ellipsoid import Ellipsoid
from torch_srnl.constraints.intersection import Intersection
from torch_srnl.constraints.l1_ball import L1Ball
from torch_srnl.constraints.level_set import LevelSet
from torch_srnl.constraints.named import ConstraintLike
from torch_srnl.constraints.ordered import Ordered
from torch_srnl.constraints.polytope import Polytope
from torch_srnl.constraints.product import Product
from torch_srnl.constraints.projected import as_convex_set
from torch_srnl.constraints.semidefinite import PositiveSemidefinite
from torch_srnl.constraints.shaped import EachColumn, EachRow
from torch_srnl.constraints.simplex import Simplex
from torch_srnl.constraints.spectral import SpectralBall

__all__ = [
    "FAR",
    "Ball",
    "Box",
    "Capability",
    "Constraint",
    "ConstraintLike",
    "ConvexSet",
    "EachColumn",
    "EachRow",
    "Ellipsoid",
    "Intersection",
    "L1Ball",
    "LengthScales",
    "LevelSet",
    "Ordered",
    "Polytope",
    "PositiveSemidefinite",
    "Product",
    "Simplex",
    "SpectralBall",
    "as_convex_set",
]
