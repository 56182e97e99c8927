"""The whole step in Triton, for a Ball, a Box or no set. Start reading at `backend.py`.

This file decides whether Triton can be trusted, and hands the step to torch operations if not.
Triton is optional and slow to import, so only this file is imported before a step needs it.

Before their first step, the binaries that will run take one step of a small problem on the device,
and must agree with the CPU: see `self_check.py`. Each set of binaries is checked once in a process.
Torch operations take over if Triton is missing or too old, if that check fails, or if a kernel
fails to compile or launch at any step. They take that step too, from the same state and with the
same noise. The process gets one warning, which gives the cause, even with ``backend="triton"``.

The tests run the kernels in Triton's interpreter, and not on a GPU. They also compile them for
several GPUs, and ``tests/devices/test_triton_binaries.py`` holds the binaries to budgets of
shuffles, shared memory, threads and spilled registers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor
from torch.torch_version import TorchVersion

from torch_srnl.backends.base import Backend, Counts, LaunchError, PreparedStep, StoredState
from torch_srnl.backends.fallback import WithFallback
from torch_srnl.core.compiler import CannotCompileError
from torch_srnl.core.messages import SamplerWarning, warn
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Kernel, Langevin
from torch_srnl.noise import StepNoise

LEAST_TRITON = "3.4"
"""The oldest Triton that works, which comes with torch 2.8. Version 3.2 has no gather, and 3.3
compiles one to quadratic code."""

_Key: TypeAlias = tuple[object, ...]

_faults: dict[_Key, str | None] = {}
"""What has gone wrong with each set of binaries on each device, or None if they are sound."""


def require_triton_kind(kernel: Kernel) -> None:
    """Raise if the kernel's matrices or variables rule out ``backend="triton"``."""
    mobility = kernel.geometry.mobility if isinstance(kernel, Langevin) else None
    if mobility is None or not mobility.banded or mobility.plane is not None:
        raise ValueError(
            "backend='triton' needs a band or block skew, a diagonal preconditioner or none, "
            "a set without equalities or fixed coordinates, and neither transform nor local"
        )


class TritonBackend(WithFallback):
    """Triton's step until one of its kernels fails, and from then on the fallback's."""

    def __init__(self, packing: Packing, fallback: Backend) -> None:
        super().__init__(triton_step, packing, fallback)
        self._postponed: SamplerWarning | None = None

    def propose(
        self, kernel: Kernel, state: StoredState, gradients: Sequence[Tensor], noise: StepNoise
    ) -> PreparedStep:
        if self._postponed is not None:
            postponed, self._postponed = self._postponed, None
            raise postponed

        def retry(error: LaunchError) -> PreparedStep:
            try:
                self._give_up(kernel, error)
            except SamplerWarning as warning:  # other blocks may be written already, so it waits
                self._postponed = warning
            return self._fallback.propose(kernel, state, gradients, noise)

        try:
            return _Retried(super().propose(kernel, state, gradients, noise), retry)
        except LaunchError as error:
            self._give_up(kernel, error)
        return self._fallback.propose(kernel, state, gradients, noise)

    def _give_up(self, kernel: Kernel, error: LaunchError) -> None:
        assert isinstance(kernel, Langevin)
        self._fast, like = self._fallback, self._packing.like
        _record_fault(_binaries(kernel, like), like.device, "to launch", _first_cause(error))


class _Retried:
    """A prepared step that gives way to another if the launch that would write it fails."""

    def __init__(self, step: PreparedStep, retry: Callable[[LaunchError], PreparedStep]) -> None:
        self._step, self._retry = step, retry
        self.largest_drift, self.largest_energy = step.largest_drift, step.largest_energy

    def squared_drifts(self) -> Tensor:
        return self._step.squared_drifts()

    def force_energies(self) -> Tensor:
        return self._step.force_energies()

    def events(self) -> Tensor:
        return self._step.events()

    def commit(self, moving: Tensor | None = None) -> Counts:
        try:
            return self._step.commit(moving)
        except LaunchError as error:
            self._step = self._retry(error)
        return self._step.commit(moving)


def triton_step(kernel: Langevin, packing: Packing) -> Backend:
    """Make Triton's step, once its binaries have agreed with the CPU on a small problem.

    Raises:
        CannotCompileError: if Triton is missing or too old, or if the check fails.
    """
    like = packing.like
    key: _Key = (like.device,)  # until Triton has loaded, a fault concerns all of its kernels
    fault = _faults.get(key)
    if fault is None:
        try:
            _require_version()
            from torch_srnl.backends.gpu.self_check import disagreement

            key = _binaries(kernel, like)
            fault = _faults[key] if key in _faults else disagreement(kernel, like)
        except Exception as error:  # no Triton, no C compiler, an old driver or too large a kernel
            fault = _first_cause(error)
    if fault is not None:
        _record_fault(key, like.device, "its check", fault)
        raise CannotCompileError(fault)
    _faults[key] = None
    from torch_srnl.backends.gpu.backend import TritonStep

    return TritonStep(kernel, packing)


def _require_version() -> None:
    import triton

    if TorchVersion(triton.__version__) < LEAST_TRITON:
        raise ImportError(
            f"the kernels need Triton {LEAST_TRITON} or later, but {triton.__version__} is "
            "installed; a newer torch brings a newer Triton"
        )


def _binaries(kernel: Langevin, like: Tensor) -> _Key:
    """Everything that decides which compiled kernels a step launches."""
    from torch_srnl.backends.gpu.layout import shape_for

    geometry, mobility = kernel.geometry, kernel.geometry.mobility
    isotropic = mobility.preconditioner.low == mobility.preconditioner.high
    kinds = type(kernel), type(geometry.region), mobility.symmetric, isotropic
    return like.device, like.dtype, kinds, shape_for(geometry, like)


def _first_cause(error: BaseException) -> str:
    """The type and the message of the error at the root of a chain of causes.

    Triton's compiler wraps an error once for each call, and puts source before its message.
    """
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {getattr(error, 'error_message', None) or error}"


def _record_fault(key: _Key, device: torch.device, failed: str, fault: str) -> None:
    """Remember a fault, and warn if it is the first in this process."""
    is_first, _faults[key] = not any(_faults.values()), fault
    if is_first:
        warn(
            f"Triton's step has failed {failed} on {device}, so torch operations take over. The "
            "law is the same, but steps are slower; backend='tensor' does without Triton. The "
            f"cause: {fault.splitlines()[0]}"
        )
