"""What the user asks to have tuned, and the values that a warm-up tries."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

from torch import Tensor

from torch_srnl.core.tensors import dot
from torch_srnl.mobility import Preconditioner, PreconditionerLike, as_preconditioner
from torch_srnl.optim import Sampler
from torch_srnl.optim.diagonals import Diagonals
from torch_srnl.optim.parts import Part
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
    aim: str = "auto"

    @property
    def sizes_step(self) -> bool:
        """Whether the step's size is free, through lr or through the scale of D."""
        return self.lr or self.preconditioner is not None


@dataclass(frozen=True)
class Setting:
    """One group's dynamics for U; ``step`` is ``lr * temperature``."""

    step: float
    preconditioner: PreconditionerLike | Diagonals = None
    skew: SkewLike = 0.0

    def metric(self, part: Part) -> Preconditioner:
        """D for the vectors of one of the group's parts."""
        places = part.block.places
        if places not in self._metrics:
            self._metrics[places] = as_preconditioner(
                part.block.preconditioner(self.preconditioner)
            )
        return self._metrics[places]

    @cached_property
    def _metrics(self) -> dict[tuple[int, ...], Preconditioner]:
        return {}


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


def at_present_lr(sampler: Sampler, settings: Settings, options: TuningOptions) -> Settings:
    """The same dynamics at the sampler's lr, with D and a tuned J taking up the step's size."""
    result = {}
    for index, setting in settings.items():
        group = sampler.param_groups[index]
        step = float(group["lr"]) * group["temperature"]
        factor: Any = setting.step / step
        matrix = 1.0 if setting.preconditioner is None else setting.preconditioner
        skew = factor * setting.skew if options.skew else setting.skew
        result[index] = Setting(step, factor * matrix, skew)
    return result


def colour(target: Target, settings: Settings, white: Tensor) -> Tensor:
    """Vectors with the covariance ``step * D``, from white ones."""
    return target.join(
        [step**0.5 * D.colour(v) for step, D, v in _by_part(target, settings, white)]
    )


def precondition(target: Target, settings: Settings, vectors: Tensor) -> Tensor:
    """``step * D v``."""
    return target.join([step * D.apply(v) for step, D, v in _by_part(target, settings, vectors)])


def squared_length(target: Target, settings: Settings, vectors: Tensor) -> Tensor:
    """``v' (step D)^-1 v`` for each chain."""
    white = target.join(
        [D.whiten(v) / step**0.5 for step, D, v in _by_part(target, settings, vectors)]
    )
    return dot(white, white)


def _by_part(
    target: Target, settings: Settings, vectors: Tensor
) -> Iterator[tuple[float, Preconditioner, Tensor]]:
    for part in target.parts:
        yield settings[part.group].step, settings[part.group].metric(part), part.take(vectors)
