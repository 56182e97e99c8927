"""Counts what happens at the wall, and warns once of a step that is far too large."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from torch_srnl.backends import Counts
from torch_srnl.core.messages import advise, warn
from torch_srnl.optim.binding import Binding, PendingStep

COUNTS = ("moves", "wall_contacts", "missed_rays", "capped_solves", "skipped")
_MOVES, _CAPPED, _SKIPPED = map(COUNTS.index, ("moves", "capped_solves", "skipped"))

_DRIFT_OVER_NOISE = 10.0
"""In the bulk of a law a stable step's drift is shorter than its noise, so this is far too long."""

_PATIENCE = 25
"""Steps in which a drift that nothing opposes must halve. From a distant start it does."""

_SHORT_PATIENCE = 4
"""The same for a drift that crosses half of the set."""

_RUNAWAY = 100.0
"""A drift that grows by this factor is diverging."""

_NOISE_OF_WIDTH = 0.2
"""The share of the set's width that the advised lr gives the noise."""

_CHECK_SCALE = "check that num_data times your loss is the whole data's loss"


class Monitor:
    """Watches a sampler's moves. Counts made on a device stay there until they are asked for."""

    tuned: bool | None = False
    """Whether `tune` has set the step; None after a checkpoint, which does not say."""

    def __init__(self) -> None:
        self._counts: dict[int, list[Any]] = {}
        self._warned: set[str] = set()
        self._stretches: dict[tuple[int, int], tuple[float, int]] = {}

    def counts(self, index: int) -> list[int]:
        """A group's totals, in the order of `COUNTS`."""
        totals = self._counts[index] = [int(count) for count in self._totals(index)]
        self._check_cap(index, totals[_CAPPED])
        return list(totals)

    def restore(self, counts: list[list[int]]) -> None:
        self._counts, self._stretches = dict(enumerate(map(list, counts))), {}
        self.tuned = self.tuned or None

    def record(self, step: PendingStep, counts: Counts) -> None:
        binding, drift = step.binding, step.largest_drift
        totals = self._totals(binding.index)
        totals[_MOVES] += binding.block.count
        for k, count in enumerate(counts, _MOVES + 1):
            totals[k] = totals[k] + count
        touched = True  # as far as the host knows
        if not isinstance(counts, Tensor):
            touched, _, capped = map(bool, counts)
            self._check_cap(binding.index, capped)
        self._check_step(binding, math.sqrt(drift) if isinstance(drift, float) else 0.0, touched)

    def record_skips(self, index: int, moving: Tensor) -> None:
        totals = self._totals(index)
        totals[_SKIPPED] = totals[_SKIPPED] + (~moving).sum()

    def _totals(self, index: int) -> list[Any]:
        return self._counts.get(index) or self._counts.setdefault(index, [0] * len(COUNTS))

    def _check_step(self, binding: Binding, drift: float, touched: bool) -> None:
        """Compare the noise and the drift with the set, and the drift with the noise."""
        lr, _, _, temperature = binding.kernel.rates
        if not temperature or "step" in self._warned or drift == math.inf:
            return
        half_width, radius = binding.geometry.scales
        preconditioner, size = binding.geometry.mobility.preconditioner, binding.block.like.shape[1]
        noise = math.sqrt(2 * lr * temperature * preconditioner.low)
        noise_length = math.sqrt(2 * lr * temperature * preconditioner.high * size)
        if noise > half_width:
            fault = (
                f"its noise is {noise:.2g} a coordinate, and the set leaves about {half_width:.2g}"
            )
            advised = lr * (_NOISE_OF_WIDTH * half_width / noise) ** 2
            self._too_large(binding, "set", fault, f"Lower lr to {advised:.1g} or less.")
        elif drift > min(radius / 2, _DRIFT_OVER_NOISE * noise_length):
            self._check_long_drift(binding, drift, noise_length, touched)
        elif self._stretches:
            self._stretches.pop((binding.index, binding.block.places[0]), None)

    def _check_long_drift(
        self, binding: Binding, drift: float, noise_length: float, touched: bool
    ) -> None:
        """Far from the bulk the drift is long too, but there it soon falls."""
        key, radius = (binding.index, binding.block.places[0]), binding.geometry.scales.radius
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
        step = f"the step lr={binding.kernel.rates.lr:g} of {binding.block.name}"
        self._warn("step", f"{step} is far too large for the {cause}: {fault}. {advise(advice)}")

    def _advice(self) -> str:
        if self.tuned is not False:
            return f"Lower lr, and {_CHECK_SCALE}."
        return f"Lower lr, {_CHECK_SCALE}, or call tune()."

    def _check_cap(self, index: int, capped: int) -> None:
        if capped:
            advice = advise("Raise max_iterations, or lower lr; diagnostics() counts such solves.")
            self._warn(
                "cap",
                f"a return to the set of group {index} stopped at its cap on iterations. "
                f"The point is inside but not exact. {advice}",
            )

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)
