"""Threads for the compiled passes.

numba's own thread pools either break after a fork or refuse concurrent callers, so the passes
release the GIL and run on plain threads.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="torch_srnl")  # started on demand


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share_out(task: Callable[[int, int, int], None], items: int, workers: int) -> None:
    """Call ``task(worker, first, last)`` over equal ranges, the first on the calling thread."""
    cuts = [items * worker // workers for worker in range(workers + 1)]
    others = [_pool().submit(task, k, cuts[k], cuts[k + 1]) for k in range(1, workers)]
    try:
        task(0, cuts[0], cuts[1])
    finally:
        wait(others)  # they hold raw pointers, so not even an interrupt may leave them running
    for other in others:
        other.result()
