"""Redrawing the parts of a kinetic chain's velocity that its steps heat.

Under the target law a chain's whitened velocity w is standard normal, whatever its position. So
its length, or its component along any direction that does not depend on w, may be replaced by a
fresh draw. That is a Gibbs step. It takes away the heat of a step with hardly any friction on the
other directions, which a lower momentum would slow down too.

A minibatch's noise lies in few directions, and the difference of two successive gradients is a
draw from it. Redrawing w along that difference therefore cools each direction in proportion to
the noise that heats it, with no estimate of the noise's covariance.

A network's gradient is now and then far larger than usual. A top speed keeps such a kick from
throwing the chain, and the step is still counted as a divergence.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.core.precision import narrowed
from torch_srnl.kernels import Rates
from torch_srnl.noise import derive_key
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.processes import noise_rank

LAST_GRADIENT = "last_gradient"
"""The key of the previous step's gradient in a parameter's state."""

_FEWEST_COORDINATES = 3
"""With fewer, no direction would keep its velocity from one step to the next."""

_TOP_SPEED = 1.5
"""No chain flies faster than ``_TOP_SPEED * sqrt(size + _SIZE_OFFSET)``. Under the target law fewer
than one velocity in a hundred million is that long, at any size."""

_SIZE_OFFSET = 16
"""It raises the top speed of short vectors, whose lengths vary the most."""


class _Motion(NamedTuple):
    """One block's vectors in whitened coordinates, with a row for each chain."""

    binding: Binding
    stored: Tensor
    """The velocities as they were, not whitened."""

    vectors: list[Tensor]
    """The velocity in the middle of the coming kick, where it is independent of the position; the
    second half of that kick; and the change of the gradient, if the thermostat follows it."""

    unit: float
    """The sd of a whitened velocity, which is the square root of the temperature."""


@contextmanager
def thermostat(
    bindings: Sequence[Binding], rates: Sequence[Rates], gradients: Sequence[list[Tensor]]
) -> Iterator[None]:
    """Redraw the velocities for the step that is worked out within. An error puts them back."""
    triples = list(zip(bindings, rates, gradients, strict=True))
    motions = [_motion(*triple) for triple in triples if _uses_thermostat(*triple[:2])]
    size = sum(motion.binding.block.size_of_chain for motion in motions)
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
            store_last_gradient(binding, own)


def takes_thermostat(binding: Binding) -> bool:
    """Whether a thermostat can act: the block must have no equalities and no changed variables."""
    return binding.variables is None and binding.geometry.mobility.plane is None


def store_last_gradient(binding: Binding, gradients: list[Tensor]) -> None:
    """Keep a step's gradients for the next one, as far as they are finite."""
    stored = binding.block.stored(LAST_GRADIENT)
    if binding.group["nonfinite"] == "skip":
        gradients = [
            new.where(new.isfinite(), old) for new, old in zip(gradients, stored, strict=True)
        ]
    torch._foreach_copy_(stored, gradients)


def _redraw(motions: Sequence[_Motion], size: int) -> None:
    """Redraw and store the velocities. Each is a weighted sum of a chain's `_Motion.vectors`."""
    first = motions[0]
    like = first.vectors[0]
    products = sum((_products(motion).to(like) for motion in motions), like.new_zeros(()))
    normal, chi_squared = narrowed(_draws(first.binding, size), like).unbind(-1)
    speed_squared, overlap, noise_squared = products[:, 0, 0], products[:, 0, 2], products[:, 2, 2]

    is_directed = noise_squared > 0
    per_length = noise_squared.rsqrt().where(is_directed, 0.0)
    component = overlap * per_length
    wanted = chi_squared.where(is_directed, chi_squared + normal.square())
    stretch = (wanted / (speed_squared - component.square())).sqrt()
    along = (normal - stretch * component) * per_length

    # These weights give the velocity after the whole kick, with which the chain flies.
    flight = torch.stack([stretch, torch.ones_like(stretch), along], -1)
    speed = torch.einsum("ci,cij,cj->c", flight, products, flight).sqrt()
    brake = (_TOP_SPEED * math.sqrt(size + _SIZE_OFFSET) / speed).clamp_max(1.0)
    changes = brake.unsqueeze(-1) * flight
    changes[:, :2] -= 1
    is_sound = changes.isfinite().all(-1, keepdim=True)

    for binding, stored, vectors, unit in motions:
        weights = changes.to(vectors[0]).T.unsqueeze(-1)
        change = vectors[0].mul_(weights[0])
        for vector, weight in zip(vectors[1:], weights[1:], strict=False):
            change.addcmul_(vector, weight)
        change = change.where(is_sound.to(change.device), 0.0).view(stored.shape)
        metric = binding.geometry.mobility.preconditioner
        _store(binding, stored.add(metric.colour(change), alpha=unit))


def _uses_thermostat(binding: Binding, rates: Rates) -> bool:
    has_velocity = bool(binding.group["step"] and rates.temperature)
    return binding.group["thermostat"] is not None and has_velocity and takes_thermostat(binding)


def _motion(binding: Binding, rates: Rates, gradients: list[Tensor]) -> _Motion:
    block, metric = binding.block, binding.geometry.mobility.preconditioner
    join, unit = block.packing.join, math.sqrt(rates.temperature)
    per_gradient = math.sqrt(rates.lr / 2) / unit
    gradient, stored = join(gradients), join(block.stored("velocity"))
    half_kick = metric.whiten_gradients(binding.energy_gradient(rates, gradient)) * -per_gradient
    vectors = [half_kick.add(metric.whiten(stored), alpha=1 / unit), half_kick]
    if binding.group["thermostat"] == "minibatch":
        change = metric.whiten_gradients(gradient - join(block.stored(LAST_GRADIENT)))
        vectors.append(change.mul_(per_gradient * rates.num_data))
    return _Motion(binding, stored, [each.view(block.chains, -1) for each in vectors], unit)


def _products(motion: _Motion) -> Tensor:
    """The inner products of a chain's vectors, as ``(chains, 3, 3)``. A missing one is zero."""
    vectors = motion.vectors
    products = vectors[0].new_zeros(len(vectors[0]), 3, 3)
    for i, j in combinations_with_replacement(range(len(vectors)), 2):
        products[:, i, j] = products[:, j, i] = torch.linalg.vecdot(vectors[i], vectors[j])
    shard = motion.binding.shard
    return shard.reduce(products, dist.ReduceOp.SUM) if shard else products


def _draws(binding: Binding, size: int) -> Tensor:
    """``(chains, 2)``: a standard normal, and the squared length of ``size - 1`` more."""
    group, chains = binding.group, binding.block.chains
    rank = noise_rank(group["processes"])
    generator = np.random.default_rng(derive_key(group["seed"], rank, "thermostat", group["step"]))
    draws = generator.standard_normal(chains), generator.chisquare(size - 1, chains)
    return torch.from_numpy(np.stack(draws, -1))


def _store(binding: Binding, velocity: Tensor) -> None:
    binding.block.packing.write(binding.block.stored("velocity"), velocity)
