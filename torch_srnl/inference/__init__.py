"""One call from a log density to a checked posterior, and the run that it shares with others.

`sampling` drives an ordinary sampler and its collector. `starts` checks and disperses the start,
and chooses the number of chains. `forms` has the ways to evaluate the user's function for all the
chains, and `density` falls back from the quickest to the next. `run` steps until a `Goal` is met.
The estimators, and so the command line, draw through it with a goal of their own. `resume` keeps
the checkpoint, `ranks` pools the processes' chains, and `pyro` reads a Pyro model.

With ``tempering=True`` the sampler is `optim.tempered.TemperedHMC`, whose parameters hold only the
top of each ladder. Its kernel, in `kernels.tempering`, wraps the exact one. `tuning.tempering` is
its warm-up, and `tuning.tally` adds up the evidence. Here `tempering` connects those to `sample`,
and `priors` makes the prior's exact draws.
"""

from torch_srnl.inference.pyro import sample_pyro
from torch_srnl.inference.sampling import sample

__all__ = ["sample", "sample_pyro"]
