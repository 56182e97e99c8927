"""The samplers as torch optimizers, and the wrappers that go between them and a model."""

from torch_srnl.optim.access import (
    as_sampler,
    bindings_of,
    is_exact,
    kind_of,
    last_loss,
    last_statistics,
    log_prior,
    mark_tuned,
    possible_bindings,
    sampled_parameters,
    seed_was_given,
    warm_up_end,
)
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.chains import Chains
from torch_srnl.optim.control_variate import ControlVariate
from torch_srnl.optim.cyclical import CyclicalSchedule
from torch_srnl.optim.hmc import ReflectedHMC
from torch_srnl.optim.sampler import STATISTICS, Sampler, steps_taken
from torch_srnl.optim.sghmc import ReflectedSGHMC
from torch_srnl.optim.sgld import PSGLD, SRNSGLD
from torch_srnl.optim.tuner import tune, tune_before_drawing, tune_briefly

SAMPLERS = {kind.__name__: kind for kind in (ReflectedHMC, ReflectedSGHMC, SRNSGLD, PSGLD)}

__all__ = [
    "PSGLD",
    "SAMPLERS",
    "SRNSGLD",
    "STATISTICS",
    "Binding",
    "Chains",
    "ControlVariate",
    "CyclicalSchedule",
    "ReflectedHMC",
    "ReflectedSGHMC",
    "Sampler",
    "as_sampler",
    "bindings_of",
    "is_exact",
    "kind_of",
    "last_loss",
    "last_statistics",
    "log_prior",
    "mark_tuned",
    "possible_bindings",
    "sampled_parameters",
    "seed_was_given",
    "steps_taken",
    "tune",
    "tune_before_drawing",
    "tune_briefly",
    "warm_up_end",
]
