"""Counts what happens at the wall, and warns once of a step that is far too large."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from torch_srnl.core.messages import advise, warn
from torch_srnl.optim.moves import Events, Move

COUNTS = ("moves", "wall_contacts", "missed_rays", "capped_solves", "skipped")

_DRIFT_OVER_NOISE, _PATIENCE, _RUNAWAY = 10.0, 25, 100.0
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
        totals = self._counts[index] = [int(count) for count in self._counts.get(index, [0] * 5)]
        self._check_cap(index, totals[3])
        return list(totals)

    def restore(self, counts: list[list[int]]) -> None:
        self._counts, self._stretches = dict(enumerate(map(list, counts))), {}
        self.tuned = self.tuned or None

    def record(self, move: Move, events: Events) -> None:
        totals = self._counts.setdefault(move.index, [0] * 5)
        totals[0] += move.block.count
        for k, count in enumerate(events, 1):
            totals[k] = totals[k] + count
        if not isinstance(events, Tensor):
            self._check_cap(move.index, events[2])

    def record_skips(self, index: int, chains: Tensor) -> None:
        totals = self._counts.setdefault(index, [0] * 5)
        totals[4] = totals[4] + (~chains).sum()

    def check_step(self, move: Move, squared_drift: float | None, events: Events) -> None:
        """Compare the noise and the drift with the set, and the drift with the noise."""
        lr, _, _, temperature = move.rates
        if not temperature or "step" in self._warned or squared_drift == math.inf:
            return
        drift, (narrow, overall) = math.sqrt(squared_drift or 0.0), move.dynamics.scales
        preconditioner = move.dynamics.mobility.preconditioner
        noise = math.sqrt(2 * lr * temperature * preconditioner.low)
        whole_noise = math.sqrt(
            2 * lr * temperature * preconditioner.high * move.block.like.shape[1]
        )
        if noise > narrow:
            fault = f"its noise is {noise:.2g} a coordinate, and the set leaves about {narrow:.2g}"
            self._too_large(
                move, "set", fault, f"Lower lr to {lr * (0.2 * narrow / noise) ** 2:.1g} or less."
            )
        elif drift > min(overall / 2, _DRIFT_OVER_NOISE * whole_noise):
            # Far from the bulk the drift is large too, but there it soon falls.
            key = (move.index, move.block.places[0])
            first, steps = self._stretches.get(key, (drift, 0))
            self._stretches[key] = (drift, 0) if drift < first / 2 else (first, steps + 1)
            unopposed = move.dynamics.region is None or not (
                isinstance(events, Tensor) or events[0]
            )
            # A wall may hold a steady drift back, which tune has tried and found to be sound.
            if drift > overall * (0.5 if steps >= 4 and not self.tuned else 2):
                fault = (
                    f"its drift is {drift:.2g} long, and the set's radius is about {overall:.2g}"
                )
                self._too_large(move, "gradient", fault, self._advice())
            elif (steps >= _PATIENCE and unopposed) or (steps > 1 and drift > _RUNAWAY * first):
                fault = (
                    f"its drift is {drift:.2g} long and not falling, against "
                    f"noise of {whole_noise:.2g}"
                )
                self._too_large(move, "gradient", fault, self._advice())
        elif self._stretches:
            self._stretches.pop((move.index, move.block.places[0]), None)

    def _too_large(self, move: Move, cause: str, fault: str, advice: str) -> None:
        step = f"the step lr={move.rates.lr:g} of {move.block.name}"
        self._warn("step", f"{step} is far too large for the {cause}: {fault}. {advise(advice)}")

    def _advice(self) -> str:
        if self.tuned is not False:
            return f"Lower lr, and {_CHECK_SCALE}."
        return f"Lower lr, {_CHECK_SCALE}, or call tune()."

    def _check_cap(self, index: int, capped: int) -> None:
        if capped:
            self._warn(
                "cap",
                f"a return to the set of group {index} stopped at its cap on iterations. "
                "The point is inside but not exact. "
                + advise("Raise max_iterations, or lower lr; diagnostics() counts such solves."),
            )

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)
