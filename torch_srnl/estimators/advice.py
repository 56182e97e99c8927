"""What the user of an estimator, who never sees its sampler, can do about a warning."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_spelling: ContextVar[Callable[[str], str]] = ContextVar("spelling", default=str)


def option(parameter: str) -> str:
    """An estimator's parameter, as its user would write it."""
    return _spelling.get()(parameter)


@contextmanager
def naming_options(spelling: Callable[[str], str]) -> Iterator[None]:
    """For a caller whose user writes the parameters in another way, as flags."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)
