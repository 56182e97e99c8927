"""The warm-up: find the bulk, measure the target there, choose the settings and try them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_srnl.core import checks
from torch_srnl.core.messages import SamplerWarning, advise, warn
from torch_srnl.mobility import LowRankPreconditioner
from torch_srnl.optim import as_sampler
from torch_srnl.skew import as_skew
from torch_srnl.tuning.dense import DenseModel
from torch_srnl.tuning.low_rank import LowRankModel
from torch_srnl.tuning.report import Findings, TuningReport
from torch_srnl.tuning.target import Target
from torch_srnl.tuning.walker import (
    Setting,
    Settings,
    Walk,
    Wishes,
    absorbed,
    present_settings,
    scaled,
    squared_length,
    walk,
)

_MOST_ROUNDS, _HOT = 12, 2.0


def tune(
    sampler: Any,
    closure: Callable[[], Any],
    *,
    bias: float = 0.05,
    lr: bool = True,
    skew: bool = True,
    preconditioner: bool | str = True,
    steps: int = 40,
    dense_limit: int = 256,
) -> TuningReport:
    """Move the parameters to the bulk of the posterior, and set lr, skew and preconditioner.

    The settings are written to the sampler's groups, so they stay fixed and travel in its
    checkpoint. Collectors see none of the warm-up. If it fails, the parameters are put back.

    Args:
        sampler: the sampler to tune.
        closure: as for ``step``: computes the loss on a fresh batch, calls ``backward`` and returns
            it.
        bias: the target for the relative error of the sd in any direction, and of means in sds.
        lr, skew, preconditioner: False leaves that one as it is. ``preconditioner="diagonal"``
            allows only a diagonal, which keeps a large model on the fused path.
        steps: in each round of the warm-up; there are usually four to six rounds.
        dense_limit: the most parameters for which full matrices are used. Beyond it, D is a
            diagonal plus low rank.
    """
    sampler = as_sampler(sampler)
    if not 0 < checks.number("bias", bias) <= 0.5:
        raise ValueError(f"bias must be above 0 and at most 0.5, got {bias}")
    if preconditioner not in (True, False, "diagonal") or not {lr, skew} <= {True, False}:
        raise ValueError("lr and skew must be True or False; preconditioner may also be 'diagonal'")
    checks.integer("steps", steps, at_least=8)
    form = "diagonal" if preconditioner == "diagonal" else "full" if preconditioner else None
    wishes = Wishes(bias, lr, skew and "skew" in sampler.defaults, form)
    target, findings = Target(sampler, closure), Findings()
    if not lr and not all(own.step for own in present_settings(target).values()):
        raise ValueError("lr=False keeps the sampler's lr, so that must be positive")
    model = (
        DenseModel if target.size <= checks.integer("dense_limit", dense_limit) else LowRankModel
    )
    start = target.read()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SamplerWarning)  # trial steps are meant to be too large
            settings, last, settled = _warm_up(target, start, model, wishes, steps, findings)
    except BaseException:
        target.write(start)
        raise
    finally:
        sampler.zero_grad()
    target.write(last.visited[-1])
    _freeze(target, settings, wishes)
    sampler._monitor.tuned = True
    if not settled:
        warn(f"tune: {_not_settled()}")
    if lr and any("initial_lr" in group for group in sampler.param_groups):
        warn(
            "tune has set lr, but a scheduler made before it may go back to the old one; "
            "remove each group's 'initial_lr', and make the scheduler after tune"
        )
    return _report(target, wishes, findings, last, settled)


def _warm_up(
    target: Target,
    x: Tensor,
    measure: type[DenseModel] | type[LowRankModel],
    wishes: Wishes,
    steps: int,
    findings: Findings,
) -> tuple[Settings, Walk, bool]:
    target.probe(x)
    settings = {k: Setting(own.step or 1e-6) for k, own in present_settings(target).items()}

    def explore(x: Tensor, bias: float, label: Any) -> tuple[Settings, Walk, int]:
        settings, relaxation = model.exploring(bias)
        length = int(min(max(3 * relaxation, steps), 10 * steps))
        return settings, walk(target, x, settings, length, label), length

    # Fast, hot rounds until the chains go no further than noise would take them.
    for number in range(_MOST_ROUNDS):
        model = measure(target, [x], settings, findings)
        settings, last, length = explore(x, _HOT, number)
        travelled = (
            float(squared_length(target, settings, last.visited[-1] - x).mean()) / target.size
        )
        heat, x = (1 + _HOT * target.noisy) ** 2, last.visited[-1]
        settled = travelled < 4 * length * heat and last.refused < 0.5
        if settled and number:
            break
    for bias in (0.7, 0.2) if target.noisy else (0.2,):
        _, last, _ = explore(last.visited[-1], bias, ("cooling", bias))
    settings = measure(target, last.visited, settings, findings).final(wishes, last)

    # A last trial on the real target, which may be stiffer than any quadratic model of it.
    for number in range(6):
        last = walk(target, last.visited[-1], settings, steps, ("trial", number), faithful=True)
        excess = last.stiffness / (4 * wishes.bias)
        if (excess < 1.3 and last.refused < 0.05) or not wishes.sizes_step:
            break
        factor = 0.5 if excess < 1.3 else 1 / excess
        settings = scaled(settings, factor)
        if findings.autocorrelation_time is not None:
            findings.autocorrelation_time /= factor
    return settings, last, settled


def _freeze(target: Target, settings: Settings, wishes: Wishes) -> None:
    if not wishes.lr and wishes.preconditioner:
        settings = absorbed(target, settings, wishes)
    for index, own in settings.items():
        group = target.sampler.param_groups[index]
        if wishes.lr and isinstance(group["lr"], Tensor):
            group["lr"].fill_(own.step / group["temperature"])
        elif wishes.lr:
            group["lr"] = own.step / group["temperature"]
        if wishes.preconditioner:
            group["preconditioner"] = own.preconditioner
        if wishes.skew:
            group["skew"] = own.skew


def _not_settled() -> str:
    return "the chains were still travelling. " + advise(
        "Raise steps=, or start nearer the posterior."
    )


def _report(
    target: Target, wishes: Wishes, findings: Findings, last: Walk, settled: bool
) -> TuningReport:
    groups = target.sampler.param_groups
    remarks = {
        _not_settled(): not settled,
        (
            "the loss is not convex here, so the bias target is a guide only. "
            + advise("Run check_bias.")
        ): not findings.convex,
        f"the loss is flat in {findings.flat_directions} directions, which only a prior or the set "
        "can bound": findings.flat_directions,
        "the wall's own bias limits the step": findings.limited_by_wall,
        (
            "minibatch noise limits the step; larger batches or a ControlVariate would raise it"
        ): findings.gradient_noise > 2,
        "the step that was kept is too large for the bias target": not (
            wishes.lr or wishes.preconditioner
        )
        and (last.stiffness > 5 * wishes.bias or last.refused > 0.05),
        "groups with several vectors have only their lr tuned": not all(
            wishes.shapes(part, target) for part in target.parts
        ),
    }
    return TuningReport(
        lr=tuple(float(group["lr"]) for group in groups),
        skew=tuple(_describe_skew(group.get("skew")) for group in groups),
        preconditioner=tuple(_describe_preconditioner(group["preconditioner"]) for group in groups),
        bias=wishes.bias,
        gradients=target.gradients,
        hessian_products=target.products if target.exact_products else 0,
        condition_number=findings.condition_number,
        gradient_noise=findings.gradient_noise,
        wall_contact=last.contact,
        autocorrelation_time=findings.autocorrelation_time,
        notes=tuple(remark for remark, holds in remarks.items() if holds),
    )


def _describe_skew(value: Any) -> str:
    bound = as_skew(value).bound
    if isinstance(value, Tensor):
        return f"dense, of norm {bound:.3g}"
    return str(value) if bound else "none"


def _describe_preconditioner(value: Any) -> str:
    if isinstance(value, LowRankPreconditioner):
        return f"diagonal plus rank {len(value._arguments()['values'])}"
    if isinstance(value, Tensor):
        return "dense" if value.ndim == 2 else "diagonal"
    return "none" if value is None else f"{value:.3g}"
