"""A quick comparison of Triton's step, on its own device, with the CPU's tensor path."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torch_srnl.backends.base import StoredState
from torch_srnl.backends.gpu.backend import TritonStep
from torch_srnl.constraints import Ball, Box
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Geometry, Langevin, Rates
from torch_srnl.noise import Stream

_CHAINS, _WIDTHS = 2, (2500, 7, 1000)
"""Several tensors, which several pieces straddle."""

_RATES = Rates(lr=1e-4, num_data=3.0, weight_decay=10.0, temperature=0.7)

_TOLERANCE = 2e-5
"""A thousandth of the noise. The two logarithms and sines differ in float32's last digits."""


def disagreement(kernel: Langevin, like: Tensor) -> str | None:
    """For a kernel of the same kind as this one, with every chain at the wall."""
    size, noise = sum(_WIDTHS), Stream.of("self-check").at(3)
    host = torch.empty(_CHAINS, size, dtype=like.dtype, device="cpu")
    kernel = replace(kernel, geometry=_like_geometry(kernel.geometry, host), rates=_RATES)
    x, region = 0.1 * noise.branch("start").normal(host), kernel.geometry.region
    state = kernel.init(x if region is None else region.project(x), noise.branch("velocity"))
    gradient = noise.branch("gradient").normal(host) - 10 * x
    expected, _ = kernel.step(state, gradient, noise)

    def stored(vectors: Tensor) -> list[Tensor]:
        return [piece.contiguous().to(like.device) for piece in vectors.split(_WIDTHS, 1)]

    packing = Packing(_CHAINS, _WIDTHS, like.dtype, like.device)
    velocity = None if state.velocity is None else stored(state.velocity)
    found = StoredState(stored(state.position), velocity)
    TritonStep(kernel, packing).propose(kernel, found, stored(gradient), noise).commit()
    error = float((packing.join(found.position).cpu() - expected.position).abs().max())
    return None if error <= _TOLERANCE else f"it differs from the CPU's by {error:.2g}"


def _like_geometry(geometry: Geometry, like: Tensor) -> Geometry:
    mobility, sets = geometry.mobility, {Ball: Ball(5.0), Box: Box(-0.1, 0.15)}
    isotropic = mobility.preconditioner.low == mobility.preconditioner.high
    diagonal = None if isotropic else torch.linspace(0.5, 2, like.shape[-1], device="cpu")
    region = sets.get(type(geometry.region))  # type: ignore[arg-type]
    return Geometry(like, region, 0.0 if mobility.symmetric else 1.0, diagonal)
