"""A kernel that is run by its fastest back end, yet is still a function of its state."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.backends.base import Backend, StoredState
from torch_srnl.kernels import Gradient, Info, Kernel, State
from torch_srnl.kernels.base import evaluate
from torch_srnl.noise import Noise, StepNoise


class Accelerated:
    """A kernel whose step a back end takes, on a copy of the state.

    A vector whose step is not finite stays put.
    """

    def __init__(self, kernel: Kernel, backend: Backend) -> None:
        self._kernel, self._backend = kernel, backend

    def init(self, position: Tensor, noise: Noise) -> State:
        return self._kernel.init(position, noise)

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        if not isinstance(noise, StepNoise):
            raise TypeError("a back end makes its own draws, so its noise must come from a Stream")
        evaluation = evaluate(gradient, state.position)
        copy = State(*(None if field is None else _copied(field) for field in state.vectors))  # type: ignore[arg-type]
        stored = StoredState(*(None if field is None else [field] for field in copy.vectors))  # type: ignore[arg-type]
        prepared = self._backend.propose(self._kernel, stored, [evaluation.gradient], noise)
        squared_drift, energy = prepared.squared_drifts(), prepared.force_energies()
        prepared.commit(squared_drift < torch.inf)
        device = state.position.device
        events = prepared.events().to(device)
        return copy, Info(squared_drift.to(device), events, energy.to(device), evaluation.loss)


def _copied(vectors: Tensor) -> Tensor:
    return vectors.clone(memory_format=torch.contiguous_format)
