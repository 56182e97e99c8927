"""The exact sampler's taming and flights, by the compiled routines."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_srnl.backends.polyhedron import CoupledFaces, PolyhedronLeapfrog, is_polytope
from torch_srnl.backends.small.geometry import DenseGeometry, fits_dense_kernel
from torch_srnl.backends.small.steps import fly_all, scale_gradients
from torch_srnl.constraints import Box
from torch_srnl.core.compiler import CannotCompileError
from torch_srnl.kernels.flight import Flight
from torch_srnl.kernels.hamiltonian import Leapfrog
from torch_srnl.kernels.taming import OVERDAMPED


def fastest_leapfrog(integrator: Leapfrog, like: Tensor) -> Leapfrog:
    """The integrator, or a compiled form of it for vectors such as ``like``."""
    geometry, size = integrator.geometry, like.shape[-1]

    def write_out() -> DenseGeometry | CoupledFaces | None:
        # Such a box is folded into, which has no cap on the bounces.
        folds = isinstance(geometry.region, Box) and geometry.mobility.diagonal
        if geometry.region is None or folds:
            return None
        if fits_dense_kernel(geometry, like, flat_only=False):
            return DenseGeometry(geometry, like, OVERDAMPED, bridges=False)
        return CoupledFaces(geometry, size) if is_polytope(geometry.region, size) else None

    model = geometry.mobility.cached("leapfrog model", write_out)
    if isinstance(model, CoupledFaces):
        return PolyhedronLeapfrog(geometry, integrator.rates, model)
    return integrator if model is None else CompiledLeapfrog(geometry, integrator.rates, model)


@dataclass(frozen=True)
class CompiledLeapfrog(Leapfrog):
    """The leapfrog step by compiled code. What that cannot finish goes to `Leapfrog`'s methods."""

    model: DenseGeometry

    def half_kick(self, x: Tensor, energy_gradient: Tensor) -> tuple[Tensor, Tensor]:
        impulse = torch.from_numpy(self.impulse(x, energy_gradient))
        return (impulse @ self.model.diffusion).to(x.dtype), impulse.to(x.dtype)

    def fly(self, x: Tensor, velocity: Tensor) -> tuple[Flight, Tensor]:
        flown = self.fly_arrays(x.numpy(force=True), velocity.numpy(force=True))
        if flown is None:
            return super().fly(x, velocity)
        end, turned, events = map(torch.from_numpy, flown)
        inside = torch.from_numpy(np.ones((len(x), 1), bool))
        return Flight(end.to(x.dtype), turned.to(x.dtype), events), inside

    def impulse(self, x: Tensor, energy_gradient: Tensor) -> np.ndarray:
        """The impulse that `half_kick` returns, as an array in float64."""
        if step := self.half_noise_variance:
            scaled_gradients, positions = _stacked(
                energy_gradient.numpy(force=True), x.numpy(force=True)
            )
            with suppress(CannotCompileError):
                scale_gradients(self.model.records, scaled_gradients, positions, step, 0.0, step)
                return scaled_gradients / -self.time
        return super().half_kick(x, energy_gradient)[1].double().numpy()

    def fly_arrays(self, x: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """The fields of a `Flight` in float64, if the compiled code can finish it."""
        states, events = _stacked(x, velocity), np.zeros((len(x), 3), bool)
        with suppress(CannotCompileError):
            if fly_all(self.model.records, states, self.time, events):
                return states[0], states[1], events
        return None


def _stacked(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Copies of both in one C array, as the compiled code needs them."""
    return np.array((first, second), np.float64, order="C")
