"""What a warm-up does for local rows, of which each batch holds only some."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_srnl.kernels import State
from torch_srnl.kernels.local import in_the_batch, share_of_rows
from torch_srnl.target import Evaluation, Target, Term
from torch_srnl.tuning.settings import Settings, Slot

_STILL = 1e-6
"""The factor on a step that takes its part out of a measurement. A zero would be divided by."""

_LEAST_VISITS = 20
"""The batches of a window that hold a row, on average. The rows share the least variance that any
of them shows, so each must move. The chance that one does not is ``exp(-20)``."""


class LocalTarget(Target):
    """A target with local rows, whose gradients it weights by the share of rows in a batch.

    A row in the batch gets its conditional gradient over that share, and the others get none.

    That is an unbiased estimate, which a descent can follow as it does any minibatch's gradient.
    """

    def __init__(self, target: Target, slots: Sequence[Slot]) -> None:
        super().__init__(target.parts, target.likelihood, target.prior)
        self._local = [index for index, slot in enumerate(slots) if slot.is_local]
        self._batches, self._total_share = 0, 0.0

    @property
    def shortest_window(self) -> int:
        """The steps in which every row moves several times, to judge by the batches so far."""
        return math.ceil(_LEAST_VISITS * self._batches / (self._total_share or math.inf))

    def assemble(self, u: Tensor, points: Sequence[Tensor], likelihood: Term) -> Evaluation:
        gradients, weights = list(likelihood.gradients), {}
        shares = []
        for index in self._local:
            present = in_the_batch(gradients[index])
            share = share_of_rows(present, len(u))
            gradients[index] = gradients[index] * share
            weights[index] = (1 / share).where(present, 0.0)
            shares.append(float(share.mean()))
        self._batches, self._total_share = self._batches + 1, self._total_share + min(shares)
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
        self._unseen = self.is_local.expand_as(start)
        self._incomplete: list[weakref.ref[Tensor]] = []

    def own_gradient(self, estimate: Tensor) -> Tensor:
        """Take note of the rows in this batch, and give each its conditional gradient."""
        weights = self._weights(estimate)
        self._moves = weights > 0
        return estimate * weights

    def only_those_present(self, moved: State, state: State) -> State:
        """The step, taken back for the rows that the batch left out."""
        return moved.where(self._moves, state)

    def last_seen(self, position: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The position and gradient to record. A row that was left out has its last batch's.

        Before its first batch it has that batch's gradient, which is written into the earlier
        results when it comes. A jump from zero would pass for a huge curvature.
        """
        x, g = self._last_seen
        self._last_seen = position.where(self._moves, x), gradient.where(self._moves, g)
        if self._unseen.any():
            self._complete_earlier(gradient)
        return self._last_seen

    def _complete_earlier(self, gradient: Tensor) -> None:
        """Write each row's first gradient into the earlier records.

        The references to those are weak, since a window keeps only some of them.
        """
        is_first = self._unseen & self._moves
        kept = [each for reference in self._incomplete if (each := reference()) is not None]
        for earlier in kept:
            torch.where(is_first, gradient, earlier, out=earlier)
        self._incomplete = [weakref.ref(each) for each in (*kept, self._last_seen[1])]
        self._unseen = self._unseen & ~is_first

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


def with_own_local_steps(
    settings: Settings, slots: Sequence[Slot], largest_factor: Callable[[Settings], float]
) -> Settings:
    """The settings with a separate step for the local rows.

    Those feel no noise from the batches, so they need not share the other parameters' short step.

    Each kind is measured while the other all but stands still. Both then reach their limits at
    about the same factor.

    Args:
        largest_factor: gives the factor by which the steps of some settings may grow.
    """
    if len({slot.is_local for slot in slots}) == 1:
        return settings

    def times(local: float, shared: float) -> Settings:
        pairs = zip(settings, slots, strict=True)
        return [setting.scaled(local if slot.is_local else shared) for setting, slot in pairs]

    return times(largest_factor(times(1.0, _STILL)) / largest_factor(times(_STILL, 1.0)), 1.0)
