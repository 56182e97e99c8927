"""The ways to run a kernel on a model's tensors, and the one place where a way is chosen.

The tensor back end calls the kernel itself. The others are faster forms of the same step, and are
tested against it on the same noise.
"""

from __future__ import annotations

from torch_srnl.backends.base import Backend, Counts, Proposal, StoredState
from torch_srnl.backends.cpu.backend import CpuBackend
from torch_srnl.backends.tensor import TensorBackend
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Kernel

__all__ = ["BACKENDS", "Backend", "Counts", "Proposal", "StoredState", "choose_backend"]

BACKENDS = ("auto", "tensor", "triton")


def choose_backend(name: str, kernel: Kernel, packing: Packing) -> Backend:
    """The back end for this kernel, and for any that differs from it only in its rates."""
    if name == "triton":
        from torch_srnl.backends.triton import TritonBackend  # slow to import, and optional

        return TritonBackend(kernel, packing)
    if name == "auto" and CpuBackend.supports(kernel, packing):
        return CpuBackend(packing)
    return TensorBackend(packing)
