"""`sample_pyro`, which reads a Pyro model as a log density for `sample`.

`sampling` is the entry, and the only module here that can be imported without Pyro. `handlers`
runs a model, `survey` finds its sites and a start, `supports` gives each site a set or a change of
variables, `joint` is the density, and `factors` sums the discrete sites out of it.
"""

from torch_srnl.inference.pyro.sampling import sample_pyro

__all__ = ["sample_pyro"]
