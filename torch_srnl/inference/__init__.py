"""One call from a log density to a checked posterior, and the run that it shares with others."""

from torch_srnl.inference.pyro import sample_pyro
from torch_srnl.inference.sampling import sample

__all__ = ["sample", "sample_pyro"]
