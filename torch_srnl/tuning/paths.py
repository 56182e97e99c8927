"""What the energy's slope along a straight path shows: a mode that was left, or no end at all."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64, narrowed
from torch_srnl.target import Target

_FIRST_SHARES = (0.0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1.0)
"""The shares of the way at which the slope is first taken. They crowd near the origin, since a
narrow mode ends early."""

_BISECTIONS = 32
"""The further slopes that a path with a barrier gets, each where the integral is least sure."""

_BARRIER = 3.0
"""The energy by which a path must fall again after its highest point."""

_FAR = (1e3, 1e5)
"""The multiples of a chain's journey at which a ray is tested."""

_LEAST_POWER = 0.5
"""A proper tail falls faster than the first power of the distance. Below this one it surely does
not."""


def unbounded(target: Target, origin: Tensor, end: Tensor) -> Tensor:
    """Flags for the columns along which some chain could go on for ever, as it has come.

    Only those are followed that are in no set, so that the ray meets no wall.
    """
    free = torch.cat(
        [(p.unbounded() & (p.softplus_scales == 0)).repeat(p.rows) for p in target.parts]
    )
    journey, is_endless = (end - origin) * free.to(end.device), free.any().repeat(len(end))
    for multiple in _FAR:
        if is_endless.any():
            gradient = host_float64(target(end + multiple * journey).gradient)
            is_endless &= multiple * (gradient * host_float64(journey)).sum(-1) < _LEAST_POWER
    lengths = host_float64(journey).abs()
    return (lengths > lengths.amax(-1, keepdim=True) / 3)[is_endless].any(0)


def deserted(target: Target, origin: Tensor, end: Tensor, draws: Tensor) -> Tensor:
    """Flags for the columns in which some chain came from a deeper mode that has no draw now.

    Such an origin lies beyond all the draws. The straight path from it to the chain's end crosses
    a barrier, and ends higher than chance allows. The energy is found by integrating the gradient,
    since a closure need not return each chain's loss.
    """
    draws, start = draws.flatten(0, -2), host_float64(origin)
    beyond = (draws.amin(0) - start).maximum(start - draws.amax(0)) > draws.std(0)
    if not beyond.any():
        return beyond.any(0)

    def slopes_at(shares: Tensor) -> Tensor:
        gradient = target(origin.lerp(end, narrowed(shares, end))).gradient
        return (host_float64(gradient) * host_float64(end - origin)).sum(-1, keepdim=True)

    shares = start.new_tensor(_FIRST_SHARES).repeat(len(start), 1)
    slopes = torch.cat([slopes_at(each) for each in shares.split(1, -1)], -1)
    falls_after_a_rise = (slopes.cummax(-1).values > 0) & (slopes < -_BARRIER)
    for _ in range(_BISECTIONS if falls_after_a_rise[beyond.any(-1)].any() else 0):
        worst = (slopes.diff().abs() * shares.diff()).argmax(-1, keepdim=True)
        middle = (shares.gather(-1, worst) + shares.gather(-1, worst + 1)) / 2
        shares, order = torch.cat([shares, middle], -1).sort(-1)
        slopes = torch.cat([slopes, slopes_at(middle)], -1).gather(-1, order)
    energies = torch.cumulative_trapezoid(slopes, shares)
    rise, by_chance = energies[:, -1], 2 * math.sqrt(target.size)
    has_left = falls_after_a_rise.any(-1) & (energies.amax(-1) - rise > _BARRIER)
    return beyond[has_left & (rise > by_chance)].any(0)
