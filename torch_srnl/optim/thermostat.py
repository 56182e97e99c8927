"""Redrawing the parts of a kinetic chain's velocity that its steps heat.

Under the target law a chain's whitened velocity w is standard normal, whatever its position. So
its length, or its component along any direction that does not depend on w, may be replaced by a
fresh draw. That is a Gibbs step. It takes away the heat of a step with hardly any friction on the
other directions, which a lower momentum would slow down too.

A minibatch's noise lies in few directions, and the difference of two successive gradients is a
draw from it. Redrawing w along that difference therefore cools each direction in proportion to
the noise that heats it, with no estimate of the noise's covariance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.core.precision import narrowed
from torch_srnl.kernels import Rates
from torch_srnl.noise import derive_key
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.processes import world

LAST_GRADIENT = "last_gradient"
"""The key of the previous step's gradient in a parameter's state."""

_FEWEST_COORDINATES = 3
"""With fewer, no direction would keep its velocity from one step to the next."""


class _Motion(NamedTuple):
    """One block's vectors in whitened coordinates, with a row for each chain."""

    binding: Binding
    stored: Tensor
    """The velocities as they were, not whitened."""

    velocity: Tensor
    """In the middle of the coming kick, where it is independent of the position."""

    noise: Tensor | None
    """The change of the gradient since the last step, if the thermostat follows it."""

    unit: float
    """The sd of a whitened velocity, which is the square root of the temperature."""


@contextmanager
def thermostat(
    bindings: Sequence[Binding], rates: Sequence[Rates], gradients: Sequence[list[Tensor]]
) -> Iterator[None]:
    """Redraw the velocities for the step that is worked out within. An error puts them back."""
    triples = list(zip(bindings, rates, gradients, strict=True))
    motions = [_motion(*triple) for triple in triples if _is_governed(*triple[:2])]
    size = sum(_size(motion.binding) for motion in motions)
    try:
        if size >= _FEWEST_COORDINATES:
            _redraw(motions, size)
        yield
    except BaseException:
        for motion in motions:
            _store(motion.binding, motion.stored)
        raise
    for binding, _, own in triples:
        if binding.group["thermostat"] == "minibatch":
            remember(binding, own)


def remember(binding: Binding, gradients: list[Tensor]) -> None:
    """Keep a step's gradients for the next one."""
    torch._foreach_copy_(binding.block.stored(LAST_GRADIENT), gradients)


def _redraw(motions: Sequence[_Motion], size: int) -> None:
    """The new velocity is ``stretch * velocity + along * noise``, for two numbers a chain."""
    first = motions[0]
    products = [_products(motion).to(first.velocity) for motion in motions]
    speed_squared, overlap, noise_squared = sum(products[1:], products[0]).unbind(-1)
    normal, chi_squared = narrowed(_draws(first.binding, size), first.velocity).unbind(-1)

    is_directed = noise_squared > 0
    per_length = noise_squared.rsqrt().where(is_directed, 0.0)
    component = overlap * per_length
    wanted = chi_squared.where(is_directed, chi_squared + normal.square())
    stretch = (wanted / (speed_squared - component.square())).sqrt()
    along = (normal - stretch * component) * per_length
    is_sound = (stretch + along).isfinite().unsqueeze(-1)

    for binding, stored, velocity, noise, unit in motions:
        change = velocity * (stretch - 1).unsqueeze(-1).to(velocity)
        if noise is not None:
            change.addcmul_(noise, along.unsqueeze(-1).to(noise))
        change = change.where(is_sound.to(change.device), 0.0).view(stored.shape)
        metric = binding.geometry.mobility.preconditioner
        _store(binding, stored.add(metric.colour(change), alpha=unit))


def _is_governed(binding: Binding, rates: Rates) -> bool:
    """A velocity in a plane, or in other variables than the gradient's, is left to the friction."""
    group, is_plain = binding.group, binding.variables is None
    has_velocity = bool(group["step"] and rates.temperature)
    is_free = is_plain and binding.geometry.mobility.plane is None
    return group["thermostat"] is not None and has_velocity and is_free


def _size(binding: Binding) -> int:
    return sum(param.numel() for param in binding.block.params) // binding.block.chains


def _motion(binding: Binding, rates: Rates, gradients: list[Tensor]) -> _Motion:
    block, metric = binding.block, binding.geometry.mobility.preconditioner
    join, unit = block.packing.join, math.sqrt(rates.temperature)
    half_time = math.sqrt(rates.lr / 2)
    gradient, stored = join(gradients), join(block.stored("velocity"))
    energy_gradient = rates.weights.gradient(join(block.values()), gradient)
    velocity = metric.whiten(stored).sub_(metric.whiten_gradients(energy_gradient), alpha=half_time)
    noise = None
    if binding.group["thermostat"] == "minibatch":
        change = metric.whiten_gradients(gradient.sub_(join(block.stored(LAST_GRADIENT))))
        noise = change.mul_(half_time * rates.num_data / unit).view(block.chains, -1)
    return _Motion(binding, stored, velocity.div_(unit).view(block.chains, -1), noise, unit)


def _products(motion: _Motion) -> Tensor:
    """``(chains, 3)``: velocity with velocity, velocity with noise, and noise with noise."""
    velocity, noise = motion.velocity, motion.noise
    products = velocity.new_zeros(len(velocity), 3)
    products[:, 0] = torch.linalg.vecdot(velocity, velocity)
    if noise is not None:
        products[:, 1] = torch.linalg.vecdot(velocity, noise)
        products[:, 2] = torch.linalg.vecdot(noise, noise)
    shard = motion.binding.shard
    return shard.reduce(products, dist.ReduceOp.SUM) if shard else products


def _draws(binding: Binding, size: int) -> Tensor:
    """``(chains, 2)``: a standard normal, and the squared length of ``size - 1`` more."""
    group, chains = binding.group, binding.block.chains
    rank = world()[0] if group["processes"] == "independent" else 0
    generator = np.random.default_rng(derive_key(group["seed"], rank, "thermostat", group["step"]))
    draws = generator.standard_normal(chains), generator.chisquare(size - 1, chains)
    return torch.from_numpy(np.stack(draws, -1))


def _store(binding: Binding, velocity: Tensor) -> None:
    binding.block.packing.write(binding.block.stored("velocity"), velocity)
