"""A folder of its own for each fit, within an estimator's ``run_dir``."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SAMPLES = "samples"
"""The name of a fit's sample directory."""

EVENTS = "tensorboard"
"""The name of its folder of TensorBoard events."""

_CLAIM = ".fitting"
"""A file among the samples that keeps other fits out while this one has stored nothing."""


@contextmanager
def unused_folder(run_dir: str | os.PathLike[str] | None) -> Iterator[Path | None]:
    """Claim ``run_dir`` if no fit has used it, and else the first free ``fit-<number>`` in it.

    Creating a file is atomic, so fits in parallel threads or processes get different folders.
    """
    if run_dir is None:
        yield None
        return
    root = Path(run_dir)
    if root.exists() and not root.is_dir():
        raise NotADirectoryError(f"run_dir {root} is a file, not a folder")
    root.mkdir(parents=True, exist_ok=True)
    numbered = (root / f"fit-{number}" for number in itertools.count(2))
    folder = next(filter(_claim, itertools.chain([root], numbered)))
    try:
        yield folder
    finally:
        (folder / SAMPLES / _CLAIM).unlink(missing_ok=True)


def _claim(folder: Path) -> bool:
    claim = folder / SAMPLES / _CLAIM
    with suppress(FileExistsError, NotADirectoryError):
        if not _is_used(folder):
            claim.parent.mkdir(parents=True, exist_ok=True)
            claim.touch(exist_ok=False)
            if not _is_used(folder):  # a whole fit may have run since the first look
                return True
            claim.unlink()
    return False


def _is_used(folder: Path) -> bool:
    places = (folder / SAMPLES, folder / EVENTS)
    return any(path.name != _CLAIM for each in places if each.exists() for path in each.iterdir())
