"""Several kernels side by side, as one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.kernels.base import Gradient, Info, Kernel, State, evaluate
from torch_srnl.noise import Noise


class Segment(NamedTuple):
    """The columns of a long vector that hold ``rows`` shorter vectors, each of this ``size``."""

    start: int
    rows: int
    size: int
    dtype: torch.dtype
    device: torch.device

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.rows * self.size)

    def take(self, x: Tensor) -> Tensor:
        """The shorter vectors, ``(B * rows, size)``, in their dtype and on their device."""
        if x.shape[1] == self.size and x.dtype is self.dtype and x.device == self.device:
            return x
        return x[:, self.columns].reshape(-1, self.size).to(self.dtype).to(self.device)


def join(segments: Sequence[Segment], pieces: Sequence[Tensor]) -> Tensor:
    """Undo `Segment.take` for all the segments, on the device of the first."""
    if len(segments) == 1 and segments[0].rows == 1:
        return pieces[0]
    pairs = zip(segments, pieces, strict=True)
    rows = [piece.reshape(-1, segment.rows * segment.size) for segment, piece in pairs]
    return rows[0] if len(rows) == 1 else torch.cat([row.to(rows[0].device) for row in rows], 1)


@dataclass(frozen=True)
class Joint:
    """Steps each segment of a vector with a kernel of its own, from one gradient of the whole."""

    segments: Sequence[Segment]
    kernels: Sequence[Kernel]

    def init(self, position: Tensor, noise: Noise) -> State:
        states = []
        for number, (segment, kernel) in enumerate(zip(self.segments, self.kernels, strict=True)):
            states.append(kernel.init(segment.take(position), noise.branch(number)))
        return self._joined_state(states)

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        evaluation = evaluate(gradient, state.position)
        states, infos = [], []
        for number, (segment, kernel) in enumerate(zip(self.segments, self.kernels, strict=True)):
            velocity = None if state.velocity is None else segment.take(state.velocity)
            part = State(segment.take(state.position), velocity)
            part, info = kernel.step(part, segment.take(evaluation.gradient), noise.branch(number))
            states.append(part)
            infos.append(info)
        squared_drift = by_vector([info.squared_drift for info in infos], state.position).sum(1)
        events = by_vector([info.events for info in infos], state.position).any(1)
        energy = by_vector([info.force_energy for info in infos], state.position).sum(1)
        return self._joined_state(states), Info(squared_drift, events, energy, evaluation.loss)

    def _joined_state(self, states: Sequence[State]) -> State:
        position = join(self.segments, [state.position for state in states])
        velocities = [state.velocity for state in states if state.velocity is not None]
        return State(position, join(self.segments, velocities) if velocities else None)


def by_vector(values: Sequence[Tensor], like: Tensor) -> Tensor:
    """The segments' values, each ``(B * rows, k)``, as ``(B, all the rows, k)``."""
    return torch.cat([value.unflatten(0, (len(like), -1)).to(like.device) for value in values], 1)
