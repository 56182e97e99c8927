"""Trial runs with other settings, which leave the user's sampler and its hooks alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.tensors import dot
from torch_srnl.mobility import LowRankPreconditioner, Preconditioner, as_preconditioner
from torch_srnl.noise import derive_key
from torch_srnl.optim import SRNSGLD, ReflectedSGHMC
from torch_srnl.tuning.target import Part, Target

_ROUGH_CAP = 200


@dataclass(frozen=True)
class Setting:
    """One group's dynamics for U; ``step`` is ``lr * temperature``."""

    step: float
    preconditioner: Any = None
    skew: Any = 0.0

    @cached_property
    def metric(self) -> Preconditioner:
        return as_preconditioner(self.preconditioner)


Settings = dict[int, Setting]
"""By the number of the group."""


class Wishes(NamedTuple):
    """What to tune: ``preconditioner`` is None to keep it, or the fullest form allowed."""

    bias: float
    lr: bool = True
    skew: bool = False
    preconditioner: str | None = "full"

    @property
    def sizes_step(self) -> bool:
        """Whether the step's size is free, through lr or through the scale of D."""
        return self.lr or self.preconditioner is not None

    def shapes(self, part: Part, target: Target) -> bool:
        """Whether one D and one J can be fitted to this part: it is its group's only vector."""
        return part.rows == 1 and sum(other.index == part.index for other in target.parts) == 1


def present_settings(target: Target) -> Settings:
    """The sampler's own."""
    return {
        part.index: Setting(
            float(part.group["lr"]) * part.group["temperature"],
            part.group["preconditioner"],
            part.group.get("skew", 0.0),
        )
        for part in target.parts
    }


def scaled(settings: Settings, factor: float) -> Settings:
    return {index: replace(own, step=factor * own.step) for index, own in settings.items()}


def absorbed(target: Target, settings: Settings, wishes: Wishes) -> Settings:
    """The settings at the sampler's own lr, with D and a tuned J taking up the step's size."""
    result = {}
    for index, kept in present_settings(target).items():
        own, factor = settings[index], settings[index].step / kept.step
        matrix: Any = 1.0 if own.preconditioner is None else own.preconditioner
        if isinstance(matrix, LowRankPreconditioner):
            arguments = matrix._arguments()
            matrix = LowRankPreconditioner(
                **arguments | {"diagonal": factor * arguments["diagonal"]}
            )
        else:
            matrix = factor * matrix
        result[index] = Setting(kept.step, matrix, factor * own.skew if wishes.skew else own.skew)
    return result


def colour(target: Target, settings: Settings, white: Tensor) -> Tensor:
    """Vectors with the covariance ``step * D``, from white ones."""
    own = ((settings[part.index], part.take(white)) for part in target.parts)
    return target.join([setting.step**0.5 * setting.metric.colour(v) for setting, v in own])


def squared_length(target: Target, settings: Settings, vectors: Tensor) -> Tensor:
    """``v' (step D)^-1 v`` for each chain."""
    own = ((settings[part.index], part.take(vectors)) for part in target.parts)
    white = target.join([setting.metric.whiten(v) / setting.step**0.5 for setting, v in own])
    return dot(white, white)


class Walker:
    """Any number of chains in the target's sets, moved by whatever force it is given."""

    def __init__(
        self, target: Target, x: Tensor, settings: Settings, label: Any, *, faithful: bool = False
    ) -> None:
        """A ``faithful`` walker uses the sampler's own scheme; others use the default one."""
        self._target, self._steps = target, [settings[part.index].step for part in target.parts]
        self._tensors = [
            part.take(x).to(part.block.like, copy=True).requires_grad_() for part in target.parts
        ]
        kinetic = faithful and isinstance(target.sampler, ReflectedSGHMC)
        groups = []
        for part, tensor in zip(target.parts, self._tensors, strict=True):
            setting, group = settings[part.index], part.group
            own = {"params": [tensor], "constraint": group["constraint"], "lr": setting.step}
            own |= {
                "preconditioner": setting.metric,
                "max_iterations": group["max_iterations"] if faithful else _ROUGH_CAP,
            }
            rule = {"skew": setting.skew, "boundary": group.get("boundary") if faithful else "auto"}
            groups.append(own | ({"momentum": group["momentum"]} if kinetic else rule))
        options = target.sampler.defaults
        self.sampler = (ReflectedSGHMC if kinetic else SRNSGLD)(
            groups,
            0.0,
            scope="row",
            nonfinite="skip",
            seed=derive_key(options["seed"], "tune", label),
            processes=options["processes"],
        )

    @property
    def x(self) -> Tensor:
        return self._target.join([tensor.detach() for tensor in self._tensors])

    @torch.no_grad()
    def move_to(self, x: Tensor) -> None:
        for part, tensor in zip(self._target.parts, self._tensors, strict=True):
            tensor.copy_(part.take(x))

    def step(self, force: Tensor, share: float = 1.0) -> Tensor:
        """Take this share of a step, and return the new points."""
        for part, group, step in zip(
            self._target.parts, self.sampler.param_groups, self._steps, strict=True
        ):
            group["params"][0].grad = part.take(force).to(part.block.like)
            group["lr"] = share * step
        self.sampler._step_without_hooks()
        return self.x


class Walk(NamedTuple):
    """A stretch on the real target."""

    visited: list[Tensor]  # a few points of its second half, the last one last
    centre: Tensor  # the mean point of the second half,
    pull: Tensor  # and the mean force there
    stiffness: float  # step times the mean curvature along the steps
    refused: float  # the share of steps that overshot
    contact: float  # the share of moves that touched the wall


def walk(
    target: Target, x: Tensor, settings: Settings, steps: int, label: Any, *, faithful: bool = False
) -> Walk:
    """Run on the real target. A step that overshoots is taken back, and the next is shorter."""
    walker, force = Walker(target, x, settings, label, faithful=faithful), target.force(x)
    share, refusals, bends, lengths = 1.0, 0.0, 0.0, 1e-30
    visited, centre, pull, late = [], 0 * x[0], 0 * x[0], steps - steps // 2
    for left in reversed(range(steps)):
        moved = walker.step(force, share)
        pulled = target.force(moved)
        bend, length = dot(pulled - force, moved - x), squared_length(target, settings, moved - x)
        taken = bend.abs() <= 1.8 * length / share + 10
        refused = 1 - float(taken.float().mean())
        bends, lengths = bends + float(bend[taken].sum()), lengths + float(length[taken].sum())
        x, force, refusals = moved.where(taken, x), pulled.where(taken, force), refusals + refused
        walker.move_to(x)
        share = share / 4 if refused > 0.2 else min(1.0, 1.5 * share)
        if left < late:
            centre, pull = centre + x.mean(0) / late, pull + force.mean(0) / late
            if left % -(-late // 4) == 0:
                visited.append(x)
    counts = walker.sampler.diagnostics()
    return Walk(
        visited,
        centre,
        pull,
        bends / lengths,
        refusals / steps,
        counts["wall_contacts"] / counts["moves"],
    )
