"""The back end for a kernel that wraps another: torch operations around the inner one's step."""

from __future__ import annotations

from torch import Tensor

from torch_srnl.backends.accelerated import Accelerated
from torch_srnl.backends.base import Backend
from torch_srnl.backends.tensor import TensorBackend
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Extrapolated, Info, Kernel, State
from torch_srnl.kernels.transformed import Transformed
from torch_srnl.noise import StepNoise


class WrappingBackend(TensorBackend):
    """Steps a `Transformed` or an `Extrapolated` kernel, with a back end for its inner one."""

    def __init__(self, packing: Packing, inner: Backend) -> None:
        super().__init__(packing)
        self._inner = inner

    def _step(
        self, kernel: Kernel, state: State, gradient: Tensor, noise: StepNoise
    ) -> tuple[State, Info]:
        assert isinstance(kernel, Transformed | Extrapolated)
        return kernel.step_by(Accelerated(kernel.inner, self._inner), state, gradient, noise)
