"""The warm-up of a ladder: rounds of steps, each of which fits the rungs of the next.

The two ends settle first. Rungs are then put between them, and short rounds follow until the
metrics and the rungs stay put. The rounds then double until the ladder has mixed, and the top has
forgotten the start.

Each rung has its own metric, and a long and a short step that follow their acceptance. All rungs
share one change of variables. `ladder` places the rungs, and `rung_metric` fits the metrics.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.kernels.tempering import FROM_THE_START, LONG, SHORT, Replicas, Scan
from torch_srnl.noise import Stream
from torch_srnl.target import Part, Target
from torch_srnl.target.checks import require_finite
from torch_srnl.target.tempered import TemperedTarget
from torch_srnl.tuning.improper import require_proper_prior
from torch_srnl.tuning.ladder import Ladder, barriers, even_betas, first_betas
from torch_srnl.tuning.ladder_watch import LadderWatch
from torch_srnl.tuning.rung_metric import fit_rung
from torch_srnl.tuning.settings import Slot, diagonal_of
from torch_srnl.tuning.variables import choose_variables

_LARGEST_DENSE = 128
"""The most elements of a part whose rungs get full matrices."""

_FIRST_SD = 0.1
"""The first guess at each coordinate's sd, as a share of its size plus this much."""

_SHORTEST_ROUND = 10
"""The steps in a short round."""

_LONGEST_ROUND = 2560
"""The steps in the longest of the doubling rounds, which then add up to about 5,000."""

_TIMES_NEEDED = 2
"""The last of the doubling rounds lasts so many autocorrelation times."""

_MOST_SHORT_ROUNDS = 40
"""The most short rounds for the two ends, and again for the whole ladder."""

_RECORDED_SCANS = 32
"""The most steps of a round that are recorded for the metrics. They are evenly spaced."""

_SETTLED = 8.0
"""The short rounds end when no variance changes by more than this factor."""

_UNEVEN = 2.0
"""A gap whose barrier is so many times the mean one calls for another round."""

_LOW_GAP = 0.25
"""If the mean barrier of a gap is below this, it counts as this much."""

_LONG_ACCEPTANCE = 0.7
"""The mean acceptance that the long step aims at."""

_SHORT_REJECTION = 0.03
"""The rate of rejections that the short step aims at. It is low, so that this step works nearly
everywhere, even in a narrow mode that has little mass."""

_DIVERGENCE_WEIGHT = 30.0
"""A divergence of the short step counts as so many rejections."""

_LONGEST_STEP = 2.0
"""The longest step, in the metric's units. With no force, any step would be accepted."""

_SHORT_SHARES = (0.003, 0.1)
"""The least and the most share of the long step that the short one has. The most is small, for
the sake of narrow modes that the warm-up has not met."""

_TOLERATED_MEMORY = 0.1
"""In sds: by how much the start may still shift a mean in the last round. It goes on fading."""


