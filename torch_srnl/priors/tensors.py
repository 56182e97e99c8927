"""A distribution as the prior of one tensor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, HalfNormal, Independent, MultivariateNormal, Normal

from torch_srnl.core.precision import host_float64, narrowed, without_autocast
from torch_srnl.core.tensors import broadcasts_to
from torch_srnl.priors.distributions import CenteredNormal, Law, StoredDistribution
from torch_srnl.priors.supports import support_of


class Gaussian(NamedTuple):
    """Independent Gaussians. Each field is a number, or broadcasts to the tensor."""

    mean: Tensor | float
    precision: Tensor | float

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density of each element, in float64 on the CPU."""
        mean, precision = (_on_host(each) for each in self)
        squares = precision * (host_float64(x) - mean).square()
        return ((precision / math.tau).log() - squares) / 2


class TensorPrior:
    """A law that has been checked against a tensor's shape, which leaves out the chains' axis.

    Attributes:
        support: the set in which its density is positive, or None for the whole space.
    """

    def __init__(self, law: Law, shape: torch.Size) -> None:
        self.law, self._shape, self.support = law, shape, None
        if isinstance(law, CenteredNormal):
            return
        distribution = self._distribution
        batch, event = distribution.batch_shape, distribution.event_shape
        if not broadcasts_to(batch + event, shape) or shape[len(shape) - len(event) :] != event:
            raise ValueError(
                f"its prior, a {type(distribution).__name__} with batch shape {tuple(batch)} and "
                f"event shape {tuple(event)}, does not fit its shape {tuple(shape)}"
            )
        self.support = support_of(distribution)

    @cached_property
    def _distribution(self) -> Any:
        return self._built(lambda tensor: tensor)

    def precision(self) -> Tensor | float:
        """The diagonal of a Gaussian's precision matrix, on the CPU; zero for any other law."""
        if isinstance(self.law, CenteredNormal):
            return self.law.sd**-2
        law = _without_independent(self._distribution)
        if type(law) in (Normal, HalfNormal):
            return _number_if_uniform(host_float64(law.scale) ** -2)
        if type(law) is MultivariateNormal:
            return _number_if_uniform(host_float64(law.precision_matrix.diagonal(0, -2, -1)))
        return 0.0

    def on(self, like: Tensor, rows: slice | None = None) -> Gaussian | Distribution:
        """The distribution of the tensor or of a shard's rows, in the dtype and device of
        ``like``."""
        whole = _without_independent(self._distribution)
        extent = whole.batch_shape + whole.event_shape
        is_cut = rows is not None and len(extent) == len(self._shape) and extent[0] > 1
        can_cut = isinstance(self.law, StoredDistribution) and not self.law.has_mixture
        if is_cut and (whole.event_shape or not can_cut):
            raise ValueError(
                f"it is sharded by rows, and its prior, a {type(whole).__name__}, cannot be: take "
                "one that is the same for all rows, or an elementwise one of torch's own"
            )

        def convert(tensor: Tensor) -> Tensor:
            has_rows = is_cut and tensor.ndim == len(extent) and len(tensor) > 1
            return narrowed(tensor[rows] if has_rows else tensor, like)

        if type(whole) is not Normal:
            with without_autocast(like.device):  # some constructors multiply matrices
                return self._built(convert)
        fields = _number_if_uniform(whole.loc), self.precision()
        return Gaussian(*(convert(each) if isinstance(each, Tensor) else each for each in fields))

    def _built(self, convert: Callable[[Tensor], Tensor]) -> Any:
        return self.law.build(convert) if isinstance(self.law, StoredDistribution) else self.law


class Gaussians:
    """The Gaussian priors of several tensors on one device, whose gradients need no autograd."""

    def __init__(self, priors: Sequence[Gaussian], like: Tensor) -> None:
        self._means = _alike([prior.mean for prior in priors], like)
        self._precisions = _alike([prior.precision for prior in priors], like)
        self._scale, self._scaled = 1.0, self._precisions

    def added_to(self, gradients: list[Tensor], values: list[Tensor], scale: float) -> list[Tensor]:
        """New tensors: the gradients, plus ``scale`` times those of minus the log density."""
        if scale != self._scale:
            self._scale, self._scaled = scale, [scale * each for each in self._precisions]
        pulls = list(torch._foreach_sub(values, self._means))
        torch._foreach_mul_(pulls, self._scaled)
        torch._foreach_add_(pulls, gradients)
        return pulls


def _alike(values: Sequence[Tensor | float], like: Tensor) -> list[Any]:
    """The values as all numbers or as all tensors, as one foreach operation needs."""
    if not any(isinstance(each, Tensor) for each in values):
        return list(values)
    return [each if isinstance(each, Tensor) else like.new_full((), each) for each in values]


def _without_independent(distribution: Any) -> Any:
    while type(distribution) is Independent:
        distribution = distribution.base_dist
    return distribution


def _number_if_uniform(values: Tensor) -> Tensor | float:
    first = values.flatten()[0]
    return float(first) if (values == first).all() else values


def _on_host(value: Tensor | float) -> Tensor:
    if isinstance(value, Tensor):
        return host_float64(value)
    return torch.tensor(value, dtype=torch.float64, device="cpu")
