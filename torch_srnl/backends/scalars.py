"""The kernels' formulas for one face, for all the compiled CPU code.

Those that take ``like`` keep to its element type, so that a loop over float32 can vectorise.
"""

from __future__ import annotations

import math

from torch_srnl.core.native import Pointer, Record, inlined, real
from torch_srnl.kernels.boundary import RUNAWAY
from torch_srnl.kernels.taming import DRIFT_SAG, TamingLimit


@inlined
def bridge_push(before: float, after: float, threshold: float, like: Pointer) -> float:
    """How far the bridge's minimum lies beyond the face. See `torch_srnl.kernels.boundary`."""
    root = math.sqrt((before - after) * (before - after) + real(4, like) * threshold)
    return real(0.5, like) * max(root - before - after, real(0, like))


@inlined
def bridge_margin(
    before: float, push: float, threshold: float, farthest: float, like: Pointer
) -> float:
    """The depth at which the step must end."""
    runaway = (push > farthest) & (push * push > real(RUNAWAY, like) * threshold)
    return math.sqrt(threshold) if runaway else threshold / max(before + push, real(1e-37, like))


@inlined
def limit_of(record: Record, like: Pointer) -> TamingLimit:
    """The limit of the taming, from a record that holds its numbers."""
    root, linear = real(record.root_factor, like), real(record.linear_factor, like)
    return TamingLimit(real(record.noise_lengths, like), root, linear)


@inlined
def allowed_gain(limit: TamingLimit, gain: float, depth: float, noise_variance: float) -> float:
    """The depth that a drift may gain, if it would gain ``gain`` untamed."""
    least = limit.noise_lengths * limit.noise_lengths * noise_variance
    return max(math.sqrt(max(limit.root * depth * gain, least)), limit.linear * depth)


@inlined
def total_sag(noise_sag: float, along_wall: float, noise_square: float, inradius: float) -> float:
    """The depth that the noise and the drift lose by moving along a curved wall.

    ``along_wall`` and ``noise_square`` are the squared lengths of the two moves, in D's metric.
    """
    return noise_sag + min(noise_sag * max(along_wall, 0.0) / noise_square, DRIFT_SAG * inradius)


@inlined
def time_to_sphere(squared_length: float, outward: float, speed: float, radius: float) -> float:
    """When a flight from inside meets the sphere, given the products ``x x``, ``x v``, ``v v``."""
    room = max(radius**2 - squared_length, 0.0)
    return (math.sqrt(outward * outward + speed * room) - outward) / speed


@inlined
def open_report(step: Record, report: Record, squared_drift: float, work: float) -> None:
    """Start a vector's report. ``work`` is the inner product of ``lr grad f`` with the drift."""
    report.drift = squared_drift if math.isfinite(squared_drift) else math.inf
    report.energy = work / (2 * step.half_noise_variance) if step.half_noise_variance else 0.0
    report.touched = report.capped = False
    step.largest_drift = max(step.largest_drift, report.drift)
    step.largest_energy = max(step.largest_energy, report.energy)
