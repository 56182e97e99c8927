"""What the user asks to have tuned, and the values that a warm-up tries."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

from torch import Tensor

from torch_srnl.core.tensors import dot
from torch_srnl.mobility import Preconditioner, PreconditionerLike, as_preconditioner
from torch_srnl.skew import SkewLike
from torch_srnl.tuning.target import Target


class TuningOptions(NamedTuple):
    """`tune`'s arguments. ``preconditioner`` is None to keep it, or the fullest form allowed."""

    bias: float
    lr: bool = True
    skew: bool = False
    preconditioner: Literal["full", "diagonal"] | None = "full"
    transform: bool = False
    measures_mixing: bool = True

    @property
    def sizes_step(self) -> bool:
        """Whether the step's size is free, through lr or through the scale of D."""
        return self.lr or self.preconditioner is not None


@dataclass(frozen=True)
class Setting:
    """One group's dynamics for U; ``step`` is ``lr * temperature``."""

    step: float
    preconditioner: PreconditionerLike = None
    skew: SkewLike = 0.0

    @cached_property
    def metric(self) -> Preconditioner:
        return as_preconditioner(self.preconditioner)


Settings = dict[int, Setting]
"""By the number of the group."""


def present_settings(target: Target) -> Settings:
    """Those that the sampler has."""
    groups = {part.group: target.sampler.param_groups[part.group] for part in target.parts}
    return {
        index: Setting(
            float(group["lr"]) * group["temperature"],
            group["preconditioner"],
            group.get("skew", 0.0),
        )
        for index, group in groups.items()
    }


def scaled(settings: Settings, factor: float) -> Settings:
    """The same with longer or shorter steps."""
    return {index: replace(each, step=factor * each.step) for index, each in settings.items()}


def at_present_lr(target: Target, settings: Settings, options: TuningOptions) -> Settings:
    """The same dynamics at the sampler's lr, with D and a tuned J taking up the step's size."""
    result = {}
    for index, present in present_settings(target).items():
        setting = settings[index]
        factor: Any = setting.step / present.step
        matrix = 1.0 if setting.preconditioner is None else setting.preconditioner
        skew = factor * setting.skew if options.skew else setting.skew
        result[index] = Setting(present.step, factor * matrix, skew)
    return result


def colour(target: Target, settings: Settings, white: Tensor) -> Tensor:
    """Vectors with the covariance ``step * D``, from white ones."""
    pieces = ((settings[part.group], part.take(white)) for part in target.parts)
    return target.join([each.step**0.5 * each.metric.colour(piece) for each, piece in pieces])


def precondition(target: Target, settings: Settings, vectors: Tensor) -> Tensor:
    """``step * D v``."""
    pieces = ((settings[part.group], part.take(vectors)) for part in target.parts)
    return target.join([each.step * each.metric.apply(piece) for each, piece in pieces])


def squared_length(target: Target, settings: Settings, vectors: Tensor) -> Tensor:
    """``v' (step D)^-1 v`` for each chain."""
    pieces = ((settings[part.group], part.take(vectors)) for part in target.parts)
    white = target.join([each.metric.whiten(piece) / each.step**0.5 for each, piece in pieces])
    return dot(white, white)
