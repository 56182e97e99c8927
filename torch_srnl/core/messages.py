"""Warnings and errors: where they point, what they name, and the advice that they give."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_LIBRARIES = ("torch", "torch_srnl", "contextlib")
"""The packages whose frames are skipped, so that a warning points at the user's line."""


class _Advice(NamedTuple):
    text: str
    keeps_advice_on_model: bool


_callers_advice: ContextVar[_Advice | None] = ContextVar("callers_advice", default=None)
_recorded: ContextVar[list[str] | None] = ContextVar("recorded", default=None)


class SamplerWarning(UserWarning):
    """The run goes on, but its samples may not be what you asked for.

    To stop at the first such warning, turn it into an error as below.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", SamplerWarning)
        ...     PSGLD([torch.ones(2, requires_grad=True)], 0.01, constraint=Ball(1.0))
        Traceback (most recent call last):
        torch_srnl.core.messages.SamplerWarning: parameters start outside their set ...
    """


def warn(message: str) -> None:
    """Issue a `SamplerWarning` at the user's own line, however deep in torch or here it arose."""
    if (recorded := _recorded.get()) is not None:
        recorded.append(message)
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplerWarning, stacklevel=level)


@contextmanager
def recording() -> Iterator[list[str]]:
    """A list that gets the text of each warning as it is issued."""
    recorded: list[str] = []
    token = _recorded.set(recorded)
    try:
        yield recorded
    finally:
        _recorded.reset(token)


def advise(on_settings: str = "", *, on_model: str = "") -> str:
    """The advice that ends a warning: the given texts, unless `advising` has replaced them."""
    callers = _callers_advice.get()
    if callers is None:
        return f"{on_settings} {on_model}".strip()
    return on_model if on_model and callers.keeps_advice_on_model else callers.text


@contextmanager
def advising(advice: str, *, keeps_advice_on_model: bool = False) -> Iterator[None]:
    """Replace the advice of all warnings, for users who cannot reach the sampler's settings."""
    token = _callers_advice.set(_Advice(advice, keeps_advice_on_model))
    try:
        yield
    finally:
        _callers_advice.reset(token)


def first_line(error: Exception) -> str:
    """An error's kind and the beginning of its text, to quote in another message."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0].rstrip(':')}"


def about(subject: str, error: Exception) -> None:
    """Put what an error concerns before its message. Users' own kinds of error stay as they are."""
    if type(error) in (ValueError, TypeError, NotImplementedError) and len(error.args) == 1:
        error.args = (f"{subject}: {error}",)


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Put the subject before the message of an error that is raised within, as `about` does."""
    try:
        yield
    except Exception as error:
        about(subject, error)
        raise


def progress_interval() -> float:
    """The seconds between updates of a progress line. A log file keeps each, so it gets few."""
    in_place = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    return 0.1 if in_place else 5.0
