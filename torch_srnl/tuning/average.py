"""The windows of a network's warm-up, which needs only a few copies of the parameters.

A step heats each direction by ``lr E[F^2] / 2`` of the temperature, for the force F along it,
whether that comes from curvature or from the batches' noise. A network has a few directions so
stiff that holding them to 5% stops all the others, and its predictions hardly depend on them. So
the aim here is the total, which is known from the gradients alone. It is the energy by which the
step raises the chain above the posterior, ``lr E[F' D F] / 4``. D is ``1 / sqrt(E[F^2])``, as in
RMSprop. Of all diagonals with that energy it has the least sum of the relaxation times ``1 / D``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_srnl.skew import as_skew
from torch_srnl.target import Evaluation
from torch_srnl.tuning.findings import Findings
from torch_srnl.tuning.settings import (
    Setting,
    Settings,
    Slot,
    TuningOptions,
    at_present_lr,
    scaled,
    settings_of,
)

_NEIGHBOURS = 0.1
"""Each coordinate also gets this share of its tensor's mean curvature. A unit that seems dead, or
an input that is rare, may be needed at any step."""

_DIRECTIONS_A_ROW = 4
"""Most directions of a far larger model are the prior's alone, and must not dilute the average."""

_RAMP = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
"""The shares of the aim in the first windows, each of ``steps`` steps."""

_LONG_WINDOWS = 6
"""So many follow at the full aim."""

_LONG = 5
"""They are this many times as long."""

_INERT = 1e-9
"""Below this share of the largest, a tensor's gradient is rounding. That of a bias before a batch
norm is, and the running statistics could not follow long steps of it. So it gets the shortest."""

_BLOW_UP = 25.0
"""A step that heats by this multiple of the aim ends its window, which is taken back."""

_MOST_BLOW_UPS = 12
"""Each halves the aim, as does a window with a divergence."""


class Curvatures(NamedTuple):
    """Of one part's whole vectors, on the CPU."""

    measured: Tensor
    """``(rows, size)``: the mean square of the energy's gradient, times the gain on its noise."""

    known: Tensor
    """What the prior and the set add: one number, or one for each coordinate."""

    widths: Sequence[int]
    """Of each tensor's slice."""


class Network(Protocol):
    """Chains that step in place, since a model may be too large for copies, or sharded."""

    slots: Sequence[Slot]
    size: int
    """Of one chain."""

    rows: float
    """Of the data, over the temperature; infinite if the loss is not a mean over rows."""

    def begin(self, settings: Settings) -> None:
        """Step with these from now on, and remember where the chains are."""

    def step(self, weight: float, limit: float) -> tuple[float, int]:
        """Take a gradient, which gets this weight in the mean squares, and a step.

        Returns the energy that the step adds to a chain, and the number of divergences. The
        gradient is left out if that energy reaches the limit.
        """

    def undo(self) -> None:
        """Go back to where `begin` was called."""

    def curvatures(self) -> list[Curvatures]:
        """From the mean squares as they stand. The caller may overwrite them."""

    def pooled(self, index: int, steps: Tensor) -> Tensor:
        """A part's diagonal, with one number on each set that would be slow with more."""


class HeatingWindow:
    """Steps with fixed settings, and measures the energy that they add."""

    def __init__(self, network: Network, length: int, predicted: float, limit: float) -> None:
        self._network, self._length, self._limit = network, length, limit
        self.predicted, self.energy = predicted, 0.0
        self.steps = self.divergences = 0

    @property
    def blew_up(self) -> bool:
        return self.energy == math.inf

    @property
    def is_over(self) -> bool:
        return self.blew_up or self.steps >= self._length

    def advance(self, evaluation: Evaluation | None) -> None:
        # Each window halves the weight of the earlier ones in the gradients' mean squares.
        energy, divergences = self._network.step(1 - 0.5 ** (1 / self._length), self._limit)
        self.energy += energy / self._length if energy < self._limit else math.inf
        self.steps, self.divergences = self.steps + 1, self.divergences + divergences


