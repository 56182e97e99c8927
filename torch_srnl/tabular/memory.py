"""How much memory is left, and how the libraries say that none is."""

from __future__ import annotations

import errno
import math
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from torch_srnl.tabular import InputError

FLOAT_BYTES = 8
ADVICE = "use fewer rows, columns, --chains or --draws, or allow more memory"

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
"""By the controller's name, which is empty in cgroup v2: the file with the limit, the file with
the usage, and the prefix of the keys in ``memory.stat``."""

_EXHAUSTED = re.compile(
    r"(can't|cannot|failed to|unable to) allocate|not enough memory|out of memory|bad_alloc"
    r"|failed to map segment|can't start new thread|failed to launch worker thread",
    re.IGNORECASE,
)
"""What torch, Arrow, the loader of shared libraries and Python's threads say in other errors."""


def require_memory(size: float, task: str) -> None:
    """Refuse a task that needs more bytes than this process can still get."""
    room, limit = min(_rooms())
    if size > room:
        raise InputError(
            f"not enough memory: {task} needs about {_amount(size)}, but {limit} leaves "
            f"{_amount(max(room, 0))}; {ADVICE}"
        )


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether this error, or one that caused it, is a failure to allocate."""
    if error is None:
        return False
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    quotes_the_user = isinstance(error, ValueError) or getattr(error, "filename", None)
    if not quotes_the_user and _EXHAUSTED.search(str(error)):
        return True
    return is_out_of_memory(error.__cause__)


def _rooms() -> Iterator[tuple[float, str]]:
    """The bytes that each limit leaves, with its name."""
    import psutil

    swap = psutil.swap_memory().free
    yield psutil.virtual_memory().available + swap, "the machine"
    yield min(_cgroup_rooms(), default=math.inf) + swap, "the container's limit"
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken, name in (
            (resource.RLIMIT_AS, used.vms, "the limit on address space (ulimit -v)"),
            (resource.RLIMIT_DATA, getattr(used, "data", 0), "the limit on data (ulimit -d)"),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - taken, name


def _cgroup_rooms() -> Iterator[int]:
    """What the process's control groups and their ancestors leave. Cached files count as free."""
    memberships = _MEMBERSHIP.read_text() if _MEMBERSHIP.exists() else ""
    for controller, path in re.findall(r"(?m)^\d+:(memory|):/(.*)", memberships):
        limit_file, usage_file, prefix = _CGROUP_FILES[controller]
        for group in (Path(path), *Path(path).parents):
            folder = _CGROUPS / controller / group
            with suppress(OSError, ValueError):  # it is not mounted here, or its limit is "max"
                limit, usage = (int((folder / f).read_text()) for f in (limit_file, usage_file))
                statistics = (folder / "memory.stat").read_text()
                cached = re.findall(rf"(?m)^{prefix}(?:in)?active_file (\d+)", statistics)
                yield limit - usage + sum(map(int, cached))


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
