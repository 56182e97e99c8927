"""What a back end must offer: a kernel's step on stored tensors, in two halves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

from torch import Tensor

from torch_srnl.kernels import Kernel
from torch_srnl.noise import StepNoise

Counts: TypeAlias = Sequence[int] | Tensor
"""The number of vectors with each of `Info.events`. A step that never waits leaves them on its
device."""


class UnfinishedError(Exception):
    """A back end has met a step that it cannot take, and has changed nothing."""


class LaunchError(Exception):
    """A device's kernel did not compile or launch, and nothing has changed. Its cause says why."""


class StoredState(NamedTuple):
    """A kernel's `State` as an optimizer keeps it: each field as one tensor for each parameter."""

    position: Sequence[Tensor]
    velocity: Sequence[Tensor] | None = None
    unconstrained: Sequence[Tensor] | None = None
    last_gradient: Sequence[Tensor] | None = None


class PreparedStep(Protocol):
    """A step that has been worked out, but not written. It lasts until the back end's next one."""

    largest_drift: float | Tensor
    """The largest of `squared_drifts`. A step that never waits leaves it on its device."""

    def squared_drifts(self) -> Tensor:
        """Each vector's `Info.squared_drift`."""

    largest_energy: float
    """The largest of `force_energies`, or infinity if that would take a wait to find out."""

    def force_energies(self) -> Tensor:
        """Each vector's `Info.force_energy`."""

    def commit(self, moving: Tensor | None = None) -> Counts:
        """Write the step, for all vectors or for those flagged in ``(B, 1)``.

        It cannot fail in any back end that `choose_backend` returns.
        """

    def events(self) -> Tensor:
        """Each vector's `Info.events`, once the step is written."""


class Backend(Protocol):
    """Steps the vectors of one `Packing`."""

    def propose(
        self, kernel: Kernel, state: StoredState, gradients: Sequence[Tensor], noise: StepNoise
    ) -> PreparedStep:
        """Do all of the step that can fail. The state changes only when the result is committed."""
