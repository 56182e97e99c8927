"""The kernels' formulas, for a window or for a row of vectors."""

from __future__ import annotations

import triton
import triton.language as tl

from torch_srnl.backends.gpu import tables as t
from torch_srnl.backends.gpu.windows import Window, shifted
from torch_srnl.constraints import FAR
from torch_srnl.kernels.boundary import RUNAWAY

_FAR = tl.constexpr(FAR)
_RUNAWAY = tl.constexpr(RUNAWAY)
_TINY = tl.constexpr(1e-37)  # stands in for a divisor of zero, even in float32


@triton.jit
def bridge_push(before: tl.tensor, after: tl.tensor, threshold: tl.tensor) -> tl.tensor:
    """How far the bridge's minimum lies beyond the face. See `torch_srnl.kernels.boundary`."""
    root = tl.sqrt((before - after) * (before - after) + 4 * threshold)
    return tl.maximum(tl.maximum((root - before - after) * 0.5, -after), 0.0)


@triton.jit
def bridge_margin(
    before: tl.tensor, push: tl.tensor, threshold: tl.tensor, farthest: tl.tensor
) -> tl.tensor:
    """The depth at which the step must end. See `torch_srnl.kernels.boundary`."""
    runaway = (push > farthest) & (push * push > threshold * _RUNAWAY)
    return tl.where(runaway, tl.sqrt(threshold), threshold / tl.maximum(before + push, _TINY))


@triton.jit
def allowed_gain(
    job: tl.tensor, gain: tl.tensor, depth: tl.tensor, noise_variance: tl.tensor
) -> tl.tensor:
    """The depth that a drift may gain. See `torch_srnl.kernels.taming.TamingLimit`."""
    depth, lengths = tl.minimum(tl.maximum(depth, 0.0), _FAR), t.number(job, t.NOISE_LENGTHS)
    by_root = t.number(job, t.ROOT_FACTOR).to(gain.dtype) * depth * gain
    squared = tl.maximum(by_root, (lengths * lengths).to(gain.dtype) * noise_variance)
    return tl.maximum(tl.sqrt(squared), t.number(job, t.LINEAR_FACTOR).to(gain.dtype) * depth)


@triton.jit
def skew(window: Window, link: tl.tensor, values: tl.tensor) -> tl.tensor:
    """``J v``, where ``link`` is ``J[i, i + 1]``."""
    return link * shifted(window, values, 1) - shifted(window, link * values, -1)


@triton.jit
def relaxation(radius: tl.tensor) -> tl.tensor:
    """The best under-relaxation. See `torch_srnl.backends.band`."""
    return 2 / (1 + tl.sqrt(1 + radius * radius))


@triton.jit
def _margin(
    before: tl.tensor, after: tl.tensor, threshold: tl.tensor, farthest: tl.tensor
) -> tl.tensor:
    before, after = tl.minimum(tl.maximum(before, 0.0), _FAR), tl.minimum(after, _FAR)
    return bridge_margin(before, bridge_push(before, after, threshold), threshold, farthest)


@triton.jit
def shrunk_box(
    x: tl.tensor,
    z: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
    threshold: tl.tensor,
    farthest: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """The floor and the ceiling of the bridge rule."""
    above = _margin(x - low, z - low, threshold, farthest)
    below = _margin(high - x, high - z, threshold, farthest)
    share = tl.minimum((high - low) / tl.maximum(above + below, _TINY), 1.0)
    return low + share * above, tl.maximum(high - share * below, low)


@triton.jit
def sideways_moves(
    job: tl.tensor,
    window: Window,
    link: tl.tensor,
    diagonal: tl.tensor,
    least: tl.tensor,
    most: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """``J push`` for the pushes that move a point by ``least`` to ``most``, and flags for doubt.

    It is the relaxation of `torch_srnl.backends.banded.sweeps`.
    """
    factor = relaxation(t.number(job, t.COUPLING)).to(link.dtype)
    tolerance, inverse = t.number(job, t.TOLERANCE).to(link.dtype), 1 / diagonal
    own, left = tl.zeros_like(link), tl.load(job + t.CAP)
    doubt = window.valid & ((least > 0) | (most < 0))
    while (left > 0) & (tl.max(doubt.to(tl.int32)) > 0):
        earlier = own
        for parity in tl.static_range(2):
            moved = factor * skew(window, link, own * inverse) + (factor - 1) * own
            update = tl.minimum(tl.maximum(moved, factor * least), factor * most) - moved
            own = tl.where(window.valid & ((window.lane & 1) == parity), update, own)
        doubt = tl.abs(own - earlier) > tolerance * tl.max(tl.abs(own), 1, keep_dims=True)
        left -= 1
    return skew(window, link, own * inverse), doubt


@triton.jit
def solve_shifted(
    job: tl.tensor,
    window: Window,
    link: tl.tensor,
    diagonal: tl.tensor,
    scale: tl.tensor,
    plain: tl.tensor,
) -> tl.tensor:
    """``(I + scale M)^-1 w`` from ``plain``, the same without J; as in `Band.solve_shifted`."""
    radius = scale * t.number(job, t.SKEW_BOUND) / (1 + scale * t.number(job, t.FLOOR))
    radius = tl.where(radius > _TINY, tl.minimum(radius, t.number(job, t.COUPLING)), _TINY)
    rate = radius / (1 + tl.sqrt(1 + radius * radius))
    needed = tl.log(t.number(job, t.PRECISION) / (4 + 4 * radius)) / tl.log(rate)
    left = tl.max(tl.where(scale > 0, needed, 0.0))
    factor, scale = relaxation(radius).to(link.dtype), scale.to(link.dtype)
    weight, y, earlier = scale / (1 + scale * diagonal), plain, tl.zeros_like(plain)
    while left > 0:
        earlier, y = y, earlier + factor * (plain - weight * skew(window, link, y) - earlier)
        left -= 1
    return y


@triton.jit
def fold(
    z: tl.tensor, velocity: tl.tensor, low: tl.tensor, high: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """As `Box.fold`: the end, the velocity there, and flags for a turn."""
    width, inside = tl.minimum(high - low, _FAR), tl.minimum(tl.maximum(z, low), high)
    beyond = tl.abs(z - inside)
    beyond -= 2 * width * tl.floor(beyond / tl.maximum(2 * width, _TINY))
    back, turned = tl.minimum(beyond, 2 * width - beyond), (beyond > 0) & (beyond < width)
    folded = tl.minimum(tl.maximum(tl.where(z > inside, inside - back, inside + back), low), high)
    return folded, tl.where(turned, -velocity, velocity), turned
