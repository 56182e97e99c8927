"""Several kernels side by side, as one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torch_srnl.kernels.base import Gradient, Info, Kernel, State, evaluate
from torch_srnl.noise import Noise
from torch_srnl.target import Segment, by_vector, join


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
        if len(self.segments) == self.segments[0].rows == 1:
            return self.kernels[0].step(state, gradient, noise.branch(0))
        evaluation = evaluate(gradient, state.position)
        states, infos = [], []
        for number, (segment, kernel) in enumerate(zip(self.segments, self.kernels, strict=True)):
            part = State(*(None if each is None else segment.take(each) for each in state.vectors))  # type: ignore[arg-type]
            part, info = kernel.step(part, segment.take(evaluation.gradient), noise.branch(number))
            states.append(part)
            infos.append(info)
        squared_drift = by_vector([info.squared_drift for info in infos], state.position).sum(1)
        events = by_vector([info.events for info in infos], state.position).any(1)
        energy = by_vector([info.force_energy for info in infos], state.position).sum(1)
        return self._joined_state(states), Info(squared_drift, events, energy, evaluation.loss)

    def _joined_state(self, states: Sequence[State]) -> State:
        fields = zip(*(state.vectors for state in states), strict=True)
        return State(*(None if own[0] is None else join(self.segments, own) for own in fields))  # type: ignore[arg-type]
