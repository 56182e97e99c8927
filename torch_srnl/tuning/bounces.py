"""Whether an exact kernel mixes better by bouncing off its walls, or in softplus variables.

A leapfrog step of h sds that bounces off a wall, against a force of g per sd, changes the energy by
about ``h g``. A smooth step changes it by about ``h^2`` in each coordinate. The errors add up over
the coordinates, so the step must shrink as the square root of the number of pressed walls, but
only as the fourth root of the number of smooth coordinates. A wall that meets no force costs
nothing, however often it is hit.

So after each window, a truncated normal law is fitted to each coordinate of a Box or a Simplex, and
the costs of their walls are added up. If the sum is above `_FEW_WALLS` and above the square root of
the dimension, those sets get a change of variables. Each coordinate has a softplus of its own,
which is a logarithm within about one sd of the wall and linear beyond. A coordinate that reaches
both of its walls gets log odds. An ordered vector keeps its bounces.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import Box, Simplex
from torch_srnl.core.tensors import positive
from torch_srnl.target import Part
from torch_srnl.transforms import LOGARITHM
from torch_srnl.tuning.survey import Survey

_FEW_WALLS = 3.0
"""Walls whose total cost is less are kept, in any dimension. An exponential law's wall costs 1."""

_OUT_OF_REACH = 12.0
"""A coordinate gets log odds if its far wall is within so many widths. A softplus would give it a
heavy tail toward that wall."""


def softplus_scales_for_pressed_walls(survey: Survey) -> Tensor | None:
    """For each column of the target, a softplus scale or zero; None if bouncing mixes better.

    Once the change pays, every wall that can go goes. A coordinate far from its wall gets a scale
    that leaves it linear, so it keeps its correlations, and no flight has to look for a wall.
    """
    # The survey's own gradients are tamed, which would hide the strongest forces at a wall.
    positions, gradients = (each.flatten(0, 2) for each in survey.window.draws()[:2])
    found = [_judge(p, positions[:, p.columns], gradients[:, p.columns]) for p in survey.parts]
    costs, softplus_scales = (torch.cat(each) for each in zip(*found, strict=True))
    return softplus_scales if costs.sum() > max(math.sqrt(len(costs)), _FEW_WALLS) else None


def _judge(part: Part, u: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """For each column that still has a wall, that wall's cost and a suitable softplus scale."""
    none = torch.zeros_like(u[0])
    variables = part.with_softplus_scales(torch.full_like(none, LOGARITHM)).variables
    if variables is None:
        return none, none
    # The gaps of an ordered vector are far more strongly correlated than its elements.
    is_open = (variables.in_sets(Box, Simplex) & (part.softplus_scales == 0)).repeat(part.rows)
    if not is_open.any():
        return none, none
    x = part.to_parameters(u.reshape(-1, part.size))
    logs = variables.inverse(x)
    forces = variables.pull_back(logs, x, gradients.reshape(x.shape), 0.0).view(u.shape)
    two_sided, logs = variables.two_sided.repeat(part.rows), logs.view(u.shape)
    side = torch.where(two_sided & (logs.mean(0) > 0), -1.0, 1.0)

    # The softplus is of a distance or a share, or between two walls of the odds from the nearer.
    values = positive((side * logs).exp())
    shares_left = 1 / (1 + two_sided * values)
    depths = values * shares_left
    slopes = (side * forces / (depths * shares_left)).nan_to_num(0.0, 0.0, 0.0)
    marginal, room = _TruncatedNormal.fit(depths, slopes), shares_left.mean(0)
    signs = torch.where(variables.in_sets(Simplex).repeat(part.rows), -1.0, side)
    softplus_scales = signs * marginal.width / room.square()
    softplus_scales = softplus_scales.masked_fill(
        two_sided & (room < _OUT_OF_REACH * marginal.width), LOGARITHM
    )
    return marginal.bounce_cost().where(is_open, 0.0), softplus_scales.where(is_open, 0.0)


class _TruncatedNormal(NamedTuple):
    """For each depth, a law with the slope and the curvature that some draws have met.

    Those show long before the chains have spread out.
    """

    pressure: Tensor
    """The mean force toward the wall, at the wall."""

    scatter: Tensor
    """The variance of that force, which the other coordinates cause."""

    curvature: Tensor
    width: Tensor
    """The law's approximate sd."""

    @classmethod
    def fit(cls, depths: Tensor, slopes: Tensor) -> _TruncatedNormal:
        sds, mean = positive(depths.std(0)), depths.mean(0)
        curvature = (slopes.std(0) / sds).clamp_min(torch.finfo(torch.float32).tiny)
        pressure = slopes.mean(0) - curvature * mean
        explained = (slopes * (depths - mean) / sds).mean(0).square()
        width = (1 / (pressure.clamp_min(0) + curvature.sqrt())).maximum(sds)
        return cls(pressure, slopes.var(0, correction=0) - explained, curvature, width)

    def bounce_cost(self) -> Tensor:
        """The density at the wall times the mean square of the force there, in widths."""
        cut = self.pressure / (2 * self.curvature).sqrt()
        density = (2 / math.pi * self.curvature).sqrt() / torch.special.erfcx(cut)
        cost = density * (self.pressure.square() + self.scatter) * self.width**3
        return cost.nan_to_num(0.0).clamp(0, 1)
