"""The exact kernel for one small vector on the CPU, in NumPy's arithmetic.

On such vectors an operation costs what it takes to call it, and NumPy's calls are several times as
quick as torch's. Without a wall nothing here is compiled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_srnl.backends.small.leapfrog import CompiledLeapfrog
from torch_srnl.core.tensors import identity
from torch_srnl.kernels import State
from torch_srnl.kernels.hamiltonian import Hamiltonian, Launch
from torch_srnl.mobility import Mobility

_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


class Matrices(NamedTuple):
    """D within the set's plane, and a root of it, to multiply rows by."""

    diffusion: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, mobility: Mobility, size: int) -> Matrices:
        unit = identity(torch.zeros(1, size, dtype=torch.float64, device="cpu"))
        return cls(mobility.diffuse(unit).numpy(), mobility.colour(unit).numpy())


@dataclass(frozen=True)
class SmallHamiltonian(Hamiltonian):
    """The exact kernel for one segment, which has no wall or has a `CompiledLeapfrog`.

    Its velocities are NumPy arrays in float64.
    """

    matrices: Matrices

    def _as_vectors(self, values: np.ndarray, like: Tensor) -> np.ndarray:
        return values

    def _colour(self, white: Sequence[Tensor]) -> np.ndarray:
        return white[0].numpy() @ self.matrices.root

    def _half_kick(self, state: State, launch: Launch) -> tuple[np.ndarray, np.ndarray]:
        assert state.evaluation is not None
        (integrator,), gradient = self.integrators, state.evaluation.gradient
        if isinstance(integrator, CompiledLeapfrog):
            impulse = integrator.impulse(state.position, gradient)
        else:
            impulse = np.multiply(
                gradient.numpy(force=True), -integrator.time / 2, dtype=np.float64
            )
        return launch.squared_scale * (impulse @ self.matrices.diffusion), impulse

    def _work(self, velocity: np.ndarray, kick: np.ndarray, impulse: np.ndarray) -> np.ndarray:
        return (impulse * (velocity + 0.5 * kick)).sum(-1, keepdims=True)

    def _halt(self, vectors: np.ndarray, is_moving: np.ndarray) -> np.ndarray:
        return np.where(is_moving, vectors, 0.0)

    def _fly(
        self, x: Tensor, velocity: np.ndarray
    ) -> tuple[Tensor, np.ndarray, np.ndarray, np.ndarray | None]:
        (integrator,), events = self.integrators, None
        if not isinstance(integrator, CompiledLeapfrog):
            end = x.numpy(force=True) + integrator.time * velocity
        elif flown := integrator.fly_arrays(x.numpy(force=True), velocity):
            end, velocity, events = flown
        else:
            position, turned, *rest = super()._fly(x, torch.from_numpy(velocity).to(x.dtype))
            return position, turned.double().numpy(), *rest  # type: ignore[return-value]
        end = end.astype(_NUMPY_TYPES[x.dtype], copy=False)
        return torch.from_numpy(end), velocity, np.isfinite(end).all(-1, keepdims=True), events
