"""A quick comparison of Triton's step, on its own device, with the CPU's tensor path."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.backends.base import StoredState
from torch_srnl.backends.gpu.backend import TritonStep
from torch_srnl.backends.gpu.layout import Shape, rows_of, shape_for
from torch_srnl.constraints import Ball, Box
from torch_srnl.core.packing import Packing
from torch_srnl.kernels import Geometry, Info, Langevin, Rates, State
from torch_srnl.noise import Stream

_RATES = Rates(lr=1e-4, num_data=3.0, weight_decay=10.0, temperature=0.7)
"""The rates of the small problem. None is 0 or 1, so that a mistake in any of them shows."""

_SPREAD = 0.1
"""The sd of the starting points, before they are projected on a set that is a little smaller."""

_INSIDE = 0.998
"""The starts are then scaled by this. From the wall itself, a grazing flight magnifies rounding."""

_SPARE_LANES = 5
"""A vector this much shorter than a window fits it, and its odd size varies the rows' alignment."""

_POSITION_TOLERANCE = 2e-5
"""The positions may be off by a thousandth of the noise, since the logarithms and sines of the two
devices differ in float32's last digits."""

_VELOCITY_TOLERANCE = 1e-3
"""The velocities may be off by about a thousandth of their standard deviation."""

_REPORT_TOLERANCE = 1e-3
"""The drifts and the energies may be off by this share of the largest."""


def disagreement(kernel: Langevin, like: Tensor) -> str | None:
    """How the binaries that would step vectors such as ``like`` go wrong, or None if they do not.

    They take one step of a small problem, whose chains start by the wall. The first is held still.
    """
    shape, noise = shape_for(kernel.geometry, like), Stream.of("self-check").at(3)
    packing = _small_packing(shape, like)
    host = torch.empty(packing.like.shape, dtype=like.dtype, device="cpu")
    kernel = type(kernel)(_like_geometry(kernel.geometry, host), _RATES)
    x, region = _SPREAD * noise.branch("start").normal(host), kernel.geometry.region
    x = x if region is None else _INSIDE * region.project(x)
    start = kernel.init(x, noise.branch("velocity"))
    gradient = noise.branch("gradient").normal(host) - x / _SPREAD
    moving = torch.arange(len(host), device="cpu").unsqueeze(-1) > 0
    end, info = kernel.step(start, gradient, noise)

    def stored(vectors: Tensor) -> list[Tensor]:
        pieces = vectors.split(packing.widths, 1)
        return [piece.contiguous().to(like.device, copy=True) for piece in pieces]

    velocity = None if start.velocity is None else stored(start.velocity)
    state = StoredState(stored(start.position), velocity)
    step = TritonStep(kernel, packing, shape).propose(kernel, state, stored(gradient), noise)
    step.commit(moving)
    found = State(
        packing.join(state.position), None if velocity is None else packing.join(velocity)
    )
    told = Info(step.squared_drifts(), step.events(), step.force_energies())
    return _difference(found, told, end.where(moving, start), info)


def _difference(found: State, told: Info, expected: State, info: Info) -> str | None:
    drift, energy = info.squared_drift, info.force_energy
    comparisons = {
        "position": (found.position, expected.position, _POSITION_TOLERANCE),
        "velocity": (found.velocity, expected.velocity, _VELOCITY_TOLERANCE),
        "drift": (told.squared_drift, drift, _REPORT_TOLERANCE * float(drift.max())),
        "energy": (told.force_energy, energy, _REPORT_TOLERANCE * float(energy.max())),
        "count of events": (told.events, info.events, 0.0),
    }
    for name, (ours, theirs, tolerance) in comparisons.items():
        if ours is not None and theirs is not None:
            error = float((ours.cpu().double() - theirs.double()).abs().max())
            if not error <= tolerance:  # which NaN fails too
                return f"its {name} differs from the CPU's by {error:.2g}"
    return None


def _small_packing(shape: Shape, like: Tensor) -> Packing:
    """Vectors of three tensors, for several programs. Each spans pieces if the real ones do."""
    size = shape.lanes * 3 // 2 if shape.plan_lanes > 1 else shape.lanes - _SPARE_LANES
    widths = [size // 2, 1, (size - 1) // 2]
    return Packing(rows_of(shape.lanes) + 1, widths, like.dtype, like.device)


def _like_geometry(geometry: Geometry, like: Tensor) -> Geometry:
    """A geometry for the small problem that needs the same binaries as this one."""
    mobility, size = geometry.mobility, like.shape[-1]
    sets = {Ball: Ball(0.8 * _SPREAD * math.sqrt(size)), Box: Box(-_SPREAD, 1.5 * _SPREAD)}
    isotropic = mobility.preconditioner.low == mobility.preconditioner.high
    diagonal = None if isotropic else torch.linspace(0.5, 2, size, device="cpu")
    region = sets.get(type(geometry.region))  # type: ignore[arg-type]
    return Geometry(like, region, 0.0 if mobility.symmetric else 1.0, diagonal)
