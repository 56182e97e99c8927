"""Threads for the compiled passes.

numba's own thread pools either break after a fork or refuse concurrent callers, so the passes
release the GIL and run on plain threads. Their number follows ``torch.set_num_threads``, and does
not change the results.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache

_RANGES_PER_WORKER = 12
"""The work is cut this finely, so that a slow worker holds the others up little."""


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="torch_srnl")  # started on demand


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share_out(task: Callable[[int, int, int], None], items: int, workers: int) -> None:
    """Call ``task(worker, first, last)`` over ranges of the items; the caller is worker 0.

    Workers take ranges as they come free, since one may share its core with a thread of torch's
    that is still spinning.
    """
    length = -(-items // (_RANGES_PER_WORKER * workers))
    starts = iter(range(0, items, length))
    lock = threading.Lock()

    def work(worker: int) -> None:
        while True:
            with lock:
                first = next(starts, None)
            if first is None:
                return
            task(worker, first, min(first + length, items))

    others = []
    try:
        # Once the main thread has ended, the pool takes no more work, and the caller does it all.
        with suppress(RuntimeError):
            for worker in range(1, workers):
                others.append(_pool().submit(work, worker))
        work(0)
    finally:
        wait(others)  # they hold raw pointers, so not even an interrupt may leave them running
    for other in others:
        other.result()
