"""A fast back end, with another behind it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torch_srnl.backends.base import Backend, PreparedStep, StoredState, UnfinishedError
from torch_srnl.core.compiler import CannotCompileError
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Kernel
from torch_srnl.noise import StepNoise


class WithFallback:
    """Tries a fast back end, and gives a step that it cannot take to another, on the same noise.

    The fast one has buffers and code to compile, so it is made at the first step.
    """

    def __init__(
        self, kind: Callable[[Any, Packing], Backend], packing: Packing, fallback: Backend
    ) -> None:
        self._kind, self._packing, self._fallback = kind, packing, fallback
        self._fast: Backend | None = None

    def propose(
        self, kernel: Kernel, state: StoredState, gradients: Sequence[Tensor], noise: StepNoise
    ) -> PreparedStep:
        try:
            if self._fast is None:
                self._fast = self._kind(kernel, self._packing)
            return self._fast.propose(kernel, state, gradients, noise)
        except CannotCompileError:
            self._fast = self._fallback
        except UnfinishedError:
            pass
        return self._fallback.propose(kernel, state, gradients, noise)
