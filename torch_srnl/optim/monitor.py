"""Counts what happens at the wall, and warns once of each sign that the step is unsound."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_srnl.core.messages import advise, warn
from torch_srnl.core.tensors import on_host
from torch_srnl.kernels import Info
from torch_srnl.kernels.divergence import TOLERATED_DIVERGENCES, TOLERATED_REJECTIONS, are_too_many
from torch_srnl.optim.binding import Binding, PendingStep
from torch_srnl.target.faults import (
    TOLERATED_REFUSALS,
    explain_infinite_loss,
    explain_refusals,
    reparametrise,
)

COUNTS = ("moves", "wall_contacts", "missed_rays", "capped_solves", "skipped", "divergences")
"""The names of a group's totals, in the order in which checkpoints hold them."""

_MOVES = COUNTS.index("moves")
_CONTACTS = COUNTS.index("wall_contacts")
_MISSED = COUNTS.index("missed_rays")
_CAPPED = COUNTS.index("capped_solves")
_SKIPPED = COUNTS.index("skipped")
_DIVERGENCES = COUNTS.index("divergences")

_DRIFT_OVER_NOISE = 10.0
"""In the bulk of a law a stable step's drift is shorter than its noise, so this is far too long."""

_PATIENCE = 25
"""Steps in which a drift that nothing opposes must halve. From a distant start it does."""

_SHORT_PATIENCE = 4
"""Steps in which a drift that crosses half of the set must halve."""

_RUNAWAY = 100.0
"""A drift that grows by this factor is diverging."""

_NOISE_OF_WIDTH = 0.2
"""The share of the set's width that the advised lr gives the noise."""

_STUCK = 50
"""Trajectories in a row that no chain accepts. At a rate of one in five, that has odds of 1e-5."""

_REFUSALS_BY_CHANCE = 2
"""Trajectories that the closure may refuse before their share is judged."""

_CHECK_SCALE = "check that num_data times your loss is the whole data's loss"


