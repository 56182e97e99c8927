"""Each chain's energy, from a closure that returns each chain's loss."""

from __future__ import annotations

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import epsilon, norm
from torch_srnl.kernels.hamiltonian import Point
from torch_srnl.kernels.joint import join
from torch_srnl.optim.parts import Part
from torch_srnl.optim.processes import world

NOT_REPEATABLE = (
    "the closure gave two different losses at one point, as it does with minibatches, dropout or "
    "data that changes between steps. ReflectedHMC's Metropolis test needs one fixed loss: use all "
    "the data and model.eval(), or use ReflectedSGHMC. No step was taken"
)

_REPEATABLE, _ROUNDING = 1e-3, 8
"""Energies may differ by this much, and by these units of rounding: sums may change their order."""

_REPEATABLE_FORCE = 1e-2
"""The same, as a share of the force. At a plain start, all batches may have one loss."""


def measure_point(
    parts: Sequence[Part], u: Tensor, points: Sequence[Tensor], loss: object
) -> Point:
    """From the closure's result and gradients at u, where the parameters hold ``points``."""
    losses = _per_chain(loss, len(u), parts[0].binding.group)
    energy, forces = -log_density(parts, points, losses), []
    for part, x in zip(parts, points, strict=True):
        force = part.force(x, part.block.gradients()).detach()
        if part.variables is not None:
            force = part.variables.pull_back(part.take(u), x, force, 1.0)
            added = part.variables.added_energy(part.take(u), x, force)
            energy = energy + host_float64(added).view(len(u), -1).sum(-1, keepdim=True)
        forces.append(force)
    return Point(u, join([part.segment for part in parts], forces), energy, losses)


def log_density(parts: Sequence[Part], points: Sequence[Tensor], losses: Tensor) -> Tensor:
    """``-f / T`` for each chain. It is that of the parameters, so it has no Jacobian."""
    rates = parts[0].kernel.rates
    energy = losses * (rates.num_data / rates.temperature)
    for part, x in zip(parts, points, strict=True):
        if decay := part.kernel.rates.weight_decay:
            squares = host_float64(x).square().view(len(losses), -1).sum(-1, keepdim=True)
            energy = energy + squares * (decay / (2 * rates.temperature))
    return -energy


def energy_resolution(parts: Sequence[Part], point: Point) -> float:
    """The rounding of the energy. A loss that was only cast to float64 still shows its digits."""
    rates, loss = parts[0].kernel.rates, point.loss
    kept = (loss.to(dtype) for dtype in (torch.float32, torch.float64))
    precision = next(epsilon(each) for each in kept if torch.equal(each.double(), loss))
    return precision * float(loss.abs().max()) * rates.num_data / rates.temperature


def require_repeatable(parts: Sequence[Part], first: Point, second: Point) -> None:
    allowed = _REPEATABLE + _ROUNDING * energy_resolution(parts, first)
    change, size = norm(first.force - second.force), norm(first.force)
    same_force = not (change > _REPEATABLE_FORCE * size.max()).any()
    if not (same_force and (first.energy - second.energy).abs().max() <= allowed):
        raise ValueError(NOT_REPEATABLE)


def require_finite(point: Point) -> None:
    finite = point.energy.isfinite()[:, 0] & point.force.isfinite().all(-1).cpu()
    if not finite.all():
        raise FloatingPointError(
            f"the loss or the gradient of chain {int(finite.int().argmin())} is NaN or infinite "
            "where it starts; no step was taken. Start it where the loss is defined"
        )


def _per_chain(loss: object, chains: int, group: dict[str, object]) -> Tensor:
    if isinstance(loss, float):
        loss = torch.tensor(loss, dtype=torch.float64, device="cpu")
    if not isinstance(loss, Tensor):
        raise TypeError(f"ReflectedHMC's closure must return the loss, got {type(loss).__name__}")
    if loss.numel() != chains:
        wanted = "one loss" if group["chains"] is None else f"each chain's loss, shaped ({chains},)"
        raise ValueError(
            "ReflectedHMC tests each chain by its own loss, so the closure must return "
            f"{wanted}, but it returned shape {tuple(loss.shape)}. Call backward() on the sum, and "
            "return the losses themselves"
        )
    loss = loss.detach().reshape(chains, 1)
    if group["processes"] == "replicated" and world()[1] > 1:  # as DDP averages the gradients
        loss = loss / world()[1]
        dist.all_reduce(loss)
    return host_float64(loss)
