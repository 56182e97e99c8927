"""What a warm-up does for local rows, of which each batch holds only some."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_srnl.kernels import State
from torch_srnl.kernels.local import in_the_batch, share_of_rows
from torch_srnl.target import Evaluation, Target, Term
from torch_srnl.tuning.settings import Settings, Slot, whitened_gradients
from torch_srnl.tuning.survey import Survey


class LocalTarget(Target):
    """A row in the batch gets its conditional gradient over the batch's share, and others none.

    That is an unbiased estimate, which a descent can follow as it does any minibatch's gradient.
    """

    def __init__(self, target: Target, slots: Sequence[Slot]) -> None:
        super().__init__(target.parts, target.likelihood, target.prior)
        self._local = [index for index, slot in enumerate(slots) if slot.is_local]

    def assemble(self, u: Tensor, points: Sequence[Tensor], likelihood: Term) -> Evaluation:
        gradients, weights = list(likelihood.gradients), {}
        for index in self._local:
            present = in_the_batch(gradients[index])
            share = share_of_rows(present, len(u))
            gradients[index] = gradients[index] * share
            weights[index] = (1 / share).where(present, 0.0)
        whole = super().assemble(u, points, Term(gradients, likelihood.value))
        pieces = [p.take(whole.gradient) * weights.get(k, 1.0) for k, p in enumerate(self.parts)]
        return whole._replace(gradient=self.join(pieces))


class Visits:
    """Makes one window's steps on a `LocalTarget` those of the `Local` kernel.

    Attributes:
        is_local: a flag for each column.
    """

    def __init__(self, target: Target, slots: Sequence[Slot], start: Tensor) -> None:
        self._target, self._slots = target, slots
        self._last_seen = start, torch.zeros_like(start)
        self._moves = torch.ones_like(start, dtype=torch.bool)
        self.is_local = ~self._weights(torch.zeros_like(start))[0].bool()

    def own_gradient(self, estimate: Tensor) -> Tensor:
        """Take note of the rows in this batch, and give each its conditional gradient."""
        weights = self._weights(estimate)
        self._moves = weights > 0
        return estimate * weights

    def only_those_present(self, moved: State, state: State) -> State:
        """The step, taken back for the rows that the batch left out."""
        return moved.where(self._moves, state)

    def last_seen(self, position: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """For the record: a row that was left out has those of its last batch."""
        x, g = self._last_seen
        self._last_seen = position.where(self._moves, x), gradient.where(self._moves, g)
        return self._last_seen

    def _weights(self, estimate: Tensor) -> Tensor:
        pieces = []
        for part, slot in zip(self._target.parts, self._slots, strict=True):
            rows = part.take(estimate)
            weights = torch.ones_like(rows)
            if slot.is_local:
                present = in_the_batch(rows)
                weights = weights * present * share_of_rows(present, len(estimate))
            pieces.append(weights)
        return self._target.join(pieces)


def with_longer_local_steps(survey: Survey, settings: Settings) -> Settings:
    """Local rows feel no noise from the batches, so they need not share the others' short step."""
    target, slots = survey.setup.target, survey.setup.slots
    if len({slot.is_local for slot in slots}) == 1:
        return settings
    variances = whitened_gradients(target, settings, survey.gradients).flatten(0, -2).var(0)
    stiffest = {True: variances.new_zeros(()), False: variances.new_zeros(())}
    for part, slot in zip(target.parts, slots, strict=True):
        stiffest[slot.is_local] = stiffest[slot.is_local].maximum(variances[part.columns].max())
    factor = max(float(stiffest[False] / stiffest[True].clamp_min(1)), 1.0)
    pairs = zip(settings, slots, strict=True)
    return [setting.scaled(factor) if slot.is_local else setting for setting, slot in pairs]
