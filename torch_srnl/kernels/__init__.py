"""The samplers' steps as functions of tensors. Start reading at `base.py`, then `overdamped.py`."""

from torch_srnl.kernels.base import Gradient, Info, Kernel, State
from torch_srnl.kernels.extrapolated import Extrapolated
from torch_srnl.kernels.geometry import Geometry
from torch_srnl.kernels.kinetic import Kinetic
from torch_srnl.kernels.langevin import Dynamics, Langevin, Rates
from torch_srnl.kernels.overdamped import Overdamped
from torch_srnl.kernels.transformed import transformed

__all__ = [
    "Dynamics",
    "Extrapolated",
    "Geometry",
    "Gradient",
    "Info",
    "Kernel",
    "Kinetic",
    "Langevin",
    "Overdamped",
    "Rates",
    "State",
    "transformed",
]
