"""`tune`: checks its arguments, runs the warm-up, and writes the result into the sampler."""

from __future__ import annotations

from typing import Literal

from torch import Tensor
from torch.optim import Optimizer

from torch_srnl.core import checks
from torch_srnl.core.messages import warn
from torch_srnl.core.types import LossClosure
from torch_srnl.optim import as_sampler, mark_tuned
from torch_srnl.tuning.closure import Closure
from torch_srnl.tuning.dense import DenseModel
from torch_srnl.tuning.low_rank import LowRankModel
from torch_srnl.tuning.report import TuningReport, not_settled, report_of
from torch_srnl.tuning.schedule import Measure, Schedule
from torch_srnl.tuning.settings import Settings, TuningOptions, at_present_lr, present_settings
from torch_srnl.tuning.target import Target

_LARGEST_BIAS, _FEWEST_STEPS = 0.5, 8


def tune(
    sampler: Optimizer,
    closure: LossClosure,
    *,
    bias: float = 0.05,
    lr: bool = True,
    skew: bool = True,
    preconditioner: bool | Literal["diagonal"] = True,
    steps: int = 40,
    dense_limit: int = 256,
) -> TuningReport:
    """Move the parameters to the bulk of the posterior, and set lr, skew and preconditioner.

    The settings are written to the sampler's groups, so they stay fixed and travel in its
    checkpoint. Collectors see none of the warm-up. If it fails, the parameters are put back.

    Args:
        sampler: the sampler to tune.
        closure: computes the loss on a fresh batch, calls ``backward`` on it and returns it.
        bias: the target for the relative error of the sd in any direction, and of means in sds.
        lr: False keeps the sampler's lr, and D then takes up the step's size.
        skew: False keeps the sampler's J.
        preconditioner: False keeps the sampler's D. ``"diagonal"`` allows only a diagonal, which
            keeps a large model on the fused path.
        steps: in each round of the warm-up; up to ten times as many if the gradients are noisy.
        dense_limit: the most parameters for which full matrices are used. Beyond it, D is a
            diagonal plus low rank.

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
    options = _options(bias, lr, skew, preconditioner)
    options = options._replace(skew=options.skew and "skew" in sampler.defaults)
    checks.integer("steps", steps, at_least=_FEWEST_STEPS)
    checks.integer("dense_limit", dense_limit)
    target = Target(sampler, Closure(closure, sampler))
    if not lr and not all(setting.step for setting in present_settings(target).values()):
        raise ValueError("lr=False keeps the sampler's lr, so that must be positive")
    measure: Measure = DenseModel if target.size <= dense_limit else LowRankModel
    schedule, start = Schedule(target, measure, options, steps), target.read()
    try:
        settings, last = schedule.run(start)
    except BaseException:
        target.write(start)
        raise
    finally:
        sampler.zero_grad()
    target.write(last.end)
    _adopt(target, settings, options)
    mark_tuned(sampler)
    if not schedule.measured.settled:
        warn(f"tune: {not_settled()}")
    if lr and any("initial_lr" in group for group in sampler.param_groups):
        warn(
            "tune has set lr, but a scheduler made before it may go back to the old one; "
            "remove each group's 'initial_lr', and make the scheduler after tune"
        )
    return report_of(target, options, schedule.measured, last)


def _options(bias: float, lr: bool, skew: bool, preconditioner: bool | str) -> TuningOptions:
    if not 0 < checks.number("bias", bias) <= _LARGEST_BIAS:
        raise ValueError(f"bias must be above 0 and at most {_LARGEST_BIAS}, got {bias}")
    if preconditioner not in (True, False, "diagonal") or not {lr, skew} <= {True, False}:
        raise ValueError("lr and skew must be True or False; preconditioner may also be 'diagonal'")
    if preconditioner == "diagonal":
        return TuningOptions(bias, lr, skew, "diagonal")
    return TuningOptions(bias, lr, skew, "full" if preconditioner else None)


def _adopt(target: Target, settings: Settings, options: TuningOptions) -> None:
    if not options.lr and options.preconditioner:
        settings = at_present_lr(target, settings, options)
    for index, setting in settings.items():
        group = target.sampler.param_groups[index]
        if options.lr and isinstance(group["lr"], Tensor):
            group["lr"].fill_(setting.step / group["temperature"])
        elif options.lr:
            group["lr"] = setting.step / group["temperature"]
        if options.preconditioner:
            group["preconditioner"] = setting.preconditioner
        if options.skew:
            group["skew"] = setting.skew
