"""The exact sampler's taming and flights, by the compiled routines."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_srnl.backends.polyhedron import CoupledFaces, PolyhedronLeapfrog, is_polytope
from torch_srnl.backends.small.geometry import DenseGeometry, fits_dense_kernel
from torch_srnl.backends.small.steps import fly_all, form_pulls
from torch_srnl.constraints import Box
from torch_srnl.core.compiler import CannotCompileError
from torch_srnl.core.memory import as_array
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
    """What the compiled code cannot finish goes to `Leapfrog`'s own methods."""

    model: DenseGeometry

    def half_kick(self, x: Tensor, energy_gradient: Tensor) -> tuple[Tensor, Tensor]:
        if step := self.half_noise_variance:
            pulls = as_array(energy_gradient, torch.float64, energy_gradient.shape).copy()
            with suppress(CannotCompileError):
                form_pulls(
                    self.model.records, pulls, as_array(x, torch.float64, x.shape), step, 0.0, step
                )
                impulse = torch.from_numpy(pulls / -self.time)
                return (impulse @ self.model.diffusion).to(x.dtype), impulse.to(x.dtype)
        return super().half_kick(x, energy_gradient)

    def fly(self, x: Tensor, velocity: Tensor) -> tuple[Flight, Tensor]:
        states = as_array(torch.stack([x, velocity]), torch.float64, (2, *x.shape))
        events = np.zeros((len(x), 3), bool)
        with suppress(CannotCompileError):
            if fly_all(self.model.records, states, self.time, events):
                end, turned = torch.from_numpy(states).to(x.dtype)
                inside = torch.from_numpy(np.ones((len(x), 1), bool))
                return Flight(end, turned, torch.from_numpy(events)), inside
        return super().fly(x, velocity)
