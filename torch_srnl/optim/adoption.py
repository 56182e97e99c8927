"""Turns a sampler's groups into a warm-up's inputs, and writes its results back into them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints import Capability, Ordered
from torch_srnl.constraints.interior import leave_wall
from torch_srnl.mobility import LowRankPreconditioner
from torch_srnl.noise import Stream
from torch_srnl.optim.access import mark_tuned, possible_bindings, redraw_velocities
from torch_srnl.optim.adapter import store_position
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.block import LAST_ENERGY_GRADIENT
from torch_srnl.optim.diagonals import Diagonals
from torch_srnl.optim.options import HIERARCHY, Group, read_rates
from torch_srnl.optim.processes import noise_rank
from torch_srnl.optim.sampler import Sampler
from torch_srnl.optim.softplus_scales import SoftplusScales
from torch_srnl.skew import BlockSkew, SkewLike, as_skew
from torch_srnl.target import Target
from torch_srnl.target.standardised import Standardised
from torch_srnl.tuning import Findings, Settings, Slot, TuningOptions, TuningReport
from torch_srnl.tuning.settings import at_present_lr


def tuning_stream(group: Group) -> Stream:
    """The noise of a warm-up that steps copies of the parameters."""
    return Stream.of(group["seed"], "tune", noise_rank(group["processes"]))


def off_the_wall(binding: Binding) -> Tensor:
    """The block's vectors, moved inward if they are on the wall, where many losses are infinite."""
    x = binding.block.read()
    return x if binding.shard or binding.region is None else leave_wall(binding.region, x)


def planned_lr(group: Group, follows_scheduler: bool) -> float:
    """A group's lr, without a scheduler's present factor if the warm-up follows that.

    ``OneCycleLR`` starts far below its peak, and it is the peak that must be a sound step.
    """
    if follows_scheduler and "initial_lr" in group:
        return float(group["max_lr" if "max_lr" in group else "initial_lr"])
    return float(group["lr"])


def slots_of(bindings: Sequence[Binding], follows_scheduler: bool = False) -> list[Slot]:
    """Describe each binding to the warm-up.

    If the user chose a rule at the wall or Triton's step, the warm-up may not change the variables.
    """
    slots = []
    for binding in bindings:
        backend, rule = binding.group.get("backend", "auto"), binding.group.get("boundary")
        may_transform = backend != "triton" and rule not in ("project", "mirror")
        backend = backend.replace("triton", "auto")  # which does not take every D that is tried
        movable = sum(bool(p.numel()) and p.requires_grad for p in binding.group["params"])
        fills_group = len(binding.block.params) >= movable
        rates = read_rates(binding.group)._replace(lr=planned_lr(binding.group, follows_scheduler))
        dynamics = replace(binding.dynamics, rates=rates)
        is_local = binding.local_rows is not None
        slots.append(Slot(dynamics, binding.index, backend, may_transform, fills_group, is_local))
    return slots


def adopt_variables(bindings: Sequence[Binding], target: Target, position: Tensor) -> None:
    """Move the parameters to a position, and give their groups the target's variables."""
    first = bindings[0].block.groups[0]
    first.pop(HIERARCHY, None)
    if isinstance(target, Standardised):
        first[HIERARCHY] = target.hierarchy
        position, target = target.plain_position(position), target.plain
    softplus_scales: dict[int, list[Tensor | None]] = {}
    changed = {}
    for binding, part, x in zip(bindings, target.parts, target.points(position), strict=True):
        block, group = binding.block, binding.group
        block.assign(x)
        values = softplus_scales.setdefault(binding.index, [None] * len(group["params"]))
        for place, own in zip(
            block.places, part.softplus_scales.split(block.packing.widths), strict=True
        ):
            values[place] = own if own.any() else None
        present = (
            binding.variables.softplus_scales
            if binding.variables
            else torch.zeros_like(part.softplus_scales)
        )
        if not torch.equal(part.softplus_scales, present.double()):
            changed[binding.index] = group
    store_position(bindings, target.parts, position)
    for index, group in changed.items():
        group["transform"] = SoftplusScales(softplus_scales[index])


def write_settings(
    bindings: Sequence[Binding],
    settings: Settings,
    options: TuningOptions,
    follows_scheduler: bool = False,
) -> None:
    """Set each group's lr, D and J, as far as the options allow.

    A scheduler would overwrite lr. To follow one, lr is left to it, and D takes up the step's size.
    """
    if follows_scheduler and any("initial_lr" in binding.group for binding in bindings):
        options = options._replace(lr=False)
    if not options.lr:
        settings = at_present_lr(settings, slots_of(bindings, follows_scheduler), options)
    for index in dict.fromkeys(binding.index for binding in bindings):
        own = [
            (b, setting) for b, setting in zip(bindings, settings, strict=True) if b.index == index
        ]
        group, first = own[0][0].group, own[0][1]
        if options.lr:
            set_lr(group, first.step / group["temperature"], [each.group for each in bindings])
        if group.get("thermostat"):  # it was for other batches; a network's warm-up sets it anew
            group["thermostat"] = None
        if options.extrapolate and first.extrapolates:
            group["extrapolate"] = True
        if options.skew:
            group["skew"] = first.skew
        if options.preconditioner:
            group["preconditioner"] = _of_group([(b, setting.preconditioner) for b, setting in own])