class Monitor:
    """Watches a sampler's moves. Counts made on a device stay there until they are asked for."""

    tuned: bool | None = False
    """Whether `tune` has set the step; None after a checkpoint, which does not say."""

    is_network = False
    """Whether the warm-up found hidden layers, so that advice on hierarchies does not apply."""

    _rejections = _refusals = 0
    _by_block: dict[tuple[int, int], tuple[int, Any]] | None = None

    def __init__(self) -> None:
        self._counts: dict[int, list[Any]] = {}
        self._warned: set[str] = set()
        self._stretches: dict[tuple[int, int], tuple[float, int]] = {}
        self._diverged_on_device: dict[int, str] = {}
        self._earlier: dict[int, list[Any]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what older pickles lack. Version 1 counted no divergences."""
        self.__dict__.update({"_diverged_on_device": {}, "_earlier": {}} | state)
        self._counts = {index: _padded(counts) for index, counts in self._counts.items()}

    def counts(self, index: int) -> list[int]:
        """A group's totals, in the order of `COUNTS`."""
        totals = self._counts[index] = [int(count) for count in self._totals(index)]
        if index in self._diverged_on_device:
            self._check_cap(index, totals[_CAPPED])
            self._check_divergences(index, self._diverged_on_device.pop(index))
        return list(totals)

    def forget_warnings(self) -> None:
        """Allow each warning again, and judge new settings by their own moves alone."""
        self._warned.clear()
        self._earlier = {index: list(totals) for index, totals in self._counts.items()}

    def restore(self, counts: list[list[int]]) -> None:
        """Take each group's totals from a checkpoint."""
        self._counts, self._stretches = dict(enumerate(map(_padded, counts))), {}
        self.tuned, self._earlier = self.tuned or None, {}

    def count(self, step: PendingStep) -> list[Any]:
        """Add a step's moves and events at the wall to its group's totals, and return those."""
        totals, (contacts, missed, capped) = self._totals(step.binding.index), step.counts
        totals[_MOVES] += step.binding.block.count
        totals[_CONTACTS] = totals[_CONTACTS] + contacts
        totals[_MISSED] = totals[_MISSED] + missed
        totals[_CAPPED] = totals[_CAPPED] + capped
        if self._by_block is not None:
            moves, touched = self._by_block.get(step.binding.key, (0, 0))
            self._by_block[step.binding.key] = moves + step.binding.block.count, touched + contacts
        return totals

    def watch_blocks(self) -> dict[tuple[int, int], tuple[int, Any]]:
        """Start counting for each block, and return the moves and contacts by `Binding.key`."""
        if self._by_block is None:
            self._by_block = {}
        return self._by_block

    def record(self, step: PendingStep) -> None:
        """Count a step, and warn if it shows that lr is too large or the dtype too coarse."""
        binding, drift, (contacts, _, capped) = step.binding, step.largest_drift, step.counts
        totals, divergences = self.count(step), step.count_divergences()
        totals[_DIVERGENCES] = totals[_DIVERGENCES] + divergences
        is_on_host = type(contacts) is int
        if is_on_host and capped:
            self._check_cap(binding.index, int(capped))
        length = math.sqrt(drift) if type(drift) is float else 0.0
        self._check_step(binding, length, not is_on_host or bool(contacts))
        if not is_on_host:
            self._diverged_on_device[binding.index] = self._advice_on_divergences(binding)
        elif divergences:
            advice = self._advice_on_divergences(binding)
            self._check_divergences(binding.index, advice, binding.divergence_test.was_wild)
        if binding.rounding.count_step(binding.step_variances) and not binding.never_waits:
            self.check_rounding(binding)

    def record_transition(self, info: Info, refusal: str | None) -> None:
        """Count and judge a step of the exact sampler. It is counted with the first group.

        Args:
            refusal: the error with which the closure refused a point of the trajectory, if it did.
        """
        totals, test = self._totals(0), info.test
        assert test is not None
        contacts, _, capped = info.events.numpy().sum(0).tolist()
        totals[_MOVES] += len(info.events)
        totals[_CONTACTS] += contacts
        totals[_CAPPED] += capped
        totals[_DIVERGENCES] += int(test.is_divergent.sum())
        call = "" if self.tuned is not False else ", or call tune()"
        if test.is_divergent.any():
            advice = advise(f"Lower lr{call}.", on_model=self._on_model(walled=False))
            self._check_divergences(0, advice, tolerated=TOLERATED_REJECTIONS)
        if capped:
            self._check_bounces(call)
        if refusal:
            self._refusals += len(info.events)
            chance = _REFUSALS_BY_CHANCE * len(info.events)
            if self._refusals > TOLERATED_REFUSALS * totals[_MOVES] + chance:
                self.warn_once("refusal", explain_refusals(refusal))
        unexplained = not (capped or refusal or test.is_accepted.any())
        self._rejections = self._rejections + 1 if unexplained else 0
        if self._rejections == _STUCK:
            advice = advise(f"Lower lr{call}, and check that the gradient is that of the loss.")
            self.warn_once("step", f"the last {_STUCK} trajectories were all rejected. {advice}")

    def check_loss(self, loss: object) -> None:
        """Warn of a loss that is not finite beside a gradient that is, which no step can see."""
        if isinstance(loss, Tensor) and on_host(loss) and "loss" not in self._warned:
            loss = loss.item() if loss.numel() == 1 else loss.detach().sum().item()
        if type(loss) is float and not math.isfinite(loss) and not self._totals(0)[_SKIPPED]:
            self.warn_once("loss", explain_infinite_loss())

    def check_rounding(self, binding: Binding, *, may_be_last: bool = False) -> None:
        """Warn if the block's dtype is too coarse. The values are looked at only now and then."""
        if message := binding.rounding.look(may_be_last=may_be_last):
            self.warn_once("rounding", message)

    def record_skips(self, index: int, moving: Tensor) -> None:
        totals = self._totals(index)
        totals[_SKIPPED] = totals[_SKIPPED] + (~moving).sum()

    def _totals(self, index: int) -> list[Any]:
        return self._counts.get(index) or self._counts.setdefault(index, [0] * len(COUNTS))

    def _check_step(self, binding: Binding, drift: float, touched: bool) -> None:
        """Compare the noise and the drift with the set, and the drift with the noise."""
        noise, noise_length = binding.least_noise, binding.noise_length
        if not noise or "step" in self._warned or drift == math.inf:
            return
        half_width, radius = binding.geometry.scales
        if noise > half_width:
            fault = (
                f"its noise is {noise:.2g} a coordinate, and the set leaves about {half_width:.2g}"
            )
            advised = binding.dynamics.rates.lr * (_NOISE_OF_WIDTH * half_width / noise) ** 2
            self._too_large(binding, "set", fault, f"Lower lr to {advised:.1g} or less.")
        elif drift > radius / 2 or drift > _DRIFT_OVER_NOISE * noise_length:
            self._check_long_drift(binding, drift, noise_length, touched)
        elif self._stretches:
            self._stretches.pop(binding.key, None)

    def _check_long_drift(
        self, binding: Binding, drift: float, noise_length: float, touched: bool
    ) -> None:
        """Warn of a long drift that does not fall. Far from the bulk it is long too, but falls."""
        key, radius = binding.key, binding.geometry.scales.radius
        first, steps = self._stretches.get(key, (drift, 0))
        self._stretches[key] = (drift, 0) if drift < first / 2 else (first, steps + 1)
        # A wall may hold a steady drift back, which tune has tried and found to be sound.
        suspect = steps >= _SHORT_PATIENCE and not self.tuned
        unopposed = binding.geometry.region is None or not touched
        if drift > (radius / 2 if suspect else 2 * radius):
            fault = f"its drift is {drift:.2g} long, and the set's radius is about {radius:.2g}"
        elif (steps >= _PATIENCE and unopposed) or (steps > 1 and drift > _RUNAWAY * first):
            fault = f"its drift is {drift:.2g} long and not falling"
            fault += f", against noise of {noise_length:.2g}"
        else:
            return
        self._too_large(binding, "gradient", fault, self._advice())

    def _too_large(self, binding: Binding, cause: str, fault: str, advice: str) -> None:
        step = f"the step lr={binding.dynamics.rates.lr:g} of {binding.block.name}"
        self.warn_once(
            "step", f"{step} is far too large for the {cause}: {fault}. {advise(advice)}"
        )

    def _advice(self) -> str:
        if self.tuned is not False:
            return f"Lower lr, and {_CHECK_SCALE}."
        return f"Lower lr, {_CHECK_SCALE}, or call tune()."

    def _check_divergences(
        self, index: int, advice: str, wild: bool = False, tolerated: float = TOLERATED_DIVERGENCES
    ) -> None:
        count, moves = self._recent(index, _DIVERGENCES), self._recent(index, _MOVES)
        if wild or are_too_many(count, moves, tolerated):
            self.warn_once(
                "step",
                f"{count} of {moves} moves have diverged: the gradient was suddenly far too large "
                f"for the step, so the draws may be wrong. {advice}",
            )

    def _check_bounces(self, call: str) -> None:
        """Warn if flights often hit the cap on bounces.

        A flight that grazes a curved wall may hit any cap, so a rare one is tolerated.
        """
        count, moves = self._recent(0, _CAPPED), self._recent(0, _MOVES)
        if are_too_many(count, moves, TOLERATED_REJECTIONS):
            self.warn_once(
                "cap",
                f"{count} of {moves} trajectories were rejected because a flight stopped at its "
                "cap on bounces, so the chains may hardly move. "
                + advise(
                    f"Raise max_iterations, or lower lr{call}; see capped_solves in diagnostics()."
                ),
            )

    def _recent(self, index: int, column: int) -> int:
        """One of a group's counts, since the settings were last tuned."""
        return int(self._totals(index)[column] - self._earlier.get(index, _padded([]))[column])

    def _check_cap(self, index: int, capped: int) -> None:
        if capped:
            advice = advise("Raise max_iterations, or lower lr; diagnostics() counts such solves.")
            self.warn_once(
                "cap",
                f"a return to the set of group {index} stopped at its cap on iterations. "
                f"The point is inside but not exact. {advice}",
            )

    def _advice_on_divergences(self, binding: Binding) -> str:
        walled = binding.geometry.region is not None
        if self.tuned is not False:
            return advise("Lower lr.", on_model=self._on_model(walled))
        if not walled:
            return advise("Lower lr, or call tune().")
        return advise(
            "Call tune(), or lower lr; if the density blows up at a wall, pass transform=True."
        )

    def _on_model(self, walled: bool) -> str:
        return "" if self.is_network else reparametrise(walled)

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)


def _padded(counts: Sequence[int]) -> list[int]:
    return [*counts, *[0] * (len(COUNTS) - len(counts))]
