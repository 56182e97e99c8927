"""The warm-up's one loop: windows of steps, each planned from those before it."""

from __future__ import annotations

from typing import Generic, Protocol, TypeVar

from torch_srnl.target import Evaluation
from torch_srnl.tuning.findings import Findings
from torch_srnl.tuning.settings import Settings


class WindowLike(Protocol):
    """A window, as the loop sees it."""

    @property
    def is_over(self) -> bool: ...

    def advance(self, evaluation: Evaluation | None) -> None: ...


W = TypeVar("W", bound=WindowLike)


class Plan(Protocol[W]):
    """Decides what each window is run with."""

    findings: Findings

    def first(self) -> W: ...

    def after(self, window: W) -> W | None:
        """The next window, or None at the end."""

    def conclude(self, window: W | None) -> Settings | None:
        """The best settings so far, given the window that was cut short, if one was."""


class WarmUp(Generic[W]):
    """Runs a plan's windows. It can be advanced a step at a time, and stopped after any.

    It has no limit of its own. A Langevin kernel takes one gradient for each `advance`, at
    ``window.position``, so a caller that computes the gradients itself can hand them in.
    """

    def __init__(self, plan: Plan[W]) -> None:
        self.plan, self.is_finished = plan, False
        self._window: W | None = None

    @property
    def window(self) -> W:
        """The window that is running."""
        if self._window is None:
            self._window = self.plan.first()
        return self._window

    def advance(self, evaluation: Evaluation | None = None) -> None:
        """Take a step. If the target raises, the warm-up can still be concluded."""
        window = self.window
        window.advance(evaluation)
        if window.is_over:
            following = self.plan.after(window)
            self._window, self.is_finished = following or window, following is None

    def conclude(self) -> Settings | None:
        """The settings to keep; None if the warm-up was stopped before it had any."""
        return self.plan.conclude(self._window)
