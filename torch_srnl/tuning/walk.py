"""A stretch of the warm-up on the real target."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torch_srnl.core.tensors import dot, positive
from torch_srnl.kernels import State
from torch_srnl.noise import BEFORE_THE_START
from torch_srnl.tuning.settings import Settings, squared_length
from torch_srnl.tuning.target import Target
from torch_srnl.tuning.trial import Trial, trial_stream

_STABILITY_LIMIT = 1.8
"""An Euler step diverges where the step times the curvature exceeds 2."""

_SLACK = 10.0
"""A change of energy below this is harmless whatever the curvature, as at a kink."""

_TOO_MANY_REFUSED = 0.2
_SHRINK, _GROW = 0.25, 1.5
"""The step falls fast while chains overshoot, and recovers more slowly."""

_POINTS_KEPT = 4


class Walk(NamedTuple):
    """What a stretch showed."""

    visited: list[Tensor]
    """A few points of its second half, the last one last."""
    centre: Tensor
    """The mean point of the second half."""
    mean_force: Tensor
    """Over the same points."""
    stiffness: float
    """The step times the mean curvature along the steps."""
    refused: float
    """The share of steps that overshot."""
    wall_contact: float
    """The share of steps that touched the wall."""

    @property
    def end(self) -> Tensor:
        return self.visited[-1]


def walk(
    target: Target, x: Tensor, settings: Settings, steps: int, label: str, *, faithful: bool = False
) -> Walk:
    """A step that overshoots is taken back, and the next is shorter."""
    trial, stream = Trial(target, settings, len(x), faithful=faithful), trial_stream(target, label)
    state, force = trial.kernel().init(x, stream.at(BEFORE_THE_START)), target.force(x)
    step_scale, refusals, contacts = 1.0, 0.0, 0.0
    curvatures, squared_steps = x.new_zeros(()), x.new_zeros(())
    visited, centre, mean_force = [], 0 * x[0], 0 * x[0]
    second_half = steps - steps // 2
    for step in range(steps):
        moved, info = trial.kernel(step_scale).step(state, force, stream.at(step))
        new_force, displacement = target.force(moved.position), moved.position - state.position
        curvature = dot(new_force - force, displacement)
        squared_step = squared_length(target, settings, displacement)
        stable = curvature.abs() <= _STABILITY_LIMIT * squared_step / step_scale + _SLACK
        state = State(moved.position.where(stable, state.position), moved.velocity)
        force = new_force.where(stable, force)

        refused = 1 - float(stable.float().mean())
        step_scale = min(1.0, step_scale * (_SHRINK if refused > _TOO_MANY_REFUSED else _GROW))
        refusals, contacts = refusals + refused, contacts + float(info.touched_wall.float().mean())
        curvatures += curvature.where(stable, 0.0).sum()
        squared_steps += squared_step.where(stable, 0.0).sum()
        steps_left = steps - 1 - step
        if steps_left < second_half:
            centre += state.position.mean(0) / second_half
            mean_force += force.mean(0) / second_half
            if steps_left % math.ceil(second_half / _POINTS_KEPT) == 0:
                visited.append(state.position)
    stiffness = float(curvatures / positive(squared_steps))
    return Walk(visited, centre, mean_force, stiffness, refusals / steps, contacts / steps)
