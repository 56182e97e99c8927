"""Counting a warm-up's gradients, showing them, and stopping it at a limit."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch.optim import Optimizer
from tqdm.auto import tqdm

from torch_srnl.core.messages import progress_interval
from torch_srnl.optim.processes import world
from torch_srnl.tuning import TuningOptions

_PATIENCE = 1.0
"""Seconds before a progress line that was not asked for appears."""


class BudgetSpentError(Exception):
    """The closure may not be called again. The message names the limit."""


def default_gradients(size: int, steps: int) -> int:
    """The default limit on a warm-up's gradients, which grows with the logarithm of the size."""
    return round(150 * max(steps, TuningOptions().steps) * (2 + math.log10(max(size, 1))))


class CountedClosure:
    """A closure with a progress line. Its limits hold once `enforce_limits` has been called."""

    def __init__(
        self,
        closure: Callable[[], object],
        sampler: Optimizer,
        max_gradients: int,
        max_seconds: float | None,
        progress: bool | None,
    ) -> None:
        self._closure, self._sampler = closure, sampler
        self._max_gradients, self._max_seconds = max_gradients, max_seconds
        self.calls, self._is_enforced, self._started = 0, False, time.monotonic()
        self._line = tqdm(
            desc="tune",
            unit=" gradients",
            disable=None if progress is None else not progress,
            leave=False,
            delay=0.0 if progress else _PATIENCE,
            mininterval=progress_interval(),
        )

    def __enter__(self) -> CountedClosure:
        return self

    def __exit__(self, *error: object) -> None:
        self._line.close()

    @property
    def calls_left(self) -> int:
        return self._max_gradients - self.calls

    @property
    def limit(self) -> str:
        """How a message names the limit on the calls."""
        return f"max_gradients={self._max_gradients}"

    def enforce_limits(self) -> None:
        self._is_enforced = True

    def __call__(self) -> object:
        if self._is_enforced and self.calls >= self._max_gradients:
            raise BudgetSpentError(self.limit)
        if self._is_enforced and self._is_late():
            raise BudgetSpentError(f"max_seconds={self._max_seconds:g}")
        self.calls += 1
        self._line.update()
        return self._closure()

    def _is_late(self) -> bool:
        """Whether the time is up. Replicas go by the slowest, so as to stop at the same call."""
        if self._max_seconds is None:
            return False
        seconds = time.monotonic() - self._started
        if self._sampler.defaults["processes"] == "replicated" and world()[1] > 1:
            shared = torch.tensor(seconds, device=self._sampler.param_groups[0]["params"][0].device)
            dist.all_reduce(shared, dist.ReduceOp.MAX)
            seconds = float(shared)
        return seconds > self._max_seconds
