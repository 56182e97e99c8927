"""One step of skew-reflected Langevin dynamics on a batch of vectors ``(B, d)``."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import as_convex_set
from torch_srnl.core import checks
from torch_srnl.core.tensors import dot, working_dtype
from torch_srnl.dynamics.boundary import BOUNDARY_RULES, Draws, Outcome, Path, implicit
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import MAX_ITERATIONS


class Rates(NamedTuple):
    """The numbers that a scheduler may change between steps."""

    lr: float
    num_data: float = 1.0
    weight_decay: float = 0.0
    temperature: float = 1.0

    def force(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient of ``f = num_data * loss + weight_decay * |x|^2 / 2``."""
        force = gradient if self.num_data == 1 else self.num_data * gradient
        return force.add(x, alpha=self.weight_decay) if self.weight_decay else force


class Dynamics:
    """What stays fixed between steps, for vectors such as ``like``: the set, M and the rule."""

    def __init__(
        self,
        like: Tensor,
        constraint: Any = None,
        skew: Any = None,
        preconditioner: Any = None,
        boundary: str = "auto",
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        size = like.shape[-1]
        self.region = None if constraint is None else as_convex_set(constraint)
        self.boundary = checks.choice("boundary", boundary, ("auto", *BOUNDARY_RULES))
        self.cap = max_iterations
        self.scales, plane = (math.inf, math.inf), None
        if self.region is not None:
            self.region.check(size)
            self.region.room(like)  # a set that has to search for its interior may find none
            self.scales, plane = self.region.scales(size), self.region.plane(size)
            if boundary == "auto":
                self.boundary = "bridge" if self.region.bridged else "mirror"
            elif boundary == "bridge" and not self.region.bridged:
                raise ValueError(
                    f"boundary='bridge' needs faces or a level function, but {constraint} offers "
                    "only a projection; use boundary='mirror', or declare it as a LevelSet"
                )
        self.mobility = Mobility(skew, preconditioner, plane)
        self.mobility.check(size)

    def propose(
        self, x: Tensor, gradient: Tensor, noise: Tensor, rates: Rates
    ) -> tuple[Tensor, Tensor]:
        """``z = x - lr M grad f + sqrt(2 lr T) noise``, and the squared lengths of the drift."""
        lr, temperature = rates.lr, rates.temperature
        velocity = self.mobility.at(x).apply(rates.force(x, gradient))
        z = x.add(velocity, alpha=-lr)
        if temperature:
            z.add_(self.mobility.colour(noise), alpha=math.sqrt(2 * lr * temperature))
            divergence = self.mobility.divergence(x)
            if divergence is not None:
                z.add_(divergence, alpha=lr * temperature)
        return z, lr**2 * dot(velocity, velocity)

    def confine(self, x: Tensor, z: Tensor, rates: Rates, draws: Draws) -> Outcome:
        """Bring the proposals back into the set along ``M nu``."""
        if self.region is None:
            return Outcome.untouched(z)
        if self.mobility.plane is not None:
            z = self.mobility.plane.project(z)  # or rounding would add up over the steps
        path = Path(x, z, rates.lr * rates.temperature, draws)
        return BOUNDARY_RULES[self.boundary](path, self.region, self.mobility, self.cap)


@torch.no_grad()
def langevin_step(
    x: Tensor,
    gradient: Tensor,
    lr: float,
    *,
    constraint: Any = None,
    skew: Any = 1.0,
    temperature: float = 1.0,
    boundary: str = "auto",
    preconditioner: Any = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """The samplers' step as a function: new points for points ``(..., d)`` and gradients of f."""
    if gradient.shape != x.shape or x.dtype not in (torch.float32, torch.float64) or not x.ndim:
        raise ValueError(
            "x and gradient must be float32 or float64 tensors of one shape (..., d), got "
            f"{x.dtype} {tuple(x.shape)} and {tuple(gradient.shape)}"
        )
    temperature = checks.number("temperature", temperature, at_least=0)
    rates = Rates(checks.number("lr", lr, at_least=0), temperature=temperature)
    batch = x.reshape(-1, x.shape[-1])
    dynamics = Dynamics(batch, constraint, skew, preconditioner, boundary)

    def draws(width: int, part: int) -> Tensor:
        return batch.new_empty(len(batch), width).exponential_(generator=generator)

    noise = torch.empty_like(batch).normal_(generator=generator)
    z, _ = dynamics.propose(batch, gradient.reshape(batch.shape), noise, rates)
    return dynamics.confine(batch, z, rates, draws).points.reshape(x.shape)


def skew_project(z: Tensor, constraint: Any, skew: Any = 1.0, preconditioner: Any = None) -> Tensor:
    """The y in the set with ``y - z`` in ``D + J`` times the inward normal cone at y."""
    if not isinstance(z, Tensor) or not z.is_floating_point() or not z.ndim:
        raise TypeError("skew_project takes a floating-point tensor shaped (..., d)")
    batch = z.detach().reshape(-1, z.shape[-1]).to(working_dtype(z.dtype))
    dynamics = Dynamics(batch, constraint, skew, preconditioner)
    region, mobility = as_convex_set(constraint), dynamics.mobility
    batch = batch if mobility.plane is None else mobility.plane.project(batch)
    return implicit(batch, region, mobility, dynamics.cap).points.reshape(z.shape).to(z.dtype)
