"""What a stretch of the warm-up shows."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.kernels import Info
from torch_srnl.tuning.target import Target

_FEWEST_POINTS, _MOST_POINTS, _HESSIANS = 4, 16, 32
"""The chains' positions are kept at so many steps that, if they can, they give this many."""

_TRACED_STEPS, _TRACED_NUMBERS = 500, 1 << 22
"""A trace has up to this many steps, of as many chains as fit in this many numbers."""


class Trace(NamedTuple):
    """Some chains after the burn-in, ``(chain, draw, size)``, at every ``thin``-th step."""

    positions: Tensor
    forces: Tensor
    thin: int


class Walk(NamedTuple):
    """A stretch's results."""

    visited: list[Tensor]
    """A few points after its burn-in, the last one last."""
    centre: Tensor
    """The mean point after the burn-in."""
    mean_force: Tensor
    """Over the same points."""
    trace: Trace | None
    """None for a large target."""
    stiffness: float
    """The step times the mean curvature along the steps."""
    refused: float
    """The share of steps that overshot or diverged."""
    wall_contact: float
    """The share of steps that touched the wall."""
    steepest_fall: float
    """The most energy that any chain still lost a step, on average after the burn-in."""

    @property
    def end(self) -> Tensor:
        return self.visited[-1]


class Record:
    """Gathers a `Walk`, step by step."""

    def __init__(self, target: Target, steps: int, burn_in: int) -> None:
        self._steps = self._steps_left = steps
        self._kept = steps - burn_in
        points = min(max(_HESSIANS // target.chains, _FEWEST_POINTS), _MOST_POINTS)
        self._traced = not target.large
        self._spacing = math.ceil(self._kept / (points if self._traced else _FEWEST_POINTS))
        self._thin = math.ceil(self._kept / _TRACED_STEPS)
        self._chains = max(_TRACED_NUMBERS * self._thin // (self._kept * target.size), 1)
        self._visited: list[Tensor] = []
        self._trace: list[tuple[Tensor, Tensor]] = []
        self._totals: dict[str, Tensor] = {}

    def add(
        self, x: Tensor, force: Tensor, info: Info, refused: Tensor, slope: Tensor | None = None
    ) -> None:
        self._steps_left -= 1
        self._add(refused=refused.float().mean(), touched=info.touched_wall.float().mean())
        if self._steps_left >= self._kept:
            return
        self._add(centre=x.mean(0), force=force.mean(0))
        if slope is not None:
            self._add(slope=slope)
        if self._steps_left % self._spacing == 0:
            self._visited.append(x)
        if self._traced and self._steps_left % self._thin == 0:
            self._trace.append((x[: self._chains], force[: self._chains]))

    def add_secant(self, curvature: Tensor, squared_step: Tensor, counted: Tensor) -> None:
        self._add(
            curvature=curvature.where(counted, 0.0).sum(),
            squared_step=squared_step.where(counted, 0.0).sum(),
        )

    def walk(self) -> Walk:
        totals, kept, trace = self._totals, self._kept, None
        if self._traced:
            positions, forces = (torch.stack(each, 1) for each in zip(*self._trace, strict=True))
            trace = Trace(positions, forces, self._thin)
        squared_steps = float(totals.get("squared_step", 0.0))
        return Walk(
            self._visited,
            totals["centre"] / kept,
            totals["force"] / kept,
            trace,
            stiffness=float(totals["curvature"]) / squared_steps if squared_steps else 0.0,
            refused=float(totals["refused"]) / self._steps,
            wall_contact=float(totals["touched"]) / self._steps,
            steepest_fall=-float(totals["slope"].min()) / kept if "slope" in totals else 0.0,
        )

    def _add(self, **values: Tensor) -> None:
        for name, value in values.items():
            self._totals[name] = self._totals.get(name, 0) + value
