"""Weighing settings by the time that a step with them takes."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.noise import BEFORE_THE_START
from torch_srnl.optim.processes import world
from torch_srnl.tuning.settings import Settings
from torch_srnl.tuning.target import Target
from torch_srnl.tuning.trial import Trial, trial_stream

_STEPS = 6

_HARMLESS = 2.0
"""Times within this factor count as equal, so that a seed gives the same settings on any run."""

_DECISIVE = 1000.0
"""No step is slow enough to outweigh this gain."""


class Candidate(NamedTuple):
    settings: Settings
    speed: float
    """Effective samples a step, in any unit."""
    gradient_noise: float = 0.0
    """Over the curvature, in the metric of these settings."""


def quickest(target: Target, x: Tensor, candidates: Sequence[Candidate]) -> Candidate:
    """The one that mixes best in a second, gradients included. The plainest comes first.

    One whose returns to the set hit their cap is not exact, and is the last resort.
    """
    best, seconds = candidates[0], None
    for candidate in candidates[1:]:
        gain = candidate.speed / best.speed
        if gain <= 1:
            continue
        seconds = seconds or _seconds_a_step(target, x, best.settings)
        theirs = _seconds_a_step(target, x, candidate.settings)
        exact = theirs < math.inf or seconds == math.inf
        if exact and (gain > _DECISIVE or theirs <= max(gain, _HARMLESS) * seconds):
            best, seconds = candidate, theirs
    return best


def _seconds_a_step(target: Target, x: Tensor, settings: Settings) -> float:
    """The median of a few, or infinity if any hit the cap. Replicas take the slowest rank's."""
    kernel, stream = (
        Trial(target, settings, len(x), faithful=True).kernel(),
        trial_stream(target, "time"),
    )
    state, times, capped = kernel.init(x, stream.at(BEFORE_THE_START)), [], False
    for step in range(_STEPS):
        started = time.perf_counter()
        state, info = kernel.step(state, target.force_if_defined(state.position), stream.at(step))
        capped |= bool(info.hit_cap.any())  # which also waits for a device
        times.append(time.perf_counter() - started)
    seconds = torch.tensor(
        math.inf if capped else sorted(times)[(_STEPS - 1) // 2], device=x.device
    )
    if world()[1] > 1 and target.sampler.defaults["processes"] == "replicated":
        dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return float(seconds)
