"""The samplers as torch optimizers, and the wrappers that go between them and a model."""

from torch_srnl.optim.chains import Chains
from torch_srnl.optim.control_variate import ControlVariate
from torch_srnl.optim.sampler import Sampler, as_sampler, steps_taken
from torch_srnl.optim.sghmc import ReflectedSGHMC
from torch_srnl.optim.sgld import PSGLD, SRNSGLD

__all__ = [
    "PSGLD",
    "SRNSGLD",
    "Chains",
    "ControlVariate",
    "ReflectedSGHMC",
    "Sampler",
    "as_sampler",
    "steps_taken",
]
