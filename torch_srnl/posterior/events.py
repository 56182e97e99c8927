"""A folder of TensorBoard event files that survives a fork, a copy and a resume."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_srnl.core.lifetime import finalize
from torch_srnl.core.precision import host_float64

_HISTOGRAM_ELEMENTS = 10_000
"""The most values that go into one histogram."""

_LAST_BUCKET = 1e19
"""TensorBoard's histograms have no bucket beyond this."""


class EventFolder:
    """Writes scalars and histograms. Each process that writes has a file of its own."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self.had_events = any(folder.glob("*tfevents*"))
        """Whether an earlier run has written here."""
        self._process: int | None = None
        self._close: Callable[[], object] | None = None
        self._open()

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens a file of its own when it first writes."""
        self.flush()
        return {"_folder": self._folder, "had_events": True, "_process": None, "_close": None}

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self._follow_fork()
        self._writer.add_scalar(tag, value, step)

    def add_histogram(self, tag: str, values: Tensor, step: int) -> None:
        """Write a histogram of the finite values, or of an evenly spaced selection of many."""
        self._follow_fork()
        stride = -(-len(values) // _HISTOGRAM_ELEMENTS)
        values = host_float64(values[::stride])
        values = values[values.isfinite()].clamp(-_LAST_BUCKET, _LAST_BUCKET)
        if len(values):
            self._writer.add_histogram(tag, values, step)

    def add_layout(self, layout: dict[str, dict[str, list[Any]]]) -> None:
        """Write the layout of the Custom Scalars page, as ``add_custom_scalars`` takes it."""
        self._follow_fork()
        self._writer.add_custom_scalars(layout)

    def purge(self, step: int) -> None:
        """Tell readers to hide what was logged so far at this step and beyond."""
        from tensorboard.compat.proto.event_pb2 import Event, SessionLog

        self._follow_fork()
        # One reader takes the first such event for the run's start, and purges only at later ones.
        for _ in range(2):
            restart = Event(session_log=SessionLog(status=SessionLog.START))
            self._writer.file_writer.add_event(restart, step)

    def flush(self) -> None:
        if self._process == os.getpid():
            self._writer.flush()

    def close(self) -> None:
        if self._close:
            self._close()

    def _open(self) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self._writer: Any = SummaryWriter(str(self._folder), max_queue=1000, flush_secs=10)
        self._process, self._close = os.getpid(), finalize(self, self._writer.close)

    def _follow_fork(self) -> None:
        """Open a new file if this process has none of its own.

        A forked child inherits the writer's queue, but not the thread that empties it. A copy has
        no writer at all.
        """
        if self._process != os.getpid():
            self._open()
