"""A posterior, and a sampler for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

Values = dict[str, Tensor]


class Moments(NamedTuple):
    mean: Tensor
    sd: Tensor


def joined(values: Values) -> Tensor:
    """Draws ``(chain, draw, ...)`` of all the parameters, as ``(chain, draw, element)``."""
    return torch.cat([each.unsqueeze(-1).flatten(2) for each in values.values()], -1).double()


@dataclass
class Posterior:
    """``loss`` takes the parameters by name, with a first axis of chains, and gives each chain's.

    Attributes:
        start: a plain guess, which all the chains share.
        reference: the moments of ``compared``, which by default is every element.
    """

    loss: Callable[..., Tensor]
    start: dict[str, Any]
    sets: dict[str, Any]
    reference: Callable[[], Moments]
    compared: Callable[[Values], Tensor] = field(default=joined)

    def sampler(
        self, kind: type, chains: int, seed: int
    ) -> tuple[Any, Values, Callable[[], Tensor]]:
        """A sampler with no setting but its sets, its parameters, and its closure."""
        torch.manual_seed(seed)
        starts = {name: torch.tensor(value).float() for name, value in self.start.items()}
        params = {k: v.expand(chains, *v.shape).clone().requires_grad_() for k, v in starts.items()}
        sampler = kind(list(params.items()), 1e-3, constraint=self.sets, chains=chains)

        def closure() -> Tensor:
            sampler.zero_grad()
            losses = self.loss(**params)
            losses.sum().backward()
            return losses

        return sampler, params, closure
