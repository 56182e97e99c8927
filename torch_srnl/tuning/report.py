"""What a warm-up found and chose."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from torch_srnl.constraints import Capability, Ordered
from torch_srnl.core.messages import advise
from torch_srnl.mobility import LowRankPreconditioner, PreconditionerLike
from torch_srnl.optim import Sampler
from torch_srnl.optim.diagonals import Diagonals
from torch_srnl.optim.monitor import reparametrise
from torch_srnl.optim.parts import Part
from torch_srnl.skew import BlockSkew, SkewLike, as_skew
from torch_srnl.tuning.settings import TuningOptions
from torch_srnl.tuning.target import Target

_NOISE_THAT_LIMITS = 2.0
"""Gradient noise of this many times the curvature cuts the step to a third."""

_FUNNEL = 1.0
"""A coupling at which one sd of a parameter adds the whole curvature of another direction."""

_TREATMENTS_SHOWN = 12


@dataclass
class Measurements:
    """What a warm-up learns of the target; None where its method does not find out."""

    condition_number: float | None = None
    gradient_noise: float = 0.0
    flat_directions: int = 0
    convex: bool = True
    coupling: float = 0.0
    wall_contact: float = 0.0
    acceptance_rate: float | None = None
    gaussian: bool = True
    settled: bool = False
    chains_agree: bool = True
    divergences: float = 0.0
    limited_by_wall: bool = False
    step_too_large: bool = False
    autocorrelation_time: float | None = None
    too_slow_to_measure: bool = False


@dataclass(frozen=True)
class TuningReport:
    """The result of `tune`; print it.

    Attributes:
        lr, skew, preconditioner: for each group, its step size and a word on its J and its D.
        bias: the target for the relative error of sds, and of means in sds.
        gradients, hessian_products: calls of the closure, and second derivatives taken.
        condition_number: of the curvature along the wall; None for a large target.
        gradient_noise: the variance of minibatch noise over the curvature, in the worst direction.
        wall_contact: the share of steps that touched a wall.
        autocorrelation_time: predicted steps for each effective sample of the slowest parameter.
            It is None for a large target, and NaN if the warm-up was too short to tell.
        notes: anything that deserves attention.
        treatments: for each set, how its wall is dealt with.
        leapfrog_steps, acceptance_rate: for `ReflectedHMC`, whose bias is 0; otherwise None.
        aim: whether the bias is that of the ``"worst"`` direction, or the ``"average"`` one.

    Example:
        >>> x = torch.zeros(8, 2, requires_grad=True)
        >>> report = tune(PSGLD([x], 1e-3, chains=8), lambda: x.square().sum() / 2)
        >>> round(report.lr[0], 1), report.notes
        (0.2, ())
    """

    lr: tuple[float, ...]
    skew: tuple[str, ...]
    preconditioner: tuple[str, ...]
    bias: float
    gradients: int
    hessian_products: int
    condition_number: float | None
    gradient_noise: float
    wall_contact: float
    autocorrelation_time: float | None
    notes: tuple[str, ...]
    treatments: tuple[str, ...] = ()
    leapfrog_steps: float | None = None
    acceptance_rate: float | None = None
    aim: str = "worst"

    def __str__(self) -> str:
        curvature = "their differences"
        if self.hessian_products:
            curvature = f"{self.hessian_products} Hessian products"
        aim = f"a bias of {self.bias:.0%}" if self.bias else "exact sampling"
        lines = [f"Tuned for {aim}, with {self.gradients} gradients and {curvature}."]
        if self.aim == "average":
            lines = [f"Tuned for {aim} at most on average, with {self.gradients} gradients."]
        for index, (lr, skew, preconditioner) in enumerate(
            zip(self.lr, self.skew, self.preconditioner, strict=True)
        ):
            lines.append(
                f"  group {index}: lr {lr:.3g}, skew {skew}, preconditioner {preconditioner}"
            )
        facts = {
            "leapfrog steps in a trajectory": self.leapfrog_steps,
            "acceptance rate": self.acceptance_rate,
            "condition number": self.condition_number,
            "gradient noise over curvature": self.gradient_noise,
            "share of moves that touch the wall": self.wall_contact,
            "steps for an effective sample, predicted": self.autocorrelation_time,
        }
        lines += [f"  {treatment}" for treatment in self.treatments[:_TREATMENTS_SHOWN]]
        if len(self.treatments) > _TREATMENTS_SHOWN:
            lines.append(f"  and {len(self.treatments) - _TREATMENTS_SHOWN} more sets")
        for name, value in facts.items():
            if value is not None and not math.isnan(value):
                lines.append(f"  {name}: {value:.3g}")
        return "\n".join(lines + [f"  note: {note}" for note in self.notes])


def report_of(target: Target, options: TuningOptions, measured: Measurements) -> TuningReport:
    """The report on a sampler that has taken up its new settings."""
    groups = target.sampler.param_groups
    return TuningReport(
        *_of_each_group(target.sampler),
        bias=options.bias if measured.acceptance_rate is None else 0.0,
        gradients=target.gradients,
        hessian_products=target.products if target.exact_products else 0,
        condition_number=measured.condition_number,
        gradient_noise=measured.gradient_noise,
        wall_contact=measured.wall_contact,
        autocorrelation_time=measured.autocorrelation_time,
        notes=(*faults(target, measured), *_notes(target, measured)),
        leapfrog_steps=groups[0].get("leapfrog_steps"),
        acceptance_rate=measured.acceptance_rate,
        treatments=tuple(line for part in target.parts for line in _treatments(part)),
    )


def network_report(
    sampler: Sampler, bias: float, gradients: int, heating: float, wall_contact: float
) -> TuningReport:
    """The same for the average aim. ``heating`` is a share of the temperature."""
    notes = (
        f"the step heats the average direction by {heating:.1%}, but a few stiff ones by far more",
        "a network goes on settling after the warm-up, so give the collector a burn_in",
    )
    return TuningReport(
        *_of_each_group(sampler),
        bias=bias,
        gradients=gradients,
        hessian_products=0,
        condition_number=None,
        gradient_noise=math.nan,
        wall_contact=wall_contact,
        autocorrelation_time=None,
        notes=notes,
        aim="average",
    )


def _of_each_group(sampler: Sampler) -> tuple[tuple[float, ...], tuple[str, ...], tuple[str, ...]]:
    groups = sampler.param_groups
    return (
        tuple(float(group["lr"]) for group in groups),
        tuple(_describe_skew(group.get("skew")) for group in groups),
        tuple(_describe_preconditioner(group["preconditioner"]) for group in groups),
    )


def faults(target: Target, measured: Measurements) -> Iterator[str]:
    """The reasons, if any, not to trust the draws that will follow."""
    if not measured.settled:
        advice = advise("Raise steps=, or start nearer the posterior.")
        yield f"the chains were still travelling. {advice}"
    elif not measured.chains_agree and target.chains > 1:
        advice = advise(
            "Compare their traces. If they lie in different modes, start them all in the best one, "
            "or rule the others out with a set such as Ordered; if they are only slow, run until "
            "summary() is quiet."
        )
        yield f"the chains disagree after the warm-up. {advice}"
    elif measured.too_slow_to_measure and measured.coupling > _FUNNEL:
        advice = advise(
            "Write a hierarchical model in its other form (centred or non-centred), or give its "
            "scales a prior that keeps them from zero. ReflectedSGHMC may also do better."
        )
        yield (
            "the posterior is a funnel that the warm-up could not cover: one parameter sets the "
            f"width of others, so the draws may miss its narrow end. {advice}"
        )
    if measured.divergences:
        walled = any(part.geometry.region is not None for part in target.parts)
        advice = advise(f"Lower lr. {reparametrise(walled)}")
        share = f"{measured.divergences:.2%}"
        yield f"{share} of moves diverge at the step that was kept, so draws may be wrong. {advice}"


def _treatments(part: Part) -> Iterator[str]:
    rule = part.binding.group.get("boundary", "auto")
    for name, constraint, columns in part.block.sets():
        changed = part.knees[columns] != 0
        treatment = "reflection" if rule in ("auto", "bridge") else f"the {rule} rule"
        region = part.geometry.region
        if part.kernel.bounces and region and Capability.RAY_EXIT not in region.capabilities:
            treatment = "rejection"
        if changed.any():
            some = f" for {int(changed.sum())} of {len(changed)} coordinates"
            ordered = isinstance(getattr(constraint, "constraint", constraint), Ordered)
            treatment = "change of variables" + ("" if ordered or changed.all() else some)
        yield f"{name}, in {constraint}: {treatment}"


def _notes(target: Target, measured: Measurements) -> Iterator[str]:
    if measured.too_slow_to_measure:
        yield "mixing is too slow for the warm-up to measure it: run until summary() is quiet"
    if not measured.convex and measured.acceptance_rate is None:
        advice = advise("Run check_bias.")
        yield f"the loss is not convex here, so the bias target is a guide only. {advice}"
    if measured.flat_directions:
        count = measured.flat_directions
        yield f"the loss is flat in {count} directions, which only a prior or the set can bound"
    if measured.limited_by_wall:
        yield "the wall's own bias limits the step"
    if measured.gradient_noise > _NOISE_THAT_LIMITS:
        yield "minibatch noise limits the step; larger batches or a ControlVariate would raise it"
    if measured.step_too_large:
        yield "the step that was kept is too large for the bias target"
    if not all(map(target.is_whole_group, target.parts)):
        yield "groups with several vectors get a diagonal D, and no J"


def _describe_skew(value: SkewLike) -> str:
    bound = as_skew(value).bound
    if isinstance(value, Tensor):
        return f"dense, of norm {bound:.3g}"
    if isinstance(value, BlockSkew):
        return "2x2 blocks"
    return str(value) if bound else "none"


def _describe_preconditioner(value: PreconditionerLike | Diagonals) -> str:
    if isinstance(value, Diagonals):
        return "diagonal"
    if isinstance(value, LowRankPreconditioner):
        return f"diagonal plus rank {value.rank}"
    if isinstance(value, Tensor):
        return "dense" if value.ndim == 2 else "diagonal"
    return "none" if value is None else f"{value:.3g}"
