"""A network's warm-up, which runs in place on the sampler's own steps.

A network may be too large for the copies that the other warm-up makes. `tuning.average` has the
plan, and defines the *load* of a step.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_srnl.constraints import as_convex_set
from torch_srnl.core.precision import narrowed
from torch_srnl.kernels import Rates
from torch_srnl.mobility import Preconditioner, as_preconditioner
from torch_srnl.optim.access import due_bindings_with
from torch_srnl.optim.adoption import planned_lr, slots_of, write_settings
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.defaults import is_network_on_defaults
from torch_srnl.optim.options import read_rates
from torch_srnl.optim.processes import is_sharded, local, whole
from torch_srnl.optim.sampler import Sampler
from torch_srnl.optim.thermostat import LAST_GRADIENT, store_last_gradient, takes_thermostat
from torch_srnl.skew import as_skew
from torch_srnl.tuning import Findings, Setting, Settings, TuningOptions
from torch_srnl.tuning.average import (
    DESCENT_MOMENTUM,
    AveragePlan,
    Curvatures,
    LevelSums,
    Reading,
    diagonals_for,
    measure,
)
from torch_srnl.tuning.metric import pooled_on_costly_sets
from torch_srnl.tuning.settings import diagonal_of, scaled, settings_of

MEAN_SQUARE = "mean_square"
"""The key of the gradient's running mean square in a parameter's state."""

_STANDSTILL = 1e-12
"""The factor on a step that is taken only for the sampler's checks of the gradients."""

_UNITS_A_BUDGET = 20
"""A small budget shortens the plan's shortest window, so that this many fit in it."""

_SHORTEST_UNIT = 10
"""The fewest steps of a window. In a shorter one, any change would pass for chance."""

_TINY = 1e-300
"""It stands in for a zero whose logarithm is needed."""


