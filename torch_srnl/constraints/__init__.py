"""Convex sets, one a file."""

from torch_srnl.constraints.ball import Ball
from torch_srnl.constraints.base import Constraint, ConvexSet
from torch_srnl.constraints.box import Box
from torch_srnl.constraints.ellipsoid import Ellipsoid
from torch_srnl.constraints.intersection import Intersection
from torch_srnl.constraints.l1_ball import L1Ball
from torch_srnl.constraints.level_set import LevelSet
from torch_srnl.constraints.ordered import Ordered
from torch_srnl.constraints.polytope import Polytope
from torch_srnl.constraints.projected import as_convex_set
from torch_srnl.constraints.simplex import Simplex

__all__ = [
    "Ball",
    "Box",
    "Constraint",
    "ConvexSet",
    "Ellipsoid",
    "Intersection",
    "L1Ball",
    "LevelSet",
    "Ordered",
    "Polytope",
    "Simplex",
    "as_convex_set",
]
