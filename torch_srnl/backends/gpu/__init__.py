"""The whole step in Triton, for a Ball, a Box or no set. Start reading at `backend.py`.

Triton is optional and slow to import, so only this file is imported before a step needs it.
"""

from __future__ import annotations

from torch_srnl.backends.base import Backend
from torch_srnl.core.compiler import CannotCompileError
from torch_srnl.core.messages import warn
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Kernel, Langevin

_faults: dict[tuple[object, ...], str | None] = {}
"""What the self-check of each kind of step has found on each device."""


def require_triton_kind(kernel: Kernel) -> None:
    mobility = kernel.geometry.mobility if isinstance(kernel, Langevin) else None
    if mobility is None or not mobility.banded or mobility.plane is not None:
        raise ValueError(
            "backend='triton' needs a band or block skew, a diagonal preconditioner or none, "
            "a set without equalities or fixed coordinates, and no transform"
        )


def triton_step(kernel: Langevin, packing: Packing) -> Backend:
    """On a GPU, a like step on a small problem must first agree with the CPU's tensor path."""
    like, geometry = packing.like, kernel.geometry
    if not like.is_cpu:  # where Triton's interpreter runs it
        kinds = type(kernel), type(geometry.region), geometry.mobility.symmetric
        key = (like.device, like.dtype, *kinds, geometry.mobility.euclidean)
        if key not in _faults:
            _check(key, kernel, packing)
        if _faults[key]:
            raise CannotCompileError(_faults[key])
    from torch_srnl.backends.gpu.backend import TritonStep

    return TritonStep(kernel, packing)


def _check(key: tuple[object, ...], kernel: Langevin, packing: Packing) -> None:
    is_first = not any(_faults.values())
    try:
        from torch_srnl.backends.gpu.self_check import disagreement

        fault = disagreement(kernel, packing.like)
    except Exception as error:  # no Triton, no C compiler, an old driver or an old Triton
        fault = f"{type(error).__name__}: {error}"
    _faults[key] = fault
    if fault and is_first:
        warn(
            f"Triton's step has failed its check on {packing.like.device}, so torch operations "
            "take over. The law is the same, but steps are slower; backend='tensor' skips the "
            f"check. The cause: {fault.splitlines()[0]}"
        )
