"""The back end for any kernel on any device: the kernel's own torch operations."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from torch_srnl.backends.base import Counts, StoredState
from torch_srnl.backends.reports import StepWithInfo
from torch_srnl.core.memory import require_writable
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Info, Kernel, State
from torch_srnl.noise import StepNoise


class TensorBackend:
    """Joins the tensors into vectors, steps those, and splits the result."""

    def __init__(self, packing: Packing) -> None:
        self._packing = packing

    def propose(
        self, kernel: Kernel, state: StoredState, gradients: Sequence[Tensor], noise: StepNoise
    ) -> TensorStep:
        for tensor in state.position:
            require_writable(tensor)
        join = self._packing.join
        start = State(*(None if field is None else join(field) for field in state))  # type: ignore[arg-type]
        end, info = self._step(kernel, start, join(gradients), noise)
        return TensorStep(self._packing, state, start, end, info)

    def _step(
        self, kernel: Kernel, state: State, gradient: Tensor, noise: StepNoise
    ) -> tuple[State, Info]:
        return kernel.step(state, gradient, noise)


class TensorStep(StepWithInfo):
    """The states before and after a step, and the tensors that are to take the new one."""

    def __init__(
        self, packing: Packing, stored: StoredState, start: State, end: State, info: Info
    ) -> None:
        super().__init__(info)
        self._packing, self._stored, self._start, self._end = packing, stored, start, end

    def commit(self, moving: Tensor | None = None) -> Counts:
        end, x = self._end, self._start.position
        if moving is not None:
            flags = moving.view(len(x), -1)[:, :1] if self._packing.ragged else moving
            end = end.where(flags.to(x.device), self._start)
        for tensors, vectors in zip(self._stored, end.vectors, strict=True):
            if tensors is not None and vectors is not None:
                self._packing.write(tensors, vectors)
        return self._counts(moving)