class NetworkWarmUp:
    """Reads each gradient, renews the groups' settings when the plan says so, and steps.

    Args:
        follows_scheduler: whether a group that has a scheduler keeps that scheduler's lr.
    """

    def __init__(self, plan: AveragePlan, options: TuningOptions, follows_scheduler: bool) -> None:
        self.plan, self._options, self._follows_scheduler = plan, options, follows_scheduler

    @classmethod
    def start(
        cls, bindings: Sequence[Binding], options: TuningOptions, budget: int, *, in_step: bool
    ) -> NetworkWarmUp:
        """Start a warm-up of at most ``budget`` steps. ``in_step`` is true for ``lr="auto"``."""
        groups = [binding.group for binding in bindings]
        params = [param for binding in bindings for param in binding.block.params]
        count, is_mean = sum(map(torch.numel, params)), all(g["num_data"] > 1 for g in groups)
        squares = sum(
            float(_summed(each, _squares(each.block.values()).sum())) for each in bindings
        )
        momentum = max(group.get("momentum", 0.0) for group in groups)
        is_open = all(g.get("momentum") == DESCENT_MOMENTUM or g.get("thermostat") for g in groups)
        plan = AveragePlan(
            size=count // bindings[0].block.chains,
            rows=min(g["num_data"] / g["temperature"] for g in groups) if is_mean else math.inf,
            scale=math.sqrt(squares / count),
            bias=options.bias,
            unit=min(options.steps, max(budget // _UNITS_A_BUDGET, _SHORTEST_UNIT)),
            budget=budget,
            momentum=momentum,
            chooses_momentum=is_open and options.sizes_step,
            has_thermostat=all(map(takes_thermostat, bindings)),
        )
        return cls(plan, options, in_step)

    @classmethod
    def resume(cls, saved: dict[str, Any], options: TuningOptions) -> NetworkWarmUp:
        plan = AveragePlan(**copy.deepcopy(saved))
        plan.windows = [LevelSums(**window) for window in saved["windows"]]
        return cls(plan, options, follows_scheduler=True)

    def saved(self) -> dict[str, Any]:
        """Plain data for `resume`. The mean squares and the last gradient are in the state."""
        return asdict(self.plan)

    @property
    def is_finished(self) -> bool:
        return self.plan.is_finished

    def step(self, sampler: Sampler) -> None:
        """Take one step from the parameters' gradients."""
        plan, (bindings, rates) = self.plan, sampler._due()
        given = sampler._gradients(bindings)
        gradients = list(map(_in_stepped_variables, bindings, given))
        reading = self._read(bindings, gradients)
        if reading is None and (sound := _replace_nonfinite_chains(bindings, gradients)):
            gradients, reading = sound, self._read(bindings, sound)
        if reading is None:  # the sampler raises, or skips the chains that are concerned
            sampler._take_step(bindings, [_shortened(each, _STANDSTILL) for each in rates], given)
            plan.observe(None)
            return
        shortening = plan.shortening(reading)
        for binding, own in zip(bindings, gradients, strict=True):
            squares = binding.block.stored(MEAN_SQUARE)
            torch._foreach_mul_(squares, 1 - plan.weight)
            torch._foreach_addcmul_(squares, own, own, shortening * plan.weight)
        plan.observe(reading)
        if plan.is_due and not plan.is_finished:
            self._renew(earlier := measured_bindings(sampler))
            for pair in zip(earlier, measured_bindings(sampler), strict=True):
                _carry_velocities(*pair)
            bindings, rates = sampler._due()
        if plan.pauses or plan.is_finished:
            sampler._count_step(bindings)
        else:
            sampler._take_step(bindings, [_shortened(each, shortening) for each in rates], given)
        for binding, own in zip(bindings, gradients, strict=True):
            store_last_gradient(binding, own)

    def conclude(self, bindings: Sequence[Binding]) -> Findings:
        """Give the groups their last settings, however far the plan has come."""
        self.plan.stop()
        self._renew(bindings)
        plan = self.plan
        groups = list({binding.index: binding.group for binding in bindings}.values())
        is_news = plan.ran_away and not is_network_on_defaults(groups)  # which has had a warning
        flat = "the weights, which have grown far beyond their start" if is_news else ""
        return Findings(
            unsettled=plan.unsettled, flat=flat, gradient_noise=math.nan, on_average=True
        )

    def _read(self, bindings: Sequence[Binding], gradients: list[list[Tensor]]) -> Reading | None:
        """Summarise a step's gradients for the plan. Return None if one is not finite."""
        products, norms, weights = [], [], 0.0
        for binding, own in zip(bindings, gradients, strict=True):
            block, metric = binding.block, binding.geometry.mobility.preconditioner
            new, old = (
                metric.whiten_gradients(block.packing.join(each)).view(block.chains, -1)
                for each in (own, block.stored(LAST_GRADIENT))
            )
            pairs = (new, new), (new, old), (old, old)
            sums = torch.stack([torch.linalg.vecdot(*pair) for pair in pairs])
            change = torch.linalg.vector_norm(old.sub_(new), dim=1).square()
            sums = _summed(binding, torch.cat([sums, change[None]])).cpu().double()
            products.append(sums * self._load_factor(binding))
            both = _summed(binding, _squares([*own, *block.values()])).tolist()
            norms += both[: len(own)]
            weights += sum(both[len(own) :]) / block.chains
        new, cross, old, change = sum(products[1:], products[0])
        load = float(new.mean())
        if not math.isfinite(load):
            return None
        cosines = (cross / (new * old).sqrt()).nan_to_num(0.0, 0.0, 0.0).tolist()
        levels = [math.log(each + _TINY) for each in (*norms, weights)]
        return Reading(load, float(change.mean()) / 2, cosines, levels)

    def _load_factor(self, binding: Binding) -> float:
        """The factor from the loss's squared whitened gradient to its load, at the planned lr."""
        group, mobility = binding.group, binding.geometry.mobility
        factor = (
            planned_lr(group, self._follows_scheduler)
            * group["num_data"] ** 2
            / group["temperature"]
        )
        return factor * _skew_load_factor(mobility.skew, mobility.preconditioner)

    def _renew(self, bindings: Sequence[Binding]) -> None:
        """Fit D to the gradients' mean squares, and write it and the plan's step to the groups."""
        options, slots = self._options, slots_of(bindings, self._follows_scheduler)
        parts = list(map(_curvatures, bindings))
        if options.preconditioner:
            diagonals = [
                each if b.shard else pooled_on_costly_sets(b.geometry.region, each, math.inf)
                for b, each in zip(bindings, diagonals_for(parts, self.plan.power), strict=True)
            ]
            settings = settings_of(diagonals, [slot.group for slot in slots])
        else:
            diagonals = list(map(_kept_diagonal, bindings, parts))
            settings = [replace(slot.present, step=1.0) for slot in slots]
        unit = measure(parts, diagonals)
        del parts, diagonals
        if not options.skew and "skew" in bindings[0].group:
            settings = _with_kept_skews(settings, bindings)
            unit = unit._replace(
                load=unit.load * max(_skew_load_factor(s.skew, s.metric) for s in settings)
            )
        choice = self.plan.choose(unit)
        if options.skew:
            settings = [replace(each, skew=0.0) for each in settings]
        write_settings(bindings, scaled(settings, choice.step), options, self._follows_scheduler)
        for binding in bindings if self.plan.chooses_momentum else ():
            binding.group.update(momentum=choice.momentum, thermostat=choice.thermostat)


def measured_bindings(sampler: Sampler) -> list[Binding]:
    """The bindings of all parameters that have had a gradient in the warm-up, now or earlier."""
    idle = [p for group in sampler.param_groups for p in group["params"] if p.grad is None]
    squares = {param: sampler.state[param].get(MEAN_SQUARE) for param in idle}
    return due_bindings_with(
        sampler, [p for p, s in squares.items() if s is not None and whole(s).any()]
    )


def wall_contact(sampler: Sampler, binding: Binding) -> float:
    """The share of the moves so far that have touched a wall, over the shards of any binding."""
    counts = sampler.diagnostics()
    own = torch.tensor([counts["wall_contacts"], counts["moves"]], device=binding.block.like.device)
    contacts, moves = _summed(binding, own).tolist()
    return contacts / max(moves, 1)


def _with_kept_skews(settings: Settings, bindings: Sequence[Binding]) -> list[Setting]:
    pairs = zip(settings, bindings, strict=True)
    return [replace(each, skew=binding.geometry.mobility.skew) for each, binding in pairs]


def _skew_load_factor(skew: Any, metric: Preconditioner) -> float:
    """The factor by which a J that is kept raises the load, since it moves the chain too."""
    bound = as_skew(skew).bound
    return 1 + bound**2 / (2 * metric.low * metric.high) if bound else 1.0


def _kept_diagonal(binding: Binding, part: Curvatures) -> Tensor:
    """The diagonal of the group's present D, for the whole vector."""
    metric = as_preconditioner(binding.block.preconditioner(binding.group["preconditioner"]))
    return narrowed(diagonal_of(metric, part.measured.shape[1]), part.measured)


def _in_stepped_variables(binding: Binding, gradients: list[Tensor]) -> list[Tensor]:
    """The loss's gradients with respect to the variables that are stepped, on which D acts."""
    block, variables = binding.block, binding.variables
    if variables is None:
        return gradients
    join, x, weights = block.packing.join, block.read(), read_rates(binding.group).weights
    u = variables.follow(join(block.stored("unconstrained")), x)
    gradient = weights.gradient_in(variables, u, x, join(gradients)) / weights.num_data
    return block.packing.split(gradient, gradients)


def _replace_nonfinite_chains(
    bindings: Sequence[Binding], gradients: list[list[Tensor]]
) -> list[list[Tensor]] | None:
    """The gradients, with a finite chain's in place of each chain that will be skipped.

    It returns None if the groups skip no chains.
    """
    chains = bindings[0].block.chains
    if chains == 1 or any(each.group["nonfinite"] == "raise" or each.shard for each in bindings):
        return None
    flags = [each.reshape(chains, -1).isfinite().all(1).cpu() for own in gradients for each in own]
    is_sound = torch.stack(flags).all(0)
    sources = torch.arange(chains, device="cpu").where(is_sound, is_sound.int().argmax())
    return [[each[sources] for each in own] for own in gradients]


def _shortened(rates: Rates, factor: float) -> Rates:
    return rates if factor == 1 else rates._replace(lr=factor * rates.lr)


def _carry_velocities(old: Binding, new: Binding) -> None:
    """Rescale the velocities for a new D, so that they stay the same when whitened.

    In a plane they are drawn anew.
    """
    block, before, after = new.block, old.geometry.mobility, new.geometry.mobility
    if block.has_velocity and after.plane is not None:
        new.draw_velocities()
    elif block.has_velocity:
        stored = block.stored("velocity")
        white = before.preconditioner.whiten(block.packing.join(stored))
        block.packing.write(stored, after.preconditioner.colour(white))


def _squares(tensors: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch._foreach_norm(list(tensors))).square()


def _summed(binding: Binding, values: Tensor) -> Tensor:
    """Sum the values over the block's shards, if it has any."""
    return binding.shard.reduce(values, dist.ReduceOp.SUM) if binding.shard else values


def _curvatures(binding: Binding) -> Curvatures:
    """The curvatures that the gradients' mean squares show, and those of the prior and the set."""
    block, group = binding.block, binding.group
    triples = zip(block.stored(MEAN_SQUARE), block.params, block.whole_widths, strict=True)
    pieces = [
        _whole(square, param).reshape(block.chains, -1, width).mean(0).cpu()
        for square, param, width in triples
    ]
    measured = torch.cat(pieces, 1).mul_((group["num_data"] / group["temperature"]) ** 2)
    known = narrowed(binding.prior_precision().amax(0), measured) / group["temperature"]
    in_the_gradient = known - group["weight_decay"] / group["temperature"]  # that of ``prior``
    measured.sub_(in_the_gradient).clamp_min_(0)
    if block.constraint is not None:
        half_widths = as_convex_set(block.constraint).coordinate_scales(measured.shape[1])[0]
        half_widths = half_widths[:1] if half_widths.stride(0) == 0 else half_widths
        known = known + narrowed(half_widths, known) ** -2
    if binding.variables is not None:  # a logarithm's curvature is about 1, whatever the set's size
        known = known.where(binding.variables.softplus_scales == 0, 1.0)
    return Curvatures(measured, known, block.whole_widths)


def _whole(tensor: Any, param: Any) -> Tensor:
    """Gather a tensor that is sharded as the parameter is, given this process's part of it."""
    if not is_sharded(param):
        return tensor
    spread: Any = torch.zeros_like(param, dtype=tensor.dtype)
    local(spread).copy_(tensor)
    return spread.full_tensor()
