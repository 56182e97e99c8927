"""Following a sampler through its step hooks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from torch.optim import Optimizer

from torch_srnl.core import checks
from torch_srnl.core.messages import warn
from torch_srnl.core.types import NamedTensors
from torch_srnl.optim import as_sampler, steps_taken, warm_up_end
from torch_srnl.optim.hooks import make_hookable
from torch_srnl.posterior.source import Source

Self = TypeVar("Self", bound="Follower")


class Follower:
    """A base class that is told of each step that moves the sampler, until it is closed.

    A deep copy or a pickle follows the copy of the sampler that is made with it.
    """

    def __init__(self, sampler: Optimizer) -> None:
        self.sampler = as_sampler(sampler)
        self._hooks: list[Any] = []
        self._step_before = 0

    def __getstate__(self) -> dict[str, Any]:
        """A sampler's copy has no hooks, so only whether there were any is kept."""
        return vars(self) | {"_hooks": bool(self._hooks)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles have the list of the hooks' handles, which is empty after `close`."""
        vars(self).update(state, _hooks=[])
        if state["_hooks"]:
            make_hookable(self.sampler)
            self._attach()

    def __copy__(self: Self) -> Self:
        """A shallow copy would share the sampler and the records, so it is this same follower."""
        return self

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
        store_frozen: bool = True,
    ) -> None:
        super().__init__(sampler)
        self.burn_in = checks.integer("burn_in", burn_in, at_least=0)
        self.thin = checks.integer("thin", thin, at_least=1)
        if when is not None and not callable(when):
            raise TypeError(f"when must be a function of no arguments, got {when!r}")
        self._source, self._when = Source(given, self.sampler, store_frozen=store_frozen), when
        self._origin = steps_taken(self.sampler)

    def _stepped(self, step: int) -> None:
        if detached := self._source.detached_by_copying():
            self.close()
            warn(
                f"this copy of a {type(self).__name__} takes no more draws, as copying has parted "
                f"{detached} from the parameters that they were views of. Make a new one, and "
                "give it this one's state_dict()"
            )
            return
        past = step - self._start(step) - self.burn_in
        if past > 0 and past % self.thin == 0 and (self._when is None or self._when()):
            self._record(step)

    def _start(self, step: int) -> int:
        """The step from which ``burn_in`` counts. The sampler's own warm-up comes before that."""
        end = warm_up_end(self.sampler)
        return step if end is None else max(self._origin, end)

    def _record(self, step: int) -> None:
        raise NotImplementedError
