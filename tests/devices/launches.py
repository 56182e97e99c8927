"""Which of Triton's kernels a step launches, and with which compile-time options."""

from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import torch

from tests.devices.cases import CPU, DYNAMICS, SETS
from torch_srnl.backends import StoredState
from torch_srnl.core.packing import Packing
from torch_srnl.core.tensors import never_waiting
from torch_srnl.kernels import Geometry, Rates
from torch_srnl.noise import Stream


class Problem(NamedTuple):
    """One vector, with a set and a dynamics from `tests.devices.cases`."""

    region: str
    dynamics: str
    size: int
    dtype: torch.dtype = torch.float32
    skew: float | None = None
    """In place of that of the dynamics."""

    def __str__(self):
        return "-".join(str(each) for each in self if each is not None)

    @property
    def like(self):
        return torch.zeros(1, self.size, dtype=self.dtype)

    def kernel(self):
        kind, skew, diagonal = DYNAMICS[self.dynamics]
        preconditioner = torch.linspace(1, 2, self.size) if diagonal else None
        region = SETS[self.region](self.size)
        return kind(Geometry(self.like, region, self.skew or skew, preconditioner), Rates(0.1))


@contextmanager
def recording(*, launch=False):
    """Collect each distinct kernel with its options, and launch it only if asked to."""
    from torch_srnl.backends.gpu.backend import TritonStep

    found, original = [], TritonStep._launch

    def note(step, function, *arguments, **options):
        if (function, options) not in found:
            found.append((function, options))
        if launch:
            original(step, function, *arguments, **options)

    with mock.patch.object(TritonStep, "_launch", note):
        yield found


def launches(problem):
    from torch_srnl.backends.gpu.backend import TritonStep

    kernel, tensors = problem.kernel(), [problem.like]
    with recording() as found, never_waiting():
        step = TritonStep(kernel, Packing(1, [problem.size], problem.dtype, CPU))
        step.propose(kernel, StoredState(tensors, tensors), tensors, Stream.of(0).at(0)).commit()
    return found
