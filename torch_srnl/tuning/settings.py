"""What a warm-up may change, and the values that it tries."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_srnl.kernels import Dynamics, Extrapolated, Geometry, Overdamped, Rates
from torch_srnl.mobility import LowRankPreconditioner, Preconditioner, as_preconditioner
from torch_srnl.skew import SkewLike
from torch_srnl.target import Part, Target

_USUAL_CHAINS = 4
"""With fewer chains the windows are longer, so that no variance rests on a handful of draws."""

Matrix: TypeAlias = Tensor | LowRankPreconditioner
"""A fitted D: a diagonal or a full matrix in float64 on the CPU, or a diagonal plus low rank."""


class Quantity(NamedTuple):
    """A function of the parameters whose bias is to be measured."""

    name: str
    """What messages call it."""

    function: Callable[[Sequence[Tensor]], Tensor]
    """Maps each part's vectors to values ``(B, elements)``."""

    limit: float
    """The bias, in its own sds, beyond which the user is warned."""

    is_asked: bool = False
    """Whether the user named it. Its sd then counts too, and the step is shortened for it."""


class TuningOptions(NamedTuple):
    """`tune`'s arguments. ``preconditioner`` is None to keep it, or the fullest form allowed."""

    bias: float = 0.05
    lr: bool = True
    skew: bool = False
    preconditioner: Literal["full", "diagonal"] | None = "full"
    transform: bool = True
    steps: int = 40
    dense_limit: int = 256
    measures_mixing: bool = True
    """False for a caller that goes on until its draws have converged."""

    extrapolate: bool = True
    quantities: Sequence[Quantity] = ()

    @property
    def sizes_step(self) -> bool:
        """Whether the step's size is free, through lr or through the scale of D."""
        return self.lr or self.preconditioner is not None

    def unit(self, chains: int) -> int:
        """The unit of the windows' lengths, in steps."""
        return self.steps * max(_USUAL_CHAINS // chains, 1)


@dataclass(frozen=True)
class Setting:
    """One part's dynamics for the energy ``f / T``, so ``step`` is ``lr * temperature``."""

    step: float
    preconditioner: Any = None
    skew: SkewLike = 0.0
    extrapolates: bool = False

    @cached_property
    def metric(self) -> Preconditioner:
        """The preconditioner D as an operator."""
        return as_preconditioner(self.preconditioner)

    def scaled(self, factor: float) -> Setting:
        """The same with a longer or a shorter step."""
        longer = replace(self, step=factor * self.step)
        if "metric" in vars(self):  # a full one is costly to factorise again
            vars(longer)["metric"] = self.metric
        return longer


Settings: TypeAlias = Sequence[Setting]
"""A setting for each part of a target."""


class Slot(NamedTuple):
    """The kernel that is to step one part of a target."""

    dynamics: Dynamics
    """The kernel, with the lr, the D and the J that it has before the warm-up."""

    group: int = 0
    """Parts of one group share a step. Only a group of one vector gets a full D, or a J."""

    backend: str = "auto"
    may_transform: bool = True
    fills_group: bool = True
    """False if its group has other tensors, even ones that are in no part."""

    is_local: bool = False
    """Whether its vectors stay put when a batch leaves them out."""

    @property
    def present(self) -> Setting:
        """The setting that the kernel has before the warm-up."""
        mobility = self.dynamics.geometry.mobility
        return Setting(self.dynamics.half_noise_variance, mobility.preconditioner, mobility.skew)

    def with_setting(self, part: Part, setting: Setting) -> Dynamics:
        """The dynamics for the part's present variables, with these settings."""
        cap, like = self.dynamics.geometry.cap, part.segment.like()
        geometry = Geometry(like, part.remaining, setting.skew, setting.metric, cap)
        if isinstance(self.dynamics, Overdamped):
            kind = Extrapolated if setting.extrapolates else Overdamped
            return kind(geometry, Rates(setting.step), self.dynamics.boundary)
        return replace(self.dynamics, geometry=geometry, rates=Rates(setting.step))


def is_whole_group(index: int, parts: Sequence[Part], slots: Sequence[Slot]) -> bool:
    """Whether the part at this index is its group's only vector."""
    is_alone = sum(each.group == slots[index].group for each in slots) == 1
    return parts[index].rows == 1 and is_alone and slots[index].fills_group


def scaled(settings: Settings, factor: float) -> Settings:
    """The settings with each step multiplied by this factor."""
    return [setting.scaled(factor) for setting in settings]


def settings_of(covariances: Sequence[Matrix], groups: Sequence[int]) -> Settings:
    """The settings whose ``step * D`` are these matrices, and whose J is zero.

    In each group, D's diagonal has a geometric mean of one, so lr has the size of a variance.
    """
    logs: dict[int, list[Tensor]] = {group: [] for group in groups}
    for matrix, group in zip(covariances, groups, strict=True):
        logs[group].append(diagonal_of(matrix).log())
    steps = {
        group: math.exp(sum(float(each.sum()) for each in own) / sum(map(len, own)))
        for group, own in logs.items()
    }
    pairs = zip(covariances, groups, strict=True)
    return [Setting(steps[group], 1 / steps[group] * matrix) for matrix, group in pairs]


def at_present_lr(settings: Settings, slots: Sequence[Slot], options: TuningOptions) -> Settings:
    """The same dynamics at the kernels' own lr, with D and a fitted J taking up the step's size.

    That is needed only if lr is kept and D is not.
    """
    if options.lr or not options.preconditioner:
        return settings
    result = []
    for setting, slot in zip(settings, slots, strict=True):
        factor: Any = setting.step / slot.present.step
        skew = factor * setting.skew if options.skew else setting.skew
        matrix = factor * setting.preconditioner
        result.append(Setting(slot.present.step, matrix, skew, setting.extrapolates))
    return result


def diagonal_of(matrix: Tensor | Preconditioner, size: int | None = None) -> Tensor:
    """The matrix's diagonal. ``size`` is needed unless the matrix is a fitted one."""
    if isinstance(matrix, Tensor):
        return matrix if matrix.ndim == 1 else matrix.diagonal()
    size = size or len(matrix.conditional_variances())
    like = torch.zeros(1, size, dtype=torch.float64, device="cpu")
    diagonal, left, right = matrix.terms(like)
    return diagonal + (left * right).sum(0)


def whitened_moves(target: Target, settings: Settings, moves: Tensor) -> Tensor:
    """Displacements ``(..., size)`` in the coordinates where ``step * D`` is the identity."""
    pieces = [
        setting.metric.whiten(moves[..., part.columns].reshape(-1, part.size)) / setting.step**0.5
        for part, setting in zip(target.parts, settings, strict=True)
    ]
    return _joined(pieces, moves)


def whitened_gradients(target: Target, settings: Settings, gradients: Tensor) -> Tensor:
    """Gradients in the same coordinates."""
    pieces = []
    for part, setting in zip(target.parts, settings, strict=True):
        rows = gradients[..., part.columns].reshape(-1, part.size)
        pieces.append(setting.metric.whiten_gradients(rows) * setting.step**0.5)
    return _joined(pieces, gradients)


def _joined(pieces: Sequence[Tensor], like: Tensor) -> Tensor:
    rows = [piece.reshape(*like.shape[:-1], -1) for piece in pieces]
    return rows[0] if len(rows) == 1 else torch.cat(rows, -1)
