"""The kernels' formulas for one face, for all the compiled CPU code."""

from __future__ import annotations

import math

from torch_srnl.core.native import Pointer, Record, inlined, real
from torch_srnl.kernels.boundary import WILD


@inlined
def bridge_push(before: float, after: float, threshold: float, like: Pointer) -> float:
    """As `torch_srnl.kernels.boundary.bridge_push`, in the element type of ``like``."""
    root = math.sqrt((before - after) * (before - after) + real(4, like) * threshold)
    return real(0.5, like) * max(root - before - after, real(0, like))


@inlined
def bridge_margin(
    before: float, push: float, threshold: float, farthest: float, like: Pointer
) -> float:
    """As `torch_srnl.kernels.boundary.bridge_margin`."""
    wild = (push > farthest) & (push * push > real(WILD, like) * threshold)
    return math.sqrt(threshold) if wild else threshold / max(before + push, real(1e-37, like))


@inlined
def allowed_gain(limit: Record, gain: float, depth: float, noise_variance: float) -> float:
    """As `torch_srnl.kernels.taming.Limit`, whose numbers are in a record."""
    squared = max(limit.root_factor * depth * gain, limit.noise_lengths**2 * noise_variance)
    return max(math.sqrt(squared), limit.linear_factor * depth)