class AverageSchedule:
    """Windows of rising heat, each with the D and the step that the earlier ones call for."""

    def __init__(self, network: Network, options: TuningOptions) -> None:
        self._network, self._options = network, options
        self.findings = Findings(
            unsettled="the step was still being raised", gradient_noise=math.nan
        )
        self._windows = [(share, options.steps) for share in _RAMP]
        self._windows += [(1.0, _LONG * options.steps)] * _LONG_WINDOWS
        self._aim = options.bias / 4 * min(network.size, _DIRECTIONS_A_ROW * network.rows)
        self._limit, self._correction, self._blow_ups = _BLOW_UP * self._aim, 1.0, 0
        self._is_predictable = False

    def first(self) -> HeatingWindow:
        share, length = self._windows[0]
        settings, predicted = self._settings(share * self._aim / self._correction)
        self._network.begin(settings)
        self._is_predictable = bool(self._options.preconditioner) and not any(
            as_skew(each.skew).bound for each in settings
        )
        return HeatingWindow(self._network, length, predicted, self._limit)

    def after(self, window: HeatingWindow) -> HeatingWindow | None:
        if window.blew_up or window.divergences:
            reached = window.predicted * self._correction / self._windows[0][0]
            self._aim = min(self._aim, reached) * (0.5 if window.blew_up else 0.6)
        if window.blew_up:
            self._network.undo()
            self._blow_ups += 1
            if self._blow_ups > _MOST_BLOW_UPS:
                raise FloatingPointError("tune found no step at which the loss stays finite")
            return self.first()
        if not self._is_predictable:  # a kept D or J heats in ways that the prediction leaves out
            self._correction = max(window.energy / window.predicted, self._correction / 2)
        self.findings.heating = 2 * window.energy / self._network.size
        self._windows.pop(0)
        if not self._windows:
            self.findings.unsettled = ""
            return None
        if len(self._windows) <= _LONG_WINDOWS:
            self.findings.unsettled = "the gradients' scales were still being measured"
        return self.first()

    def conclude(self, window: HeatingWindow | None) -> Settings:
        share = self._windows[0][0] if self._windows else 1.0
        return self._settings(share * self._aim / self._correction)[0]

    def _settings(self, energy: float) -> tuple[Settings, float]:
        """Those that are predicted to add this energy, and the prediction.

        It is less if the curvature of the prior and the sets, which is known, allows only less.
        """
        options, network = self._options, self._network
        parts, diagonals, total, stiffest = network.curvatures(), [], 0.0, 0.0
        means = [
            [float(each.mean()) for each in p.measured.split(list(p.widths), 1)] for p in parts
        ]
        largest = max(map(max, means))
        for index, typical in enumerate(means):
            measured, known, widths = parts.pop(0)
            steps = measured.mean(0)
            for piece, mean in zip(steps.split(list(widths)), typical, strict=True):
                piece += largest if mean < _INERT * largest else _NEIGHBOURS * mean
            steps.add_(known).clamp_min_(_INERT * largest or 1.0).rsqrt_()
            steps = steps if options.preconditioner else steps.fill_(1.0)
            total += float(measured.add_(known).mul_(steps).sum()) / 4
            stiffest = max(stiffest, float(torch.mul(steps, known, out=measured[0]).max()))
            diagonals.append(network.pooled(index, steps))
            del measured
        limits = (energy, total), (2 * (1 - (1 + options.bias) ** -2), stiffest)
        factor = min((allowed / used for allowed, used in limits if used), default=1.0)
        settings: Settings = [Setting(1.0) for slot in network.slots]
        if options.preconditioner:
            settings = settings_of(diagonals, [slot.group for slot in network.slots])
        if not options.skew:
            pairs = zip(settings, network.slots, strict=True)
            settings = [replace(each, skew=slot.present.skew) for each, slot in pairs]
        return at_present_lr(scaled(settings, factor), network.slots, options), factor * total
