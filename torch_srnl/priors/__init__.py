"""Priors on named tensors: what a user may give, and their log densities."""

from torch_srnl.priors.distributions import CenteredNormal, Law
from torch_srnl.priors.hierarchical import log_prior_of_chains
from torch_srnl.priors.named import LogPrior, PriorLike, PriorsByName, checked_prior
from torch_srnl.priors.tensors import Gaussian, Gaussians, TensorPrior

__all__ = [
    "CenteredNormal",
    "Gaussian",
    "Gaussians",
    "Law",
    "LogPrior",
    "PriorLike",
    "PriorsByName",
    "TensorPrior",
    "checked_prior",
    "log_prior_of_chains",
]
