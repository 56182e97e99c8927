"""The noise and the update as one Triton kernel, which draws the same numbers as the CPU.

The return to the set stays on the tensor path. Import this only when it is asked for.
"""

from __future__ import annotations

import math

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.dynamics.step import Dynamics, Rates
from torch_srnl.mobility.preconditioner import DiagonalPreconditioner
from torch_srnl.skew.band import TridiagonalSkew

COUNTERS = 256
"""Philox counters in one program; each makes the noise of four elements."""


@triton.jit
def _normal_pair(radial: tl.tensor, angular: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    uniform = (radial.to(tl.float32) + 0.5) * 2.3283064365386963e-10
    radius = tl.sqrt(2.0 * tl.maximum(-tl.log(uniform), 1.4901161193847656e-08))
    angle = angular.to(tl.int32, bitcast=True).to(tl.float32) * 7.314590396335798e-10
    return tl.where((angular & 1) == 1, -radius, radius) * tl.cos(angle), radius * tl.sin(angle)


@triton.jit
def _force(
    x: tl.tensor, gradient: tl.tensor, rates: tl.tensor, index: tl.tensor, mask: tl.tensor
) -> tl.tensor:
    pull = tl.load(rates) * tl.load(gradient + index, mask, other=0.0)
    return pull + tl.load(rates + 1) * tl.load(x + index, mask, other=0.0)


@triton.jit(do_not_specialize=["step", "key", "size", "total"])
def propose_kernel(
    z: tl.tensor,
    drift: tl.tensor,
    x: tl.tensor,
    gradient: tl.tensor,
    diagonal: tl.tensor,
    link: tl.tensor,
    rates: tl.tensor,
    step: tl.tensor,
    key: tl.tensor,
    size: tl.tensor,
    total: tl.tensor,
    COUNTERS: tl.constexpr,
) -> None:
    """``z = x - drift + noise``, for ``rates = (lr num_data, lr weight_decay, sqrt(2 lr T))``."""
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
    after = _force(x, gradient, rates, index + 1, mask & (place + 1 < size))
    before = _force(x, gradient, rates, index - 1, mask & (place > 0))
    moved = weight * _force(x, gradient, rates, index, mask)
    moved += tl.load(link + place + 1, mask, other=0.0) * after
    moved -= tl.load(link + place, mask, other=0.0) * before
    kick = tl.load(rates + 2) * tl.sqrt(weight) * noise
    tl.store(z + index, tl.load(x + index, mask, other=0.0) + (kick - moved), mask)
    tl.store(drift + index, moved * moved, mask)


class TritonProposal:
    """`Dynamics.propose` for a band or block skew and a diagonal D, with no equalities."""

    def __init__(self, dynamics: Dynamics, key: int, like: Tensor) -> None:
        skew, preconditioner = dynamics.mobility.skew, dynamics.mobility.preconditioner
        diagonal = isinstance(preconditioner, DiagonalPreconditioner)
        if not (isinstance(skew, TridiagonalSkew) and diagonal) or dynamics.mobility.plane:
            raise ValueError(
                "backend='triton' needs a band or block skew, a diagonal preconditioner or none, "
                "and a set without equalities"
            )
        self._key, self._links = key, pad(skew.links(like), (1, 1))
        self._diagonal = preconditioner.entries(like, 0).contiguous()

    def __call__(
        self, x: Tensor, gradient: Tensor, rates: Rates, step: int
    ) -> tuple[Tensor, Tensor]:
        x, gradient = x.contiguous(), gradient.contiguous()
        z, drift, factors = torch.empty_like(x), torch.empty_like(x), x.new_empty(3)
        spread = math.sqrt(2 * rates.lr * rates.temperature)
        # Filled on the device: Triton would round float arguments to float32.
        for k, factor in enumerate(
            (rates.lr * rates.num_data, rates.lr * rates.weight_decay, spread)
        ):
            factors[k].fill_(factor)
        tensors = z, drift, x, gradient, self._diagonal, self._links, factors
        grid = (triton.cdiv(x.numel(), 4 * COUNTERS),)
        with torch.cuda.device_of(x):
            propose_kernel[grid](*tensors, step, self._key, x.shape[-1], x.numel(), COUNTERS)
        return z, drift.sum(-1, keepdim=True)
