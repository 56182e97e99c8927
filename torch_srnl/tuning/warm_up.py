"""`tune`: checks its arguments, runs the warm-up, and writes the result into the sampler."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from torch import Tensor
from torch.optim import Optimizer
from tqdm.auto import tqdm

from torch_srnl.constraints.interior import leave_wall
from torch_srnl.core import checks
from torch_srnl.core.messages import progress_interval, warn
from torch_srnl.core.types import LossClosure
from torch_srnl.optim import (
    ReflectedHMC,
    Sampler,
    as_sampler,
    mark_tuned,
    possible_bindings,
    redraw_velocities,
)
from torch_srnl.optim.closure import Closure
from torch_srnl.optim.energy import require_finite, require_repeatable
from torch_srnl.optim.hmc import check_groups
from torch_srnl.optim.knees import Knees
from torch_srnl.tuning.dense import DenseModel
from torch_srnl.tuning.layers import has_hidden_layers
from torch_srnl.tuning.low_rank import LowRankModel
from torch_srnl.tuning.network import NetworkTuner
from torch_srnl.tuning.report import Measurements, TuningReport, faults, network_report, report_of
from torch_srnl.tuning.schedule import Schedule
from torch_srnl.tuning.settings import Settings, TuningOptions, at_present_lr
from torch_srnl.tuning.target import Target
from torch_srnl.tuning.trajectories import TrajectoryTuner

_LARGEST_BIAS, _STEPS, _FEWEST_STEPS = 0.5, 40, 8

_PATIENCE = 1.0
"""Seconds before a progress line that was not asked for appears."""


def tune(
    sampler: Optimizer,
    closure: LossClosure,
    *,
    bias: float = 0.05,
    lr: bool = True,
    skew: bool = True,
    preconditioner: bool | Literal["diagonal"] = True,
    steps: int = _STEPS,
    dense_limit: int = 256,
    transform: bool = True,
    progress: bool | None = None,
    aim: Literal["auto", "worst", "average"] = "auto",
) -> TuningReport:
    """Move the parameters to the bulk of the posterior, and choose the sampler's settings.

    It writes lr, skew, preconditioner and transform to the sampler's groups, so they stay fixed and
    travel in its checkpoint. Collectors see none of the warm-up. If it fails, the parameters are
    put back. It warns if the chains have not settled, disagree or diverge.

    Args:
        sampler: the sampler to tune.
        closure: computes the loss on a fresh batch, calls ``backward`` on it and returns it.
        bias: the target for the relative error of the sd in any direction, and of means in sds.
            `ReflectedHMC` has none, and gets its ``leapfrog_steps`` too.
        lr: False keeps the sampler's lr, and D then takes up the step's size.
        skew: False keeps the sampler's J.
        preconditioner: False keeps the sampler's D. ``"diagonal"`` allows only a diagonal, which
            keeps a large model on the fused path.
        steps: in each round of the warm-up; up to ten times as many if the gradients are noisy.
        dense_limit: the most parameters for which full matrices are used. Beyond it, D is a
            diagonal plus low rank.
        transform: False keeps the sampler's variables. Otherwise a `Box`, a `Simplex` or `Ordered`
            is stepped in logarithms if the density vanishes or blows up at its wall.
        progress: whether to show a progress line. None shows it on a terminal or in a notebook.
        aim: ``"worst"`` holds every direction to the bias. ``"average"`` lets the step raise the
            mean variance by ``bias / 2``, or the mean loss of a row by ``bias`` if that is less.
            ``"auto"`` takes that for a network beyond ``dense_limit``, and for sharded models.

    Example:
        >>> x = torch.zeros(16, 2, requires_grad=True)
        >>> sampler = SRNSGLD([x], 1e-3, constraint=Ball(20.0), chains=16)
        >>> def closure():
        ...     sampler.zero_grad()
        ...     loss = ((x - 5) / torch.tensor([0.01, 1.0])).square().sum() / 2
        ...     loss.backward()
        ...     return loss
        >>> tune(sampler, closure).preconditioner
        ('dense',)
        >>> round(x[:, 0].mean().item(), 1)
        5.0
    """
    sampler = as_sampler(sampler)
    options = _options(bias, lr, skew, preconditioner, transform)
    checks.integer("steps", steps, at_least=_FEWEST_STEPS)
    checks.integer("dense_limit", dense_limit)
    checks.choice("aim", aim, ("auto", "worst", "average"))
    with _off_the_walls(sampler):
        return _tune(sampler, closure, options._replace(aim=aim), steps, dense_limit, progress)


def tune_briefly(
    sampler: Sampler, closure: LossClosure, bias: float, dense_limit: int, progress: bool
) -> TuningReport:
    """`tune` for a density that is smooth up to the wall, with no long rehearsal.

    The starts are taken as they are, and the caller goes on until its draws have converged.
    """
    options = _options(bias, True, True, True, False)._replace(measures_mixing=False, aim="worst")
    return _tune(sampler, closure, options, _STEPS, dense_limit, progress)


def _tune(
    sampler: Sampler,
    closure: LossClosure,
    options: TuningOptions,
    steps: int,
    dense_limit: int,
    progress: bool | None,
) -> TuningReport:
    options = options._replace(skew=options.skew and "skew" in sampler.defaults)
    warnings: list[str] = []
    with _progress_line(progress) as line:
        evaluate = Closure(closure, sampler)
        report = _on_average(sampler, evaluate, options, steps, dense_limit, line)
        if report is None:
            target = Target(sampler, evaluate, dense_limit, line)
            measured = _warm_up(target, options, steps)
            report, warnings = report_of(target, options, measured), list(faults(target, measured))
    for fault in warnings:
        warn(f"tune: {fault}")
    if options.lr and any("initial_lr" in group for group in sampler.param_groups):
        warn(
            "tune has set lr, but a scheduler made before it may go back to the old one; "
            "remove each group's 'initial_lr', and make the scheduler after tune"
        )
    return report


def _on_average(
    sampler: Sampler,
    closure: Closure,
    options: TuningOptions,
    steps: int,
    dense_limit: int,
    line: tqdm,
) -> TuningReport | None:
    """Tune as for a network; None if the sampler is to be tuned for its worst direction instead."""
    blocks = [binding.block for binding in possible_bindings(sampler)]
    required = options.aim == "average" or any(block.sharded for block in blocks)
    if required and (options.aim == "worst" or isinstance(sampler, ReflectedHMC)):
        raise ValueError(
            "sharded parameters are tuned with aim='average', and ReflectedHMC has no such aim"
        )
    large = sum(block.like.numel() // block.chains for block in blocks) > dense_limit
    may_be_a_network = options.aim == "auto" and large and not isinstance(sampler, ReflectedHMC)
    if not (required or (may_be_a_network and options.sizes_step)):
        return None
    calls = itertools.count(1)

    def evaluate() -> object:
        next(calls)
        line.update()
        return closure()

    if not (required or has_hidden_layers(evaluate, {p for block in blocks for p in block.params})):
        return None
    evaluate()
    _require_tunable(sampler, options)
    tuner = NetworkTuner(sampler, evaluate, options, steps)
    settings = tuner.run()
    _adopt(sampler, settings, options)
    redraw_velocities(sampler)
    mark_tuned(sampler)
    return network_report(sampler, options.bias, next(calls) - 1, tuner.heating, tuner.wall_contact)


def _require_tunable(sampler: Sampler, options: TuningOptions) -> None:
    groups = [
        group for group in sampler.param_groups if any(p.grad is not None for p in group["params"])
    ]
    if not all(group["temperature"] for group in groups):
        raise ValueError("tune needs a positive temperature: at 0 there is no law to sample")
    if not options.lr and not all(float(group["lr"]) for group in groups):
        raise ValueError("lr=False keeps the sampler's lr, so that must be positive")


def _options(
    bias: float, lr: bool, skew: bool, preconditioner: bool | str, transform: bool
) -> TuningOptions:
    if not 0 < checks.number("bias", bias) <= _LARGEST_BIAS:
        raise ValueError(f"bias must be above 0 and at most {_LARGEST_BIAS}, got {bias}")
    switches = (lr, skew, transform, preconditioner == "diagonal" or preconditioner)
    if any(switch not in (True, False) for switch in switches):
        raise ValueError(
            "lr, skew and transform must be True or False; preconditioner may also be 'diagonal'"
        )
    options = TuningOptions(bias, lr, skew, "full" if preconditioner else None)
    if preconditioner == "diagonal":
        options = options._replace(preconditioner="diagonal")
    return options._replace(transform=transform and options.sizes_step)  # which it would change


@contextmanager
def _off_the_walls(sampler: Sampler) -> Iterator[None]:
    """Move starts off the wall, where many losses are infinite. An error puts the starts back."""
    starts = [(binding, binding.block.read()) for binding in possible_bindings(sampler)]
    try:
        for binding, x in starts:
            if not binding.shard and binding.region is not None:
                binding.block.assign(leave_wall(binding.region, x))
        yield
    except BaseException:
        for binding, x in starts:
            binding.block.assign(x)
        raise
    finally:
        sampler.zero_grad()


def _progress_line(shown: bool | None) -> tqdm:
    hidden = None if shown is None else not shown
    delay = 0.0 if shown else _PATIENCE
    return tqdm(
        desc="tune",
        unit=" gradients",
        disable=hidden,
        leave=False,
        delay=delay,
        mininterval=progress_interval(),
    )


def _warm_up(target: Target, options: TuningOptions, steps: int) -> Measurements:
    """Run the schedule, and give its result to the sampler."""
    _require_tunable(target.sampler, options)
    schedule = Schedule(target, LowRankModel if target.large else DenseModel, options, steps)
    start = target.from_parameters(target.join([part.block.read() for part in target.parts]))
    target.probe(start)
    if isinstance(target.sampler, ReflectedHMC):
        settings, end = _for_trajectories(target, schedule, options, steps, start)
    else:
        settings, last = schedule.run(start)
        end = last.end
    target.write(end)
    _adopt_variables(target, end)
    _adopt(target.sampler, settings, options)
    redraw_velocities(target.sampler)
    mark_tuned(target.sampler)
    return schedule.measured


def _for_trajectories(
    target: Target, schedule: Schedule, options: TuningOptions, steps: int, start: Tensor
) -> tuple[Settings, Tensor]:
    """Langevin steps, which are never rejected, find the bulk for the exact sampler too."""
    groups, first = target.sampler.param_groups, target.point(start)
    check_groups(groups)
    require_finite(first)
    for _ in range(2):
        require_repeatable(target.parts, first, target.point(start))
    _, settings, last = schedule.reach_bulk(start)
    require_repeatable(target.parts, target.point(last.end), target.point(last.end))
    tuner = TrajectoryTuner(target, options, steps, schedule.measured, last.end)
    settings = tuner.run(settings)
    for group in groups:
        group["leapfrog_steps"] = tuner.leapfrog_steps
    return settings, tuner.point.position


def _adopt_variables(target: Target, u: Tensor) -> None:
    for part in target.parts:
        if part.variables is not None:
            part.block.packing.write(part.block.stored("unconstrained"), part.take(u))
    for index in {part.group for part in target.parts if part.has_new_variables}:
        group = target.sampler.param_groups[index]
        values: list[Tensor | None] = [None] * len(group["params"])
        for part in (part for part in target.parts if part.group == index):
            slices = part.knees.split(part.block.packing.widths)
            for place, knees in zip(part.block.places, slices, strict=True):
                values[place] = knees if knees.any() else None
        group["transform"] = Knees(values)


def _adopt(sampler: Sampler, settings: Settings, options: TuningOptions) -> None:
    if not options.lr and options.preconditioner:
        settings = at_present_lr(sampler, settings, options)
    for index, setting in settings.items():
        group = sampler.param_groups[index]
        if options.lr and isinstance(group["lr"], Tensor):
            group["lr"].fill_(setting.step / group["temperature"])
        elif options.lr:
            group["lr"] = setting.step / group["temperature"]
        if options.preconditioner:
            group["preconditioner"] = setting.preconditioner
        if options.skew:
            group["skew"] = setting.skew
