"""Guarding the files in which numba keeps machine code between runs."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_LONGEST_WAIT = 300.0
"""The seconds to wait for the lock. A process that holds it for longer is taken to be suspended."""


@contextmanager
def guarded(folder: Path, key: str) -> Iterator[None]:
    """Surround the loading or compiling of the function whose file names contain ``key``.

    Processes that start together, such as the ranks of one run, take turns, so that one compiles
    and the others load. Files that do not match their checksum are deleted first, since numba would
    fail on them in every run, or execute them.

    Raises:
        OSError: if there are such files, and they cannot be deleted.
    """
    checksum_file = folder / f"{key}.sha256"
    with ExitStack() as held:
        with suppress(OSError, NotImplementedError):  # some network file systems have no locks
            held.enter_context(FileLock(folder / f"{key}.lock", timeout=_LONGEST_WAIT))
        recorded = checksum_file.read_bytes() if checksum_file.exists() else None
        if recorded != _checksum(folder, key):
            for path in _files(folder, key):
                path.unlink(missing_ok=True)
        yield
        if (checksum := _checksum(folder, key)) != recorded:
            checksum_file.write_bytes(checksum)


def _files(folder: Path, key: str) -> list[Path]:
    """numba's index and data files."""
    return sorted(folder.glob(f"*{key}*.nb[ic]"))


def _checksum(folder: Path, key: str) -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in _files(folder, key))).digest()
