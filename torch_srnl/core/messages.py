"""Warnings and errors: where they point, what they name, and the advice that they give."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LIBRARIES = ("torch", "torch_srnl", "contextlib")

_callers_advice: ContextVar[str | None] = ContextVar("callers_advice", default=None)


class SamplerWarning(UserWarning):
    """The run goes on, but its samples may not be what you asked for.

    The manual's troubleshooting page explains each one. To stop at the first instead:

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
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplerWarning, stacklevel=level)


def advise(advice: str) -> str:
    """Advice on a sampler's settings, unless code that hides the sampler has put in its own."""
    return _callers_advice.get() or advice


@contextmanager
def advising(advice: str) -> Iterator[None]:
    """Replace all advice on a sampler's settings, for users who cannot reach them."""
    token = _callers_advice.set(advice)
    try:
        yield
    finally:
        _callers_advice.reset(token)


def about(subject: str, error: Exception) -> None:
    """Put what an error concerns before its message. Users' own kinds of error stay as they are."""
    if type(error) in (ValueError, TypeError, NotImplementedError) and len(error.args) == 1:
        error.args = (f"{subject}: {error}",)


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Apply `about` to any error."""
    try:
        yield
    except Exception as error:
        about(subject, error)
        raise


def progress_interval() -> float:
    """Seconds between updates of a progress line. A log keeps them all, so it gets few."""
    in_place = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    return 0.1 if in_place else 5.0
