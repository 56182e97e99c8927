"""The samplers as torch optimizers."""

from torch_srnl.optim.sampler import Sampler
from torch_srnl.optim.sghmc import ReflectedSGHMC
from torch_srnl.optim.sgld import PSGLD, SRNSGLD

__all__ = ["PSGLD", "SRNSGLD", "ReflectedSGHMC", "Sampler"]
