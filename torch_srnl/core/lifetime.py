"""Tidying up after an object that its user did not close."""

from __future__ import annotations

from collections.abc import Callable
from multiprocessing.util import Finalize

_PRIORITY = 0
"""Any priority makes a finaliser run at exit."""


def finalize(owner: object, action: Callable[[], object]) -> Callable[[], object]:
    """Run the action once: when the owner is collected, at a normal exit, or when called for.

    It runs only in the process that registered it. ``weakref.finalize`` would not do, as the
    workers of ``multiprocessing`` leave through ``os._exit``, which skips ``atexit``.
    """
    return Finalize(owner, action, exitpriority=_PRIORITY)
