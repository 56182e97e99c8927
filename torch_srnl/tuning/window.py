"""A window of the warm-up: some steps with fixed settings, and the record that they leave."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import epsilon
from torch_srnl.kernels import Dynamics
from torch_srnl.noise import Noise, Stream
from torch_srnl.target import Evaluation, Target
from torch_srnl.tuning.settings import Settings, Slot

_RECORDED_NUMBERS = 1 << 19
"""A window's record is thinned to about this many numbers, which bounds the cost of a fit."""

_FEWEST_ROWS = 128
"""However large the target, a record has this many positions over all chains if it can."""

_FEWEST_DRAWS = 8
"""The same for each chain."""

_NOISE_EVERY = 4
"""With minibatches, the chains stand still after so many steps, to show the gradient's noise."""

_NOISE_FLOOR = 64
"""The units of rounding by which two gradients at one point may differ without being noisy."""


class Setup(NamedTuple):
    """What a window is run with."""

    target: Target
    slots: Sequence[Slot]
    stream: Stream
    """Noise that no other window uses."""

    def dynamics(self, settings: Settings) -> list[Dynamics]:
        """Each part's kernel with these settings."""
        triples = zip(self.slots, self.target.parts, settings, strict=True)
        return [slot.with_setting(part, setting) for slot, part, setting in triples]

    @property
    def backends(self) -> list[str]:
        """The back end that each part asks for."""
        return [slot.backend for slot in self.slots]


class Draws(NamedTuple):
    """Positions and gradients ``(2, runs, draws, size)``, in float64 on the CPU.

    A run is a stretch of one chain. The two halves along the first axis are nearly independent, so
    what is found in one can be tested on the other.
    """

    positions: Tensor
    gradients: Tensor
    noise: Tensor
    """Rows of the gradient's noise; none without minibatches."""


class Window:
    """Steps all the chains ``length`` times. A subclass says how.

    Attributes:
        dynamics: those of each part.
        position: where the next gradient is wanted.
        end: the last position that is known to be sound.
        moves, contacts, refused: the chains' steps, those at a wall, and those taken back.
        infinite: the steps at which the loss was not finite, and the kernel took no notice.
        undefined: for each column, how often its gradient was not finite where the loss might be.
        records: positions and their gradients, at evenly spaced steps.
        watched: some columns of the parameters whose every step is kept, in ``trace``.
    """

    def __init__(
        self, setup: Setup, settings: Settings, start: Tensor, length: int, noisy: bool = False
    ) -> None:
        self.setup, self.settings, self.length, self.noisy = setup, settings, length, noisy
        self.start = self.position = self.end = start
        self.dynamics: Sequence[Dynamics] = []
        self.steps = self.moves = self.contacts = self.refused = self.infinite = 0
        self.undefined = torch.zeros(start.shape[1], dtype=torch.int64, device="cpu")
        self.watched: Tensor | None = None
        self.trace: list[Tensor] = []
        rows = max(_RECORDED_NUMBERS // start.shape[1], _FEWEST_ROWS)
        self.spacing = max(length // max(math.ceil(rows / len(start)), _FEWEST_DRAWS), 1)
        self.records: list[tuple[Tensor, Tensor]] = []
        self._noise: list[Tensor] = []
        self._noise_room = math.ceil(rows / len(start))
        self._held: Tensor | None = None

    @property
    def is_over(self) -> bool:
        return self.steps >= self.length

    def advance(self, evaluation: Evaluation | None) -> None:
        """Go on from the target's evaluation at `position`, or else call the target for it."""
        evaluation = evaluation or self.setup.target(self.position)
        if self._held is not None:
            self._note_noise(self._held, evaluation.gradient)
            self._held = None
        elif self._wants_noise():
            self._held = evaluation.gradient
            return
        self._step(evaluation, self.setup.stream.at(self.steps))
        self.steps, self.moves = self.steps + 1, self.moves + len(self.position)

    def draws(self) -> Draws:
        """The first and the second half of each chain."""
        records = self.records[len(self.records) % 2 :]
        positions, gradients = (
            host_float64(torch.stack(each, 1)).unflatten(1, (2, -1)).transpose(0, 1)
            for each in zip(*records, strict=True)
        )
        return Draws(positions, gradients, self._noise_rows())

    def _step(self, evaluation: Evaluation, noise: Noise) -> None:
        raise NotImplementedError

    def _record(self, position: Tensor, gradient: Tensor) -> None:
        if self.watched is not None:
            target = self.setup.target
            self.trace.append(target.join(target.points(position)).index_select(1, self.watched))
        if (self.length - 1 - self.steps) % self.spacing == 0:
            self.records.append((position, gradient))

    def _note_undefined(self, evaluation: Evaluation) -> Evaluation:
        """Count the gradients that are not finite where the loss is. They bar part of the law."""
        if not evaluation.gradient.sum().isfinite():
            undefined = ~evaluation.gradient.isfinite().cpu()
            if evaluation.loss is not None:
                undefined &= evaluation.loss.isfinite()
            self.undefined += undefined.sum(0)
        return evaluation

    def _wants_noise(self) -> bool:
        """Whether to take a second gradient at this point, to measure the batches' noise.

        Each window does so at least once, since at some points all batches give the same gradient.
        """
        interval = max(self.length // self._noise_room, _NOISE_EVERY)
        return self.steps % interval == 0 and (self.noisy or not self.steps)

    def _note_noise(self, first: Tensor, second: Tensor) -> None:
        difference = (first - second).nan_to_num(0.0, 0.0, 0.0)
        self.noisy |= bool((difference.abs() > _NOISE_FLOOR * epsilon(first) * first.abs()).any())
        if self.noisy:
            self._noise.append(difference / math.sqrt(2))

    def _noise_rows(self) -> Tensor:
        return host_float64(torch.cat(self._noise) if self._noise else self.position[:0])
