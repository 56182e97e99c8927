"""Forms that vmap can run, of two common distributions that write into tensors in place."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pyro.distributions import Multinomial, OrderedLogistic
from torch import Tensor
from torch.nn.functional import pad


def _initialise_ordered_logistic(
    self: Any, predictor: Tensor, cutpoints: Tensor, validate_args: bool | None = None
) -> None:
    below = torch.sigmoid(cutpoints - predictor.unsqueeze(-1))
    self.predictor = predictor.expand(below.shape[:-1])
    self.cutpoints = cutpoints.expand(below.shape)
    chances = pad(below, (0, 1), value=1.0) - pad(below, (1, 0))
    super(OrderedLogistic, self).__init__(chances, validate_args=validate_args)


def _multinomial_log_prob(self: Any, value: Tensor) -> Tensor:
    if self._validate_args:
        self._validate_sample(value)
    orders = torch.lgamma(value.sum(-1) + 1) - torch.lgamma(value + 1).sum(-1)
    return orders + (self.logits.where(value != 0, 0.0) * value).sum(-1)


_REPLACEMENTS = (
    (OrderedLogistic, "__init__", _initialise_ordered_logistic),
    (Multinomial, "log_prob", _multinomial_log_prob),
)


@contextmanager
def vectorisable_distributions() -> Iterator[None]:
    """Within this, Pyro's classes have these methods, which give the same values as their own."""
    originals = [(kind, name, vars(kind).get(name)) for kind, name, _ in _REPLACEMENTS]
    try:
        for kind, name, method in _REPLACEMENTS:
            setattr(kind, name, method)
        yield
    finally:
        for kind, name, original in originals:
            if original is not None:
                setattr(kind, name, original)
            elif name in vars(kind):
                delattr(kind, name)
