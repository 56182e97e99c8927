"""The sampler's kernels with other settings, for any number of chains."""

from __future__ import annotations

from dataclasses import replace

from torch_srnl.backends import choose_backend
from torch_srnl.backends.accelerated import Accelerated
from torch_srnl.backends.cpu.backend import FusedStep
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Geometry, Kernel, Langevin, Overdamped, Rates
from torch_srnl.kernels.joint import Joint
from torch_srnl.noise import Stream
from torch_srnl.optim import ReflectedHMC
from torch_srnl.optim.parts import Part
from torch_srnl.optim.processes import world
from torch_srnl.tuning.settings import Setting, Settings
from torch_srnl.tuning.target import Target

_ROUGH_CAP = 200
"""While exploring, a return to the set need not be exact."""


class Trial:
    """Makes kernels that take the gradient of U.

    A ``faithful`` trial steps as the sampler will. Any other uses the overdamped kernel with its
    default rule, which is safe at any wall.
    """

    def __init__(self, target: Target, settings: Settings, chains: int, *, faithful: bool) -> None:
        self._segments = target.segments
        self._kernels, self._backends = [], []
        for part in target.parts:
            kernel = _kernel(part, settings[part.group], faithful)
            segment = part.segment
            packing = Packing(chains * part.rows, [part.size], segment.dtype, segment.device)
            self._kernels.append(kernel)
            backend = part.binding.group.get("backend", "auto")
            # The exact sampler has no other use for the fused step, which takes long to compile.
            if isinstance(target.sampler, ReflectedHMC) and FusedStep.supports(kernel, packing):
                backend = "tensor"
            self._backends.append(
                choose_backend(backend.replace("triton", "auto"), kernel, packing)
            )

    def kernel(self, step_scale: float = 1.0) -> Kernel:
        """One for all the parts, with this share of each step."""
        kernels = [
            Accelerated(replace(kernel, rates=Rates(step_scale * kernel.rates.lr)), backend)
            for kernel, backend in zip(self._kernels, self._backends, strict=True)
        ]
        return Joint(self._segments, kernels)


def trial_stream(target: Target, *labels: int | str) -> Stream:
    """Noise that the sampler itself never uses. Replicas share it."""
    options = target.sampler.defaults
    rank = world()[0] if options["processes"] == "independent" else 0
    return Stream.of(options["seed"], "tune", *labels, rank)


def _kernel(part: Part, setting: Setting, faithful: bool) -> Langevin:
    cap = part.geometry.cap if faithful else _ROUGH_CAP
    geometry = Geometry(
        part.block.like, part.geometry.region, setting.skew, setting.metric(part), cap
    )
    if faithful:
        return replace(part.kernel, geometry=geometry, rates=Rates(setting.step))
    return Overdamped(geometry, Rates(setting.step))
