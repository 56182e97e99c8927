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
from torch_srnl.backends.coefficients import Coefficients
from torch_srnl.backends.tensor import TensorBackend
from torch_srnl.constraints import Ball, Box
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Info, Kernel, Kinetic, Langevin, Overdamped, State
from torch_srnl.kernels.boundary import event_flags
from torch_srnl.noise import Noise


class BandedBackend(TensorBackend):
    """Steps a kernel that `is_banded`, by the rules of `ball.py` or `box.py`."""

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
        """Whether it takes this kernel. A kinetic one gains from it only if the sizes differ."""
        gains = isinstance(kernel, Overdamped) or packing.ragged
        return gains and bool(packing.like.numel()) and is_banded(kernel, packing.like.shape[-1])

    def _step(
        self, kernel: Kernel, state: State, gradient: Tensor, noise: Noise
    ) -> tuple[State, Info]:
        assert isinstance(kernel, Langevin)
        rows, numbers, limit = self._rows, Coefficients.of(kernel), kernel.taming
        noise_variance = 2 * numbers.half_noise_variance
        x, scaled_gradient = rows.lay_out(state.position), rows.lay_out(gradient)
        scaled_gradient.mul_(numbers.on_gradient)
        if numbers.on_position:
            scaled_gradient.add_(x, alpha=numbers.on_position)
        scaled_gradient = rows.masked(scaled_gradient)
        if self._rules is not None and limit is not None and noise_variance:
            scaled_gradient = self._rules.tame(scaled_gradient, x, noise_variance, limit)
        drift = self._band.apply(scaled_gradient)
        squared = rows.rough_square(drift)
        work = squared if drift is scaled_gradient else self._band.weighted(scaled_gradient)
        energy = work / noise_variance if noise_variance else torch.zeros_like(work)
        white = rows.masked(noise.normal(x))
        if isinstance(kernel, Kinetic):
            end, touched, capped = *self._fly(numbers, x, state, drift, white), None
        else:
            move = white.mul_(math.sqrt(noise_variance) * self._band.root).sub_(drift)
            end, touched, capped = self._confine(x, move, noise_variance, noise)
        if touched is None:
            touched = torch.zeros_like(squared, dtype=torch.bool)
        events = event_flags(touched, hit_cap=capped).to(x.device)
        return end, Info(squared.nan_to_num(math.inf, math.inf), events, energy)

    def _confine(
        self, x: Tensor, move: Tensor, noise_variance: float, noise: Noise
    ) -> tuple[State, Tensor | None, Tensor | None]:
        if self._rules is None:
            return State(self._rows.join(move.add_(x))), None, None
        y, touched, capped = self._rules.confine(x, move, noise_variance, noise)
        return State(self._rows.join(y)), touched, capped

    def _fly(
        self, numbers: Coefficients, x: Tensor, state: State, drift: Tensor, white: Tensor
    ) -> tuple[State, Tensor | None]:
        assert state.velocity is not None
        rows, half_time = self._rows, numbers.half_time
        velocity = rows.masked(rows.lay_out(state.velocity)).sub_(drift, alpha=1 / half_time)
        x, velocity, touched = self._half_flight(x, velocity, half_time)
        fresh = white.mul_(numbers.fresh_sd * self._band.root)
        velocity = fresh.add_(velocity, alpha=numbers.momentum)
        x, velocity, again = self._half_flight(x, velocity, half_time)
        either = None if touched is None or again is None else touched | again
        return State(rows.join(x), rows.join(velocity)), either

    def _half_flight(
        self, x: Tensor, velocity: Tensor, time: float
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        if self._rules is None:
            return x.add(velocity, alpha=time), velocity, None
        return self._rules.fly(x, velocity, time)
