"""The back end for any kernel on any device: the kernel's own torch operations."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_srnl.backends.base import Counts, StoredState
from torch_srnl.core.memory import require_writable
from torch_srnl.core.packing import Packing
from torch_srnl.core.tensors import on_host
from torch_srnl.kernels import Info, Kernel, State
from torch_srnl.noise import StepNoise


class TensorBackend:
    """Joins the tensors into vectors, steps those, and splits the result."""

    def __init__(self, packing: Packing) -> None:
        self._packing = packing

    def propose(
        self, kernel: Kernel, state: StoredState, gradients: Sequence[Tensor], noise: StepNoise
    ) -> TensorProposal:
        for tensor in state.position:
            require_writable(tensor)
        join = self._packing.join
        start = State(*(None if field is None else join(field) for field in state))  # type: ignore[arg-type]
        end, info = self._step(kernel, start, join(gradients), noise)
        return TensorProposal(self._packing, state, start, end, info)

    def _step(
        self, kernel: Kernel, state: State, gradient: Tensor, noise: StepNoise
    ) -> tuple[State, Info]:
        return kernel.step(state, gradient, noise)


class TensorProposal:
    """The states before and after a step, and the tensors that are to take the new one."""

    def __init__(
        self, packing: Packing, stored: StoredState, start: State, end: State, info: Info
    ) -> None:
        self._packing, self._stored = packing, stored
        self._start, self._end, self._info = start, end, info
        drifts = info.squared_drift
        largest = drifts.max() if len(drifts) else torch.zeros_like(drifts.sum())
        self.largest_drift: float | Tensor = float(largest) if on_host(largest) else largest
        known = on_host(drifts) and len(drifts)
        self.largest_energy = float(info.force_energy.nan_to_num(0.0).max()) if known else torch.inf

    def force_energies(self) -> Tensor:
        return self._info.force_energy

    def squared_drifts(self) -> Tensor:
        return self._info.squared_drift

    def events(self) -> Tensor:
        return self._info.events

    def commit(self, moving: Tensor | None = None) -> Counts:
        end, events = self._end, self._info.events
        if moving is not None:
            end, events = end.where(moving, self._start), events & moving
        for tensors, vectors in zip(self._stored, end, strict=True):
            if tensors is not None and vectors is not None:
                self._packing.write(tensors, vectors)
        return events.sum(0).tolist() if on_host(events) else events.sum(0)
