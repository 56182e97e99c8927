"""Drives the compiled steps for one block."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_srnl.backends.base import Counts, StoredState, UnfinishedError
from torch_srnl.backends.coefficients import Coefficients
from torch_srnl.backends.reports import StepWithRecords
from torch_srnl.backends.small import steps
from torch_srnl.backends.small.geometry import DenseGeometry, fits_dense_kernel
from torch_srnl.backends.small.transfer import WorkingCopy
from torch_srnl.core.memory import Loan, as_array
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Kernel, Kinetic, Overdamped
from torch_srnl.kernels.taming import KINETIC, OVERDAMPED
from torch_srnl.noise import StepNoise, philox


class SmallStep(StepWithRecords):
    """The kinetic kernel, or the overdamped one by the bridge rule in a polyhedron.

    It steps a copy of the state. Between `propose` and `commit` it is the `PreparedStep`.
    """

    def __init__(self, kernel: Overdamped | Kinetic, packing: Packing) -> None:
        like, bridges = packing.like, isinstance(kernel, Overdamped)
        self._position, self._gradient = WorkingCopy(packing), WorkingCopy(packing)
        self._velocity = None if bridges else WorkingCopy(packing)
        self._noise = np.zeros(like.numel() + -like.numel() % 4)
        limit = OVERDAMPED if bridges else KINETIC
        self._geometry = DenseGeometry(kernel.geometry, like, limit, bridges=bridges)
        self._reports, records = np.zeros(len(like), steps.REPORT), np.zeros(1, steps.STEP)
        step = self._step = records[0]
        step["vectors"], step["largest_finite"] = len(like), torch.finfo(like.dtype).max
        step["position"] = self._position.vectors.ctypes.data
        step["scaled_gradient"] = self._gradient.vectors.ctypes.data
        step["velocity"] = 0 if self._velocity is None else self._velocity.vectors.ctypes.data
        step["noise"] = self._noise.ctypes.data
        self._arrays = self._geometry.records, records, self._reports
        self._run = (steps.overdamped if bridges else steps.kinetic).compiled_for(*self._arrays)
        self._inputs = self._geometry.records, self._gradient.vectors, self._position.vectors
        self._factors = 0.0, 0.0, 0.0
        self._scale_gradients = steps.scale_gradients.compiled_for(*self._inputs, *self._factors)
        self._draw = philox.fill.compiled_for(self._noise, True, 0, 0)
        self._kernel: Kernel | None = None
        self._loans: list[tuple[WorkingCopy, Loan]] = []

    @staticmethod
    def supports(kernel: Kernel, packing: Packing) -> bool:
        if type(kernel) is Overdamped and kernel.boundary == "bridge":
            return fits_dense_kernel(kernel.geometry, packing.like, flat_only=True)
        if type(kernel) is Kinetic:
            return fits_dense_kernel(kernel.geometry, packing.like, flat_only=False)
        return False

    def propose(
        self, kernel: Kernel, state: StoredState, gradients: Sequence[Tensor], noise: StepNoise
    ) -> SmallStep:
        step = self._step
        if kernel is not self._kernel:
            assert isinstance(kernel, Overdamped | Kinetic)
            numbers = Coefficients.of(kernel)
            if not (numbers.half_noise_variance if self._velocity is None else numbers.half_time):
                raise UnfinishedError  # with no noise there is no bridge
            for name, value in numbers._asdict().items():
                step[name] = value
            self._factors = numbers.on_gradient, numbers.on_position, numbers.half_noise_variance
            self._kernel = kernel
        self._loans = [(self._position, self._position.read(state.position))]
        self._loans[0][1].require_writable()
        if self._velocity is not None and state.velocity is not None:
            self._loans.append((self._velocity, self._velocity.read(state.velocity)))
        self._gradient.read(gradients)
        self._scale_gradients(*self._inputs, *self._factors)
        self._draw(self._noise, True, noise.step, noise.stream.noise_key)
        step["step"], step["wall_key"] = noise.step, noise.stream.wall_key
        step["largest_drift"] = step["largest_energy"] = 0.0
        if not self._run(*self._arrays):
            raise UnfinishedError
        self.largest_drift = float(step["largest_drift"])
        self.largest_energy = float(step["largest_energy"])
        return self

    def commit(self, moving: Tensor | None = None) -> Counts:
        reports, chosen = self._reports, None
        if moving is not None:
            chosen = as_array(moving, torch.bool, reports.shape)
            reports["touched"][~chosen] = reports["capped"][~chosen] = False
        for field, loan in self._loans:
            field.write(loan, chosen)
        self._loans = []
        touched, capped = np.count_nonzero(reports["touched"]), np.count_nonzero(reports["capped"])
        return int(touched), 0, int(capped)