class Round:
    """Some steps of one ladder, in which each rung's steps follow its acceptance.

    Attributes:
        losses: for each step, minus the log likelihoods ``(rung, ladder)``.
        records: for some steps, the positions, and the changes of them and of their gradients.
    """

    def __init__(
        self, target: TemperedTarget, slots: Sequence[Slot], ladder: Ladder, length: int
    ) -> None:
        self._target, self._ladder, self.length = target, ladder, length
        self._kernel, self._steps = ladder.kernel(target.whole, slots), [ladder.steps]
        self.losses: list[np.ndarray] = []
        self.watch = LadderWatch()
        self.records: list[tuple[Tensor, Tensor, Tensor]] = []

    @property
    def steps(self) -> np.ndarray:
        """The mean of `Ladder.steps` over the second half of the round."""
        return np.mean(self._steps[len(self._steps) // 2 :], 0)

    def advance(self, state: Replicas, stream: Stream) -> Replicas:
        done, kernel = len(self.losses), self._kernel
        kernel = replace(kernel, scales=self._ladder.scales(self._steps[-1]))
        state, scan = kernel.step(state, self._target, stream.at(done))
        self._steps.append(_adapted(self._steps[-1], scan, 1 / math.sqrt(done + 1)))
        self.losses.append(state.losses)
        ladders = state.headings.shape[1]
        self.watch.add(state)
        if (self.length - 1 - done) % math.ceil(self.length / _RECORDED_SCANS) == 0:
            before, after = scan.start, state.terms.tempered(kernel.betas.repeat(ladders))
            assert before.evaluation is not None
            changes = state.position - before.position, after.gradient - before.evaluation.gradient
            self.records.append((state.position, *changes))
        return state

    def metrics(self) -> list[Tensor]:
        """For each part, the rungs' metrics as fitted to this round."""
        rungs, fitted = len(self._ladder.betas), []
        samples = [
            host_float64(torch.stack(each)).unflatten(1, (rungs, -1)).transpose(0, 1)
            for each in zip(*self.records, strict=True)
        ]
        for part, previous in zip(self._target.whole.parts, self._ladder.metrics, strict=True):
            own = (each[..., part.columns].reshape(rungs, -1, part.size) for each in samples)
            pieces = zip(*own, previous, strict=True)
            fitted.append(torch.stack([fit_rung(part, *each) for each in pieces]))
        return fitted


def _adapted(steps: np.ndarray, scan: Scan, gain: float) -> np.ndarray:
    """The rungs' steps after one update by Robbins and Monro's rule."""
    test, shape = scan.moves.test, scan.levels.shape
    assert test is not None
    acceptance = test.acceptance.reshape(shape)
    failure = 1 - acceptance + _DIVERGENCE_WEIGHT * test.is_divergent.reshape(shape)
    errors = {LONG: acceptance - _LONG_ACCEPTANCE, SHORT: _SHORT_REJECTION - failure}
    sums = np.stack([(each * (scan.levels == k)).sum(1) for k, each in errors.items()], 1)
    long, short = (steps + (2 * gain * sums / math.sqrt(shape[1])).clip([-np.inf, -1.0], 1.0)).T
    return np.stack([long.clip(max=math.log(_LONGEST_STEP)), short.clip(*np.log(_SHORT_SHARES))], 1)


class LadderWarmUp:
    """Tunes a ladder. It can be stopped after any of its `steps`, with the best ladder so far.

    Args:
        targets: gives the posterior for a batch of that many vectors.
        start: each part's vectors, for each ladder.

    Attributes:
        losses: those of the latest steps of this ladder, ``(scan, rung, ladder)``.
        has_mixed: whether the latest round was long beside the ladder's autocorrelation time.
        has_forgotten: whether the start no longer tells in the top's draws.
    """

    def __init__(
        self,
        targets: Callable[[int], TemperedTarget],
        slots: Sequence[Slot],
        start: Sequence[Tensor],
        ladders: int,
        stream: Stream,
    ) -> None:
        self._targets, self._slots, self._start, self._stream = targets, slots, start, stream
        self._rounds, self.has_mixed, self.has_forgotten = 0, False, False
        narrow = _in_suitable_variables(targets(ladders).whole, start, slots)
        position, self._parts = narrow.position(start), narrow.parts
        self.target = self._target_for(2 * ladders)
        both, headings = position.repeat(2, 1), np.full((2, ladders), FROM_THE_START)
        self.state = Replicas(both, self.target(both), headings)
        metrics = [_first_metrics(part, position, len(slots) == 1) for part in self._parts]
        steps = np.log([[narrow.size**-0.25, _SHORT_SHARES[1]]] * 2)
        self.ladder = Ladder(np.array([0.0, 1.0]), metrics, steps)
        self.losses = self.state.losses[None]

    def steps(self) -> Iterator[None]:
        """Run the warm-up, and yield after each step."""
        for _ in range(_MOST_SHORT_ROUNDS):
            change = self._fit_metrics((yield from self._round(_SHORTEST_ROUND)))
            if change[0] <= _SETTLED and self._rounds > 1:
                break
        self._fill_in()
        for _ in range(_MOST_SHORT_ROUNDS):
            change = self._fit_metrics((yield from self._round(_SHORTEST_ROUND)))
            if self._move_rungs() and np.median(change) <= _SETTLED:
                break
        length = 2 * _SHORTEST_ROUND
        while length < _LONGEST_ROUND:
            length *= 2
            done = yield from self._round(length)
            self._fit_metrics(done)
            self.has_mixed = length > _TIMES_NEEDED * done.watch.mixing_time()
            self.has_forgotten = done.watch.memory_of_start() <= _TOLERATED_MEMORY
            if self._move_rungs() and self.has_mixed and self.has_forgotten:
                break
        yield from self._round(max(length // 8, 4 * _SHORTEST_ROUND))

    def _round(self, length: int) -> Generator[None, None, Round]:
        self._rounds += 1
        stream = self._stream.at(0).branch(self._rounds).stream
        running = Round(self.target, self._slots, self.ladder, length)
        for _ in range(length):
            self.state = running.advance(self.state, stream)
            yield
        self.ladder, self.losses = (
            self.ladder._replace(steps=running.steps),
            np.array(running.losses),
        )
        require_proper_prior(self.target.whole, self._start, self.state, self.ladder)
        return running

    def _fit_metrics(self, done: Round) -> np.ndarray:
        """Fit the metrics. Return for each rung the largest factor by which a variance changed."""
        before, self.ladder = self.ladder, self.ladder._replace(metrics=done.metrics())
        old, new = (
            torch.cat([torch.stack(list(map(diagonal_of, own))) for own in each.metrics], 1)
            for each in (before, self.ladder)
        )
        return (new / old).log().abs().amax(1).exp().numpy()

    def _fill_in(self) -> None:
        """Put rungs between the two ends.

        They take their states from the two ends in turn, where those have a density.
        """
        betas = first_betas(self.losses)
        rungs, ladders = np.indices((len(betas), self.state.headings.shape[1]))
        sources = ((rungs + ladders) % 2) | np.isinf(self.state.losses[0])
        sources[0], sources[-1] = 0, 1
        self._adopt(betas, sources)
        self.state.headings[1:] = FROM_THE_START

    def _move_rungs(self) -> bool:
        """Even out the gaps, and say whether they were nearly even and as many as are needed."""
        old, gaps = self.ladder.betas, barriers(self.ladder.betas, self.losses)
        betas = even_betas(old, gaps)
        nearest = np.interp(np.log(betas[1:]), np.log(old[1:]), np.arange(1, len(old))).round()
        sources = np.append(0, nearest).astype(int)[:, None].repeat(self.losses.shape[-1], 1)
        self._adopt(betas, sources)
        return bool(gaps.max() <= _UNEVEN * max(gaps.sum() / (len(betas) - 1), _LOW_GAP))

    def _adopt(self, betas: np.ndarray, sources: np.ndarray) -> None:
        """Go on with these betas, and with the states of the old rungs in ``sources``."""
        if len(betas) != len(self.ladder.betas):
            self.target = self._target_for(sources.size)
        self.ladder, self.state = self.ladder.at(betas), self.state.take(sources)
        self.losses = self.state.losses[None]

    def _target_for(self, vectors: int) -> TemperedTarget:
        return self._targets(vectors).with_parts(self._parts)


def _in_suitable_variables(
    target: Target, start: Sequence[Tensor], slots: Sequence[Slot]
) -> Target:
    """Logarithms for the walls at which the posterior or the prior vanishes or blows up."""
    require_finite(target, target(target.position(start)), "tempering cannot start")
    eligible = [slot.may_transform for slot in slots]
    for term in (target.likelihood, *filter(None, [target.prior])):
        alone = Target(target.parts, term)
        chosen = choose_variables(alone, alone.position(start), eligible, in_the_bulk=False)
        target = target.with_parts(chosen.parts)
    return target


def _first_metrics(part: Part, position: Tensor, is_alone: bool) -> Tensor:
    sizes = host_float64(part.take(position)).abs().median(0).values
    variances = (_FIRST_SD * (sizes + _FIRST_SD)).square().repeat(2, 1)
    is_dense = is_alone and part.rows == 1 and part.size <= _LARGEST_DENSE
    return variances.diag_embed() if is_dense else variances
