"""The samplers as torch optimizers, and the wrappers that go between them and a model.

Start reading at `sampler`, which has torch's optimizer contract. `sgld`, `sghmc` and `hmc` are the
public samplers. `grouping` divides a group's parameters into blocks of vectors (`block`), and a
`binding` joins each block to a kernel, a back end and a stream of noise. `adapter` presents the
blocks and a closure as a `Target`. `monitor` counts the steps' events and warns, and `checkpoint`
has the stored format. Other packages reach a sampler through `access`.

There are two ways to run a warm-up: `tune` calls a closure, and with ``lr="auto"`` the training
loop brings one gradient at each ``step()``. These modules connect both to the `tuning` package:

- `tuner` is `tune`, with its arguments, its limits and its closure.
- `automatic` chooses the warm-up for ``lr="auto"``, bounds it and saves it.
- `adoption` writes either one's settings into the groups, and makes the report.
- `replay` feeds the parameters' gradients to `tuning.driven`, for a statistical model. It resumes
  that warm-up by replaying the saved gradients.
- `network` runs the plan of `tuning.average` on the sampler's own steps, in place.
- `network_tuner` does so from a closure, for `tune`.
- `thermostat` redraws the parts of a kinetic chain's velocity that its steps heat.
"""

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
