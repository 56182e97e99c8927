"""The noise and the update as one Triton kernel, which draws the same numbers as the CPU.

Taming and the return to the set stay on the tensor path. Import this only when it is asked for.
"""

from __future__ import annotations

import math

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.backends.tensor import TensorBackend
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Info, Kernel, Overdamped, Rates, State
from torch_srnl.mobility import DiagonalPreconditioner
from torch_srnl.noise import StepNoise
from torch_srnl.skew.band import TridiagonalSkew

COUNTERS = 256
"""Philox counters in one program; each makes the noise of four elements."""

_WORD_TO_UNIT = tl.constexpr(2.0**-32)
_WORD_TO_ANGLE = tl.constexpr(math.pi * 2.0**-32)
_LEAST_EXPONENTIAL = tl.constexpr(2.0**-26)
"""A uniform draw may round to one, which must not give a radius of zero."""


@triton.jit
def _normal_pair(radial: tl.tensor, angular: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    uniform = (radial.to(tl.float32) + 0.5) * _WORD_TO_UNIT
    radius = tl.sqrt(2.0 * tl.maximum(-tl.log(uniform), _LEAST_EXPONENTIAL))
    angle = angular.to(tl.int32, bitcast=True).to(tl.float32) * _WORD_TO_ANGLE
    return tl.where((angular & 1) == 1, -radius, radius) * tl.cos(angle), radius * tl.sin(angle)


@triton.jit(do_not_specialize=["step", "key", "size", "total"])
def propose_kernel(
    z: tl.tensor,
    drift: tl.tensor,
    x: tl.tensor,
    force: tl.tensor,
    diagonal: tl.tensor,
    link: tl.tensor,
    rates: tl.tensor,
    step: tl.tensor,
    key: tl.tensor,
    size: tl.tensor,
    total: tl.tensor,
    COUNTERS: tl.constexpr,
) -> None:
    """``z = x - drift + noise``, for ``rates = (lr, sqrt(2 lr T))``."""
    start = tl.program_id(0).to(tl.int64) * COUNTERS
    counter = start + tl.arange(0, COUNTERS)
    steps = tl.zeros_like(counter) + step
    a, b, c, d = tl.philox(
        key,
        counter.to(tl.uint32),
        (counter >> 32).to(tl.uint32),
        steps.to(tl.uint32),
        (steps >> 32).to(tl.uint32),
    )
    first, second = _normal_pair(a, b)
    third, fourth = _normal_pair(c, d)
    noise = tl.interleave(tl.interleave(first, third), tl.interleave(second, fourth))

    index = 4 * start + tl.arange(0, 4 * COUNTERS)
    mask, place = index < total, index % size
    weight = tl.load(diagonal + place, mask, other=0.0)
    after = tl.load(force + index + 1, mask & (place + 1 < size), other=0.0)
    before = tl.load(force + index - 1, mask & (place > 0), other=0.0)
    moved = weight * tl.load(force + index, mask, other=0.0)
    moved += tl.load(link + place + 1, mask, other=0.0) * after
    moved -= tl.load(link + place, mask, other=0.0) * before
    moved *= tl.load(rates)
    kick = tl.load(rates + 1) * tl.sqrt(weight) * noise
    tl.store(z + index, tl.load(x + index, mask, other=0.0) + (kick - moved), mask)
    tl.store(drift + index, moved, mask)


class TritonBackend(TensorBackend):
    """The overdamped kernel with a band or block skew and a diagonal D."""

    def __init__(self, kernel: Kernel, packing: Packing) -> None:
        super().__init__(packing)
        mobility = kernel.geometry.mobility if type(kernel) is Overdamped else None
        if (
            mobility is None
            or not isinstance(mobility.skew, TridiagonalSkew)
            or not isinstance(mobility.preconditioner, DiagonalPreconditioner)
            or mobility.plane is not None
        ):
            raise ValueError(
                "backend='triton' needs a band or block skew, a diagonal preconditioner or none, "
                "a set without equalities or fixed coordinates, and no transform"
            )
        self._links = pad(mobility.skew.links(packing.like), (1, 1))
        self._diagonal = mobility.preconditioner.terms(packing.like)[0].contiguous()

    def _step(
        self, kernel: Kernel, state: State, gradient: Tensor, noise: StepNoise
    ) -> tuple[State, Info]:
        assert isinstance(kernel, Overdamped)
        x = state.position
        force = kernel.force(x, gradient)
        z, drift = self._euler_step(x, force, kernel.rates, noise)
        size = kernel.measure(force, drift)
        position, events = kernel.confine(x, z.where(size.is_finite, x), noise)
        return State(position), size.info(events)

    def _euler_step(
        self, x: Tensor, force: Tensor, rates: Rates, noise: StepNoise
    ) -> tuple[Tensor, Tensor]:
        """The step of `Overdamped.propose`, and its drift."""
        x, force = x.contiguous(), force.contiguous()
        z, drift, factors = torch.empty_like(x), torch.empty_like(x), x.new_empty(2)
        # Filled on the device: Triton would round float arguments to float32.
        factors[0].fill_(rates.lr)
        factors[1].fill_(math.sqrt(2 * rates.lr * rates.temperature))
        tensors = z, drift, x, force, self._diagonal, self._links, factors
        numbers = noise.step, noise.stream.noise_key, x.shape[-1], x.numel()
        grid = (triton.cdiv(x.numel(), 4 * COUNTERS),)
        with torch.cuda.device_of(x):
            propose_kernel[grid](*tensors, *numbers, COUNTERS)
        return z, drift
