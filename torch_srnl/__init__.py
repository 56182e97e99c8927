"""Constrained posterior sampling in PyTorch by skew-reflected non-reversible Langevin dynamics."""

from torch_srnl.constraints import (
    Ball,
    Box,
    Constraint,
    Ellipsoid,
    Intersection,
    L1Ball,
    LevelSet,
    Ordered,
    Polytope,
    Simplex,
)
from torch_srnl.core.checks import SamplerWarning
from torch_srnl.dynamics.step import langevin_step, skew_project
from torch_srnl.mobility import LowRankPreconditioner, decay_rate
from torch_srnl.optim import PSGLD, SRNSGLD, ReflectedSGHMC
from torch_srnl.skew import BandSkew, BlockSkew, CrossSkew, DenseSkew, FieldSkew, LowRankSkew
