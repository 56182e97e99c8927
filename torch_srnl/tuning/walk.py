"""Stretches of the warm-up on the real target: exploring it, and rehearsing the sampler."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.core.tensors import dot
from torch_srnl.kernels import State
from torch_srnl.noise import BEFORE_THE_START
from torch_srnl.optim.divergence import DivergenceTest
from torch_srnl.tuning.record import Record, Walk
from torch_srnl.tuning.settings import Settings, squared_length
from torch_srnl.tuning.target import Target
from torch_srnl.tuning.trial import Trial, trial_stream

_STABILITY_LIMIT = 1.8
"""An Euler step diverges where the step times the curvature exceeds 2."""

_SLACK = 10.0
"""A change of energy below this is harmless whatever the curvature, as at a kink."""

_SHRINK, _RECOVER, _BOOST = 0.25, 1.5, 2.0
"""A chain's step falls fast while it overshoots, and grows while it runs steadily downhill."""

_LARGEST_BOOST, _LEAST_SCALE = 1e6, 1e-20

_MOST_FAILURES = 30
"""If the closure raises so many times in a row, the step is too short to be the cause."""


def explore(target: Target, x: Tensor, settings: Settings, steps: int, label: str) -> Walk:
    """Each chain adapts its own step. One that overshoots is taken back."""
    trial, stream = Trial(target, settings, len(x), faithful=False), trial_stream(target, label)
    force, scale = target.force(x), torch.ones_like(x[:, :1])
    record = Record(target, steps, burn_in=steps // 2)
    for step in range(steps):
        # A chain takes this share of the noise of the longest step, and its square of the drift.
        longest = float(scale.max())
        share = (scale / longest).sqrt()
        moved, info = trial.kernel(longest).step(State(x), share * force, stream.at(step))
        end = x.lerp(moved.position, share)
        new_force, displacement = target.force_if_defined(end, patience=_MOST_FAILURES), end - x
        slope, new_slope = dot(force, displacement), dot(new_force, displacement)
        squared_step = squared_length(target, settings, displacement) / scale
        stable = _is_stable(new_slope - slope, squared_step) & info.is_finite
        falling = stable & (new_slope < -_SLACK) & (new_slope < slope / 2)
        settling = torch.where(scale > 1, (scale / _BOOST).clamp_min(1), _RECOVER * scale)
        grown = torch.where(falling, _BOOST * scale, settling.clamp_max(scale.clamp_min(1)))
        scale = grown.where(stable, _SHRINK * scale).clamp(_LEAST_SCALE, _LARGEST_BOOST)
        x, force = end.where(stable, x), new_force.where(stable, force)
        record.add(x, force, info, refused=~stable, slope=new_slope.where(stable, 0.0))
    return record.walk()


def rehearse(target: Target, x: Tensor, settings: Settings, steps: int, label: str) -> Walk:
    """Step as the sampler will, and count what it will count as divergences.

    A chain that diverges starts again, so that it is not lost for the next try.
    """
    kernel = Trial(target, settings, len(x), faithful=True).kernel()
    stream, test = trial_stream(target, label), DivergenceTest(target.size)
    state, force = kernel.init(x, stream.at(BEFORE_THE_START)), target.force(x)
    first, first_force = state, force
    record = Record(target, steps, burn_in=steps // 10)
    for step in range(steps):
        moved, info = kernel.step(state, force, stream.at(step))
        new_force = target.force_if_defined(moved.position)
        sound = ~test.flags(info.force_energy, 1.0) & new_force.isfinite().all(-1, keepdim=True)
        displacement = moved.position - state.position
        curvature = dot(new_force - force, displacement)
        squared_step = squared_length(target, settings, displacement)
        record.add_secant(curvature, squared_step, sound & _is_stable(curvature, squared_step))
        state, force = moved.where(sound, first), new_force.where(sound, first_force)
        record.add(state.position, force, info, refused=~sound)
    return record.walk()


def _is_stable(curvature: Tensor, squared_step: Tensor) -> Tensor:
    return (curvature.abs() <= _STABILITY_LIMIT * squared_step + _SLACK) & (squared_step < math.inf)
