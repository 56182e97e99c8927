"""The kernels' steps, as in `Overdamped` and `Kinetic`, on laid-out vectors."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.backends.band import is_banded
from torch_srnl.backends.banded.ball import BallRules
from torch_srnl.backends.banded.box import BoxRules
from torch_srnl.backends.banded.operator import Band
from torch_srnl.backends.banded.rows import RaggedRows, Rows
from torch_srnl.backends.tensor import TensorBackend
from torch_srnl.constraints import Ball, Box
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Info, Kernel, Kinetic, Langevin, Overdamped, State
from torch_srnl.kernels.boundary import event_flags
from torch_srnl.noise import Noise


class BandedBackend(TensorBackend):
    def __init__(self, kernel: Langevin, packing: Packing) -> None:
        super().__init__(packing)
        geometry, like = kernel.geometry, packing.like
        self._rows = RaggedRows(packing) if packing.ragged else Rows(packing)
        self._band = Band(geometry.mobility, self._rows, like)
        self._rules: BallRules | BoxRules | None = None
        if isinstance(geometry.region, Ball):
            self._rules = BallRules(geometry.region, self._band, like, geometry.cap)
        elif isinstance(geometry.region, Box):
            self._rules = BoxRules(geometry.region, self._band, like, geometry.cap)

    @staticmethod
    def supports(kernel: Kernel, packing: Packing) -> bool:
        """The kinetic kernel's own operations are as good, unless the sizes differ."""
        gains = isinstance(kernel, Overdamped) or packing.ragged
        return gains and bool(packing.like.numel()) and is_banded(kernel, packing.like.shape[-1])

    def _step(
        self, kernel: Kernel, state: State, gradient: Tensor, noise: Noise
    ) -> tuple[State, Info]:
        assert isinstance(kernel, Langevin)
        rows, rates, heat, limit = self._rows, kernel.rates, kernel.heat, kernel.taming
        x, pull = rows.lay_out(state.position), rows.lay_out(gradient)
        pull.mul_(rates.lr * rates.num_data)
        if rates.weight_decay:
            pull.add_(x, alpha=rates.lr * rates.weight_decay)
        pull = rows.masked(pull)
        if self._rules is not None and limit is not None and heat:
            pull = self._rules.tame(pull, x, heat, limit)
        drift = self._band.apply(pull)
        squared = rows.rough_square(drift)
        work = squared if drift is pull else self._band.weighted(pull)
        energy = work / (2 * heat) if heat else torch.zeros_like(work)
        white = rows.masked(noise.normal(x))
        if isinstance(kernel, Kinetic):
            end, touched, capped = *self._fly(kernel, x, state, drift, white), None
        else:
            move = white.mul_(math.sqrt(2 * heat) * self._band.root).sub_(drift)
            end, touched, capped = self._confine(x, move, heat, noise)
        if touched is None:
            touched = torch.zeros_like(squared, dtype=torch.bool)
        events = event_flags(touched, hit_cap=capped).to(x.device)
        return end, Info(squared.nan_to_num(math.inf, math.inf), events, energy)

    def _confine(
        self, x: Tensor, move: Tensor, heat: float, noise: Noise
    ) -> tuple[State, Tensor | None, Tensor | None]:
        if self._rules is None:
            return State(self._rows.join(move.add_(x))), None, None
        y, touched, capped = self._rules.confine(x, move, heat, noise)
        return State(self._rows.join(y)), touched, capped

    def _fly(
        self, kernel: Kinetic, x: Tensor, state: State, drift: Tensor, white: Tensor
    ) -> tuple[State, Tensor | None]:
        assert state.velocity is not None
        rows, half_time = self._rows, math.sqrt(kernel.rates.lr / 2)
        velocity = rows.masked(rows.lay_out(state.velocity)).sub_(drift, alpha=1 / half_time)
        x, velocity, touched = self._half_flight(x, velocity, half_time)
        fresh = math.sqrt((1 - kernel.momentum**2) * kernel.rates.temperature) * self._band.root
        velocity = white.mul_(fresh).add_(velocity, alpha=kernel.momentum)
        x, velocity, again = self._half_flight(x, velocity, half_time)
        either = None if touched is None or again is None else touched | again
        return State(rows.join(x), rows.join(velocity)), either

    def _half_flight(
        self, x: Tensor, velocity: Tensor, time: float
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        if self._rules is None:
            return x.add(velocity, alpha=time), velocity, None
        return self._rules.fly(x, velocity, time)
