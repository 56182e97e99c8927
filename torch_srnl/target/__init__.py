"""A density that exists without an optimizer. Start reading at `density.py`.

A `Target` lays named tensors side by side in one vector for each chain. It holds their sets, their
changes of variables, a likelihood and a prior. Calling it at a position gives an `Evaluation`: the
gradient, the loss and, for a Metropolis test, the energy with its Jacobian.

`target_of` makes one from plain functions, and ``optim/adapter.py`` makes one from a sampler and
its closure. `checks.py` tests a start and a gradient.

A sampler's ``prior=`` reaches no kernel or back end by itself. ``optim/prior_terms.py`` adds its
gradient to the loss's before a step, and gives a target the same prior as a `Term`.

Throughout, x stands for the parameters and u for the variables that a kernel steps in. They are the
same unless there is a change of variables.
"""

from torch_srnl.target.density import REFUSALS, Evaluation, Target, Term, TermFunction
from torch_srnl.target.energy import Weights
from torch_srnl.target.functions import target_of
from torch_srnl.target.layout import Part, Segment, by_vector, join

__all__ = [
    "REFUSALS",
    "Evaluation",
    "Part",
    "Segment",
    "Target",
    "Term",
    "TermFunction",
    "Weights",
    "by_vector",
    "join",
    "target_of",
]
