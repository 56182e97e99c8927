"""The prior at the foot of a ladder: that there is one, and its exact draws where it has any."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_srnl.constraints import Box, Ordered
from torch_srnl.inference.forms import Point
from torch_srnl.inference.starts import seeded
from torch_srnl.optim import Binding
from torch_srnl.priors import LogPrior
from torch_srnl.target import REFUSALS, Target
from torch_srnl.target.redraw import Drawn, PriorDraws
from torch_srnl.transforms.product import factors_of


@dataclass(frozen=True, eq=False)
class DrawablePrior:
    """A prior that is a function, and that can make one draw from torch's global generator."""

    log_density: LogPrior
    draw: Callable[[], Point]

    def __call__(self, point: Point) -> Tensor:
        return self.log_density(point)


def require_prior(binding: Binding) -> None:
    """Raise if a tensor surely has no proper prior. The warm-up finds cases that are less plain."""
    if binding.prior is not None and binding.prior.function is not None:
        return
    block, widths = binding.block, binding.block.packing.widths
    is_open = torch.ones(sum(widths), dtype=torch.bool, device="cpu")
    for _, _, member in factors_of(binding.region, len(is_open)) if binding.region else ():
        if member is not None:
            region, own = member.region, member.layout.blocks(is_open)
            own.fill_(isinstance(region, Ordered))
            if isinstance(region, Box):
                own.copy_((region.high - region.low).isinf())
    for name, prior, own in zip(block.names, block.priors, is_open.split(widths), strict=True):
        if prior is None and own.any():
            raise ValueError(
                f"tempering starts from the prior, but {name} has none, and its set is not "
                "bounded. Pass its prior in prior=, with the log likelihood as log_density, or "
                "bound it in constraint= for a uniform one"
            )


def prior_draws(bindings: Sequence[Binding], named: Point, target: Target) -> PriorDraws | None:
    """A function that makes exact draws of the prior, or None if there is nothing to draw.

    Gaussian priors are left out, as trajectories serve them well.
    """
    params = [param for binding in bindings for param in binding.block.params]
    every = torch.arange(target.size, device="cpu")
    columns = {p: every[own] for p, (_, own) in zip(params, target.tensors(), strict=True)}
    makers: dict[Tensor, Callable[[int], Tensor]] = {}
    for binding in bindings:
        if binding.prior is not None and isinstance(binding.prior.function, DrawablePrior):
            joined = torch.cat([columns[param] for param in named.values()])
            makers = {joined: partial(_of_function, binding.prior.function, named)}
        for position, law in binding.prior.others.items() if binding.prior else ():
            param = binding.block.params[position]
            makers[columns[param]] = partial(_of_distribution, law, param.shape[1:])
    makers = {own: make for own, make in makers.items() if _works(make)}

    def draws(count: int, seed: int) -> list[Drawn]:
        with seeded(seed):
            return [Drawn(own, make(count)) for own, make in makers.items()]

    return draws if makers else None


def _of_distribution(law: Distribution, shape: torch.Size, count: int) -> Tensor:
    batch = shape[: len(shape) - len(law.event_shape)]
    law = law if law.batch_shape == batch else law.expand(batch)
    return law.sample((count,)).reshape(count, -1)


def _of_function(prior: DrawablePrior, named: Point, count: int) -> Tensor:
    """Draws of a prior that is a function. One that is refused is NaN, which no set takes."""
    rows = torch.cat(
        [each.new_full((count, each[0].numel()), torch.nan) for each in named.values()], 1
    )
    for row in rows:
        with suppress(*REFUSALS):
            point = prior.draw()
            row.copy_(torch.cat([point[name].flatten() for name in named]))
    return rows


def _works(make: Callable[[int], Tensor]) -> bool:
    """Whether it can draw. An improper or custom distribution may lack ``sample`` or ``expand``."""
    try:
        with seeded(0):
            make(1)
    except NotImplementedError:
        return False
    return True
