"""Priors on named tensors."""

from torch_srnl.priors.named import PriorLike, checked_prior

__all__ = ["PriorLike", "checked_prior"]