def set_lr(group: Group, lr: float, groups: Sequence[Group]) -> None:
    """Set a group's lr. A tensor is filled in place, unless another group shares that tensor."""
    present = group["lr"]
    if not isinstance(present, Tensor):
        group["lr"] = lr
    elif any(other is not group and other["lr"] is present for other in groups):
        group["lr"] = torch.full_like(present, lr)
    else:
        present.fill_(lr)


def start_sampling(sampler: Sampler) -> None:
    """Start sampling with the settings that a warm-up has written to the groups."""
    sampler._plans.clear()
    redraw_velocities(sampler)
    for state in sampler.state.values():
        if LAST_ENERGY_GRADIENT in state:  # it may be from far away, or in other variables
            state[LAST_ENERGY_GRADIENT].zero_()
    mark_tuned(sampler)
    sampler._end_warm_up()


def _of_group(matrices: Sequence[tuple[Binding, Any]]) -> Any:
    """A group's ``preconditioner``, from the D of each of its blocks."""
    binding, matrix = matrices[0]
    count = len(binding.group["params"])
    if len(binding.block.params) == count or not isinstance(matrix, Tensor) or matrix.ndim > 1:
        return matrix
    values: list[Tensor | float] = [1.0] * count
    for binding, diagonal in matrices:
        slices = diagonal.split(binding.block.whole_widths)
        for place, own in zip(binding.block.places, slices, strict=True):
            values[place] = own
    return Diagonals(values)


def unmoved_names(possible: Sequence[Binding], moved: Sequence[Binding]) -> str:
    """List, for a warning, the parameters that could have moved in a warm-up but did not."""
    seen = {name for binding in moved for name in binding.block.names}
    return ", ".join(name for each in possible for name in each.block.names if name not in seen)


def report_of(
    sampler: Sampler,
    bindings: Sequence[Binding],
    findings: Findings,
    bias: float,
    gradients: int,
    on_average: bool,
) -> TuningReport:
    """The report on a sampler that has taken up its new settings."""
    groups, notes = sampler.param_groups, [*findings.faults(), *findings.notes()]
    vectors = sum(binding.block.count // binding.block.chains for binding in bindings)
    if not on_average and vectors > len({binding.index for binding in bindings}):
        notes.append("groups with several vectors get a diagonal D, and no J")
    if hierarchy := groups[0].get(HIERARCHY):
        notes.append(
            f"{len(hierarchy.children)} coordinates take steps in proportion to their width at "
            "each place, which other parameters set"
        )
    tuned = () if on_average else possible_bindings(sampler)
    return TuningReport(
        lr=tuple(float(group["lr"]) for group in groups),
        skew=tuple(_describe_skew(group.get("skew")) for group in groups),
        preconditioner=tuple(_describe_preconditioner(group["preconditioner"]) for group in groups),
        bias=0.0 if sampler._is_exact else bias,
        gradients=gradients,
        hessian_products=0,
        condition_number=findings.condition_number,
        gradient_noise=findings.gradient_noise,
        wall_contact=findings.wall_contact,
        autocorrelation_time=findings.autocorrelation_time,
        notes=tuple(notes),
        treatments=tuple(line for binding in tuned for line in _treatments(binding)),
        leapfrog_steps=groups[0].get("leapfrog_steps"),
        acceptance_rate=findings.acceptance_rate,
        aim="average" if on_average else "worst",
        biases=findings.biases,
        extrapolates=any(group.get("extrapolate") for group in groups),
    )


def _treatments(binding: Binding) -> Iterator[str]:
    """For the report, a line on each set that says how the step treats its wall."""
    rule, region = binding.group.get("boundary", "auto"), binding.geometry.region
    for name, constraint, columns in binding.block.sets():
        treatment = "reflection" if rule in ("auto", "bridge") else f"the {rule} rule"
        if binding.dynamics.bounces and region and Capability.RAY_EXIT not in region.capabilities:
            treatment = "rejection"
        if (
            binding.variables is not None
            and (changed := binding.variables.softplus_scales[columns] != 0).any()
        ):
            some = f" for {int(changed.sum())} of {len(changed)} coordinates"
            ordered = isinstance(getattr(constraint, "constraint", constraint), Ordered)
            treatment = "change of variables" + ("" if ordered or changed.all() else some)
        yield f"{name}, in {constraint}: {treatment}"


def _describe_skew(value: SkewLike) -> str:
    bound = as_skew(value).bound
    if isinstance(value, Tensor):
        return f"dense, of norm {bound:.3g}"
    if isinstance(value, BlockSkew):
        return "2x2 blocks"
    return str(value) if bound else "none"


def _describe_preconditioner(value: Any) -> str:
    if isinstance(value, Diagonals):
        return "diagonal"
    if isinstance(value, LowRankPreconditioner):
        return f"diagonal plus rank {value.rank}"
    if isinstance(value, Tensor):
        return "dense" if value.ndim == 2 else "diagonal"
    return "none" if value is None else f"{value:.3g}"
