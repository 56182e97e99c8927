"""Writing a file so that it is either whole or absent."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_UNSUPPORTED = {errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS}
"""How network, FUSE and container file systems say that they have no fsync."""

_FORBIDDEN = {errno.EACCES, errno.EPERM, errno.EBADF}
"""How a directory that takes new files may still refuse to be opened or synchronised."""


def write_atomically(path: Path, data: bytes) -> None:
    """Write beside the target, force it to disk, then rename."""
    unfinished = path.with_name(path.name + ".part")
    try:
        with unfinished.open("wb") as file:
            file.write(data)
            file.flush()
            with _ignoring(_UNSUPPORTED):
                os.fsync(file.fileno())
        unfinished.replace(path)
    except BaseException:
        unfinished.unlink(missing_ok=True)
        raise
    if os.name == "posix":  # the rename is durable only once the directory is
        with _ignoring(_UNSUPPORTED | _FORBIDDEN):
            _synchronise_directory(path.parent)


def _synchronise_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _ignoring(codes: set[int]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in codes:
            raise
