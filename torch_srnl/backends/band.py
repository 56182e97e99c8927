"""What the accelerators' back ends need to know of a tridiagonal M."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.constraints import Ball, Box
from torch_srnl.kernels import Kernel, Kinetic, Overdamped
from torch_srnl.mobility import Mobility
from torch_srnl.skew.band import TridiagonalSkew

_STRONGEST_COUPLING = 40.0
"""The largest `coupling` that these back ends take in a set. Relaxation needs about six sweeps for
each unit of it, so exact solves are faster beyond that."""


def is_banded(kernel: Kernel, size: int) -> bool:
    """Whether the Triton and the banded back end can take this kernel.

    It must be `Overdamped` or `Kinetic` itself, with a tridiagonal M and no fixed coordinates. Any
    set must be a Ball or a Box, and then it needs the bridge rule and a skew that is not too
    strong.
    """
    if type(kernel) not in (Overdamped, Kinetic):
        return False
    assert isinstance(kernel, Overdamped | Kinetic)
    region, mobility = kernel.geometry.region, kernel.geometry.mobility
    if not mobility.banded or mobility.plane is not None:
        return False
    if region is None:
        return True
    by_the_bridge = getattr(kernel, "boundary", "bridge") == "bridge"
    weak = coupling(mobility, size) <= _STRONGEST_COUPLING
    return type(region) in (Ball, Box) and by_the_bridge and weak


def links(mobility: Mobility, like: Tensor) -> Tensor:
    """The ``d - 1`` entries above M's diagonal."""
    assert isinstance(mobility.skew, TridiagonalSkew)
    return mobility.skew.links(like)


def coupling(mobility: Mobility, size: int) -> float:
    """A bound on the spectral radius of ``D^-1 J``, whose eigenvalues are imaginary."""

    def compute() -> float:
        preconditioner = mobility.preconditioner
        if mobility.symmetric or size == 1 or preconditioner.low == preconditioner.high:
            return mobility.skew.bound / preconditioner.low
        like = torch.zeros((), device="cpu").expand(size)
        root = preconditioner.terms(like)[0].sqrt()
        scaled = pad(links(mobility, like).abs() / (root[1:] * root[:-1]), (1, 1))
        return float((scaled[1:] + scaled[:-1]).max())

    return mobility.cached("coupling", compute)


def relaxation(radius: float) -> float:
    """The best under-relaxation for an imaginary spectrum of this radius (Young, 1971).

    A red-black sweep with it shrinks the error by one less this factor.
    """
    return 2 / (1 + math.hypot(1, radius))
