"""`sample_pyro`, which reads a Pyro model as a log density for `sample`.

`sampling` is the entry, and imports the other modules only once it has found Pyro. `handlers` runs
a model, `inspection` finds its sites and a start, and `supports` gives each site a set or a change
of variables. `joint` is the density, `factors` sums the discrete sites out of it, and `split` parts
it into a prior and a likelihood. `results` turns the draws back into the sites' values.
"""

from torch_srnl.inference.pyro.sampling import sample_pyro

__all__ = ["sample_pyro"]
