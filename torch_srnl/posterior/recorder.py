"""Following a sampler through its step hooks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from torch.optim import Optimizer

from torch_srnl.core import checks
from torch_srnl.core.types import NamedTensors
from torch_srnl.optim import as_sampler, steps_taken
from torch_srnl.posterior.source import Source

Self = TypeVar("Self", bound="Follower")


class Follower:
    """Is told of each step that moves the sampler, until it is closed."""

    def __init__(self, sampler: Optimizer) -> None:
        self.sampler = as_sampler(sampler)
        self._hooks: list[Any] = []
        self._step_before = 0

    def _attach(self) -> None:
        self._hooks.append(self.sampler.register_step_pre_hook(self._before))
        self._hooks.append(self.sampler.register_step_post_hook(self._after))

    def _before(self, sampler: Optimizer, args: Any, kwargs: Any) -> Any:
        self._step_before = steps_taken(self.sampler)

    def _after(self, *_: Any) -> None:
        step = steps_taken(self.sampler)
        if step != self._step_before:
            self._stepped(step)

    def _stepped(self, step: int) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Stop following the sampler."""
        while self._hooks:
            self._hooks.pop().remove()

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Recorder(Follower):
    """Takes every ``thin``-th step after ``burn_in``, counted from the step at which it began."""

    def __init__(
        self,
        given: NamedTensors,
        sampler: Optimizer,
        burn_in: int,
        thin: int,
        when: Callable[[], bool] | None,
    ) -> None:
        super().__init__(sampler)
        self.burn_in = checks.integer("burn_in", burn_in, at_least=0)
        self.thin = checks.integer("thin", thin, at_least=1)
        if when is not None and not callable(when):
            raise TypeError(f"when must be a function of no arguments, got {when!r}")
        self._source, self._when = Source(given, self.sampler), when
        self._origin = steps_taken(self.sampler)

    def _stepped(self, step: int) -> None:
        past = step - self._origin - self.burn_in
        if past > 0 and past % self.thin == 0 and (self._when is None or self._when()):
            self._record(step)

    def _record(self, step: int) -> None:
        raise NotImplementedError
