"""What a logger can measure of a running sampler: its energy, and each tensor's steps."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.optim.access import last_statistics, log_prior_of
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.options import read_rates
from torch_srnl.optim.processes import is_sharded
from torch_srnl.optim.sampler import Sampler

Positions: TypeAlias = dict[Binding, Tensor]

_LEAST_MOMENTUM = 0.5
"""With less, the stored velocity keeps too little of a step's heat to correct for the rest."""


class KineticEnergy(NamedTuple):
    """Twice a tensor's kinetic energy over the temperature, and the mean that it should have."""

    measured: float
    expected: float


@torch.no_grad()
def energy(sampler: Sampler, losses: Tensor) -> Tensor | None:
    """Each chain's f, which is ``num_data`` times its loss less its log prior.

    It is None before the first step, and for sharded parameters, as only one process asks for it.
    """
    groups = sampler.param_groups
    if sampler._is_exact:
        return -read_rates(groups[0]).temperature * last_statistics(sampler)["lp"]
    if any(is_sharded(param) for group in groups for param in group["params"]):
        return None
    chains = groups[0]["chains"] or 1
    if not (bindings := list(_stepped(sampler))):
        return None
    total = read_rates(groups[0]).num_data * host_float64(losses).reshape(-1)
    total = total - log_prior_of(bindings)
    for binding in bindings:
        if decay := read_rates(binding.group).weight_decay:
            squares = binding.block.read().square().reshape(chains, -1).sum(1)
            total = total + decay / 2 * host_float64(squares)
    return total


def wall_counts(sampler: Sampler) -> dict[Tensor, tuple[int, int]]:
    """For each tensor in a set, its vectors' moves since the first call, and those at the wall."""
    totals = sampler._monitor.watch_blocks()
    found = ((binding, totals.get(binding.key)) for binding in _stepped(sampler))
    return {
        param: (int(counts[0]), int(counts[1]))
        for binding, counts in found
        if counts and binding.region is not None
        for param in binding.block.params
    }


@torch.no_grad()
def positions(sampler: Sampler, params: Collection[Tensor]) -> Positions:
    """The positions before a step, from which `kinetic_energies` gets an overdamped velocity."""
    return {it: _position(it) for it in _measurable(sampler, params) if not it.block.has_velocity}


@torch.no_grad()
def kinetic_energies(
    sampler: Sampler, params: Collection[Tensor], before: Positions
) -> dict[Tensor, KineticEnergy]:
    """Each tensor's kinetic energy in the step that was just taken.

    An overdamped step's velocity is its length over its time. For a Gaussian law, the measured over
    the expected is the factor by which the step's bias and the gradient's noise raise the variance.
    Unlike the virial, it needs no term for a wall.
    """
    found = {}
    for binding in _measurable(sampler, params):
        block, mobility = binding.block, binding.geometry.mobility
        lr, _, _, temperature = binding.dynamics.rates
        if block.has_velocity:
            velocity = block.packing.join(block.stored("velocity"))
        elif binding in before:
            velocity = (_position(binding) - before[binding]) / math.sqrt(2 * lr)
        else:
            continue
        measured = velocity * mobility.preconditioner.solve(velocity) / temperature
        expected = torch.ones_like(measured)
        if mobility.plane is not None:  # equalities take away degrees of freedom
            noise = binding.stream.at(binding.group["step"]).branch("thermometer")
            thermal = mobility.colour(noise.normal(velocity))
            expected = thermal * mobility.preconditioner.solve(thermal)
        if block.has_velocity:  # friction has already taken this much of the step's heat
            momentum = max(binding.group["momentum"], _LEAST_MOMENTUM)
            measured = expected + (measured - expected) * ((1 + momentum) / (2 * momentum)) ** 2
        pieces = (block.packing.split(each, block.values()) for each in (measured, expected))
        for param, own, due in zip(block.params, *pieces, strict=True):
            found[param] = KineticEnergy(float(own.sum()), float(due.sum()))
    return found


def _stepped(sampler: Sampler) -> Iterator[Binding]:
    return (binding for plan in sampler._plans.values() for binding in plan.bindings)


def _measurable(sampler: Sampler, params: Collection[Tensor]) -> Iterator[Binding]:
    """The bindings that hold one of these tensors, and whose kinetic energy has a meaning.

    Their every vector must take a noisy step with no Metropolis test.
    """
    for binding in _stepped(sampler) if not sampler._is_exact else ():
        rates = read_rates(binding.group)
        is_wanted = any(param in params for param in binding.block.params)
        if is_wanted and rates.lr and rates.temperature and not binding.local_rows:
            yield binding


def _position(binding: Binding) -> Tensor:
    """The block's vectors, in the variables that are stepped."""
    block = binding.block
    if binding.variables is None:
        return block.read()
    return binding.variables.follow(block.packing.join(block.stored("unconstrained")), block.read())
