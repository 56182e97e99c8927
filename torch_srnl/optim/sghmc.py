"""Stochastic-gradient kinetic Langevin dynamics in a convex set."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_srnl.constraints import Constraint
from torch_srnl.core.memory import overwrite
from torch_srnl.core.tensors import dot
from torch_srnl.dynamics.boundary import Outcome
from torch_srnl.dynamics.kinetic import kinetic_step, require_reflecting
from torch_srnl.optim.block import Block, state_tensor
from torch_srnl.optim.moves import Events, Move
from torch_srnl.optim.options import Group, checked, options_among
from torch_srnl.optim.processes import local
from torch_srnl.optim.sampler import Sampler
from torch_srnl.optim.shards import ShardedBall
from torch_srnl.solvers import MAX_ITERATIONS


class _KineticMove(Move):
    def __init__(self, block: Block, group: Group, index: int) -> None:
        super().__init__(block, group, index)
        require_reflecting(self.dynamics.region)
        if isinstance(self.dynamics.region, ShardedBall):
            raise ValueError("ReflectedSGHMC takes no Ball over sharded parameters; use SRNSGLD")

    def _velocities(self) -> list[Tensor]:
        state = self.block.state
        return [local(state_tensor(state[p], "velocity", p, None)) for p in self.block.params]

    def _advance(self, x: Tensor, gradient: Tensor, step: int) -> tuple[Outcome, Tensor]:
        mobility, rates = self.dynamics.mobility, self.rates
        momentum = checked({"momentum": self.group["momentum"]})["momentum"]
        velocity = self.block.join(self._velocities())
        if step == 0:
            velocity = math.sqrt(rates.temperature) * mobility.colour(self.stream.normal(x, -1))
        kick = rates.lr * mobility.apply(rates.force(x, gradient))
        drifts = dot(kick, kick).nan_to_num(math.inf, math.inf)
        kick, noise = kick.where(drifts < math.inf, 0.0), self.stream.normal(x, step)
        outcome, self._velocity = kinetic_step(
            self.dynamics, x, velocity, kick, noise, rates, momentum
        )
        return outcome, drifts

    def _write(self, moving: Tensor | None) -> Events:
        stored, velocity = self._velocities(), self._velocity
        if moving is not None:
            velocity = velocity.where(moving, self.block.join(stored))
        overwrite(stored, self.block.split(velocity))
        del self._velocity
        return super()._write(moving)


class ReflectedSGHMC(Sampler):
    """SGHMC in a convex set: kinetic Langevin dynamics that bounces off the wall.

    Samples the same law as `SRNSGLD`, and takes the same arguments but for ``skew``,
    ``boundary`` and ``backend``. With ``h = sqrt(2 lr)``, a step is::

        v = v - h D grad f(x)
        x, v = fly(x, v, h / 2)                       # straight, with specular reflection
        v = momentum * v + sqrt((1 - momentum^2) T) * xi,    xi ~ N(0, D)
        x, v = fly(x, v, h / 2)

    At ``momentum=0`` it diffuses as fast as `PSGLD` with the same ``lr``.

    Args:
        momentum: the share of the velocity that survives a step, from 0 up to but not 1.
        max_iterations: the cap on bounces in one flight.
    """

    _kind = "ReflectedSGHMC"
    _move = _KineticMove

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        constraint: Constraint | None = None,
        momentum: float = 0.9,
        num_data: float = 1,
        weight_decay: float = 0.0,
        temperature: float = 1.0,
        scope: str = "group",
        preconditioner: Any = None,
        chains: int | None = None,
        seed: int | None = None,
        nonfinite: str = "raise",
        max_iterations: int = MAX_ITERATIONS,
        processes: str = "replicated",
    ) -> None:
        super().__init__(params, options_among(locals()))

    def _create_state(self, param: Tensor) -> None:
        super()._create_state(param)
        state_tensor(self.state[param], "velocity", param, None)
