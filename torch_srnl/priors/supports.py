"""Where a distribution's density is positive."""

from __future__ import annotations

from typing import Any

from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
)

from torch_srnl.constraints.from_torch import TorchConstraint, bounds_of, kind_of
from torch_srnl.constraints.product import FactorSet
from torch_srnl.constraints.support import tensor_set
from torch_srnl.core.messages import naming


def support_of(distribution: Distribution) -> FactorSet:
    """The support as a closed convex set, or None for the whole space. Any other is refused."""
    with naming(f"the support of {type(distribution).__name__}"):
        return tensor_set(_support(distribution))


def _support(distribution: Any) -> TorchConstraint:
    if isinstance(distribution, Independent):
        return _support(distribution.base_dist)
    if isinstance(distribution, MixtureSameFamily):
        shared = _support(distribution.component_distribution)
        if kind_of(shared) == "interval" and any(end.ndim for end in bounds_of(shared)):
            raise ValueError("its components have different supports, so its density jumps")
        return shared
    if type(distribution).support is TransformedDistribution.support:
        return _image(distribution)
    try:
        support = distribution.support
    except NotImplementedError:
        support = None
    if support is None:
        raise ValueError("it is not stated; give the class a `support`, such as constraints.real")
    return support


def _image(distribution: Any) -> TorchConstraint:
    """Torch states only the last transform's codomain, which may be wider than the support."""
    support = _support(distribution.base_dist)
    for transform in distribution.transforms:
        is_monotone = transform.bijective and not transform.domain.event_dim
        if tensor_set(support) is None:
            support = transform.codomain
        elif kind_of(support) == "interval" and is_monotone:
            first, second = (transform(end) for end in bounds_of(support))
            if first.isnan().any() or second.isnan().any():
                raise ValueError(f"{transform} is not defined on all of {support}")
            support = constraints.interval(first.minimum(second), first.maximum(second))
        else:
            raise ValueError(
                f"the image of {support} under {transform} is not known; write the prior as a "
                "function, and declare its set"
            )
    return support
