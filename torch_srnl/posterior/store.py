"""Where a collector's draws go: they gather in a small buffer, then move on as one chunk."""

from __future__ import annotations

import os
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from torch_srnl.core.messages import warn
from torch_srnl.posterior.directory import Manifest, Run
from torch_srnl.posterior.samples import Chunk, MemoryChunk
from torch_srnl.posterior.source import OPTIONAL_STATISTICS, Draw

# Pending draws are written as a chunk when they reach any of these limits.
_CHUNK_BYTES = 32 << 20
_CHUNK_DRAWS = 1000
_CHUNK_SECONDS = 60.0


class MemoryStore:
    """Keeps every draw in the host's memory."""

    def __init__(self) -> None:
        self._chunks: list[Chunk] = []
        self._pending: dict[int, Draw] = {}
        self._since = time.monotonic()

    def __len__(self) -> int:
        return sum(map(len, self._chunks)) + len(self._pending)

    def add(self, step: int, draw: Draw) -> None:
        """Store a copy. After going back to a checkpoint, the draws beyond it are replaced."""
        self._rewind(step)
        self._buffer(step, draw)

    def chunks(self) -> list[Chunk]:
        self.flush()
        return self._chunks

    def restore(self, chunks: list[Chunk]) -> None:
        self._chunks, self._pending = chunks, {}

    def flush(self) -> None:
        if self._pending:
            draws = list(self._pending.values())
            tensors = {name: torch.stack([draw[name] for draw in draws], 1) for name in draws[0]}
            self._keep(MemoryChunk(list(self._pending), tensors))
        self._pending, self._since = {}, time.monotonic()

    def _keep(self, chunk: MemoryChunk) -> None:
        self._chunks.append(chunk)

    def _buffer(self, step: int, draw: Draw) -> None:
        layout = torch.contiguous_format
        self._pending[step] = {
            k: v.to("cpu", copy=True, memory_format=layout) for k, v in draw.items()
        }
        size = len(self._pending) * sum(tensor.nbytes for tensor in draw.values())
        overdue = time.monotonic() - self._since > _CHUNK_SECONDS
        if size >= _CHUNK_BYTES or len(self._pending) >= _CHUNK_DRAWS or overdue:
            self.flush()

    def _rewind(self, step: int) -> None:
        while self._pending and next(reversed(self._pending)) >= step:
            self._pending.popitem()
        while self._chunks and self._chunks[-1].steps[-1] >= step:
            chunk = self._chunks.pop()
            assert isinstance(chunk, MemoryChunk)
            if kept := sum(taken < step for taken in chunk.steps):
                tensors = {name: values[:, :kept] for name, values in chunk.tensors.items()}
                self._chunks.append(MemoryChunk(chunk.steps[:kept], tensors))


class DirectoryStore(MemoryStore):
    """Streams draws to a directory, and takes up a run that is already there.

    A process that is only a replica passes ``writes=False``, and reads what rank 0 stores.
    """

    def __init__(self, directory: Path, rank: int, *, writes: bool) -> None:
        super().__init__()
        self._directory, self._rank, self._writes = directory.absolute(), rank, writes
        self._diverged = self._restarted = False
        self._process: int | None = None
        if directory.exists() and not directory.is_dir():
            raise NotADirectoryError(f"{directory} is a file, not a directory for samples")

    def __getstate__(self) -> dict[str, Any]:
        """A copy has yet to `claim` its buffer, even in this process."""
        return vars(self) | {"_process": None}

    def open(self, run: Run, origin: int, step: int, *, ignore_seed: bool = False) -> int:
        """Start the run or rejoin it, and return the step that its burn-in counts from."""
        manifest = Manifest.read(self._directory, self._rank)
        if manifest is None and self._chunks:
            warn(f"{self._directory} no longer holds the draws stored there, so a new run starts")
        if manifest is not None and (
            manifest.chunks or (_essence(manifest.run) == _essence(run) and step >= manifest.origin)
        ):
            theirs, ours = asdict(_essence(manifest.run)), asdict(_essence(run))
            for key in ours:
                if theirs[key] != ours[key] and not (key == "seed" and ignore_seed):
                    difference = (
                        "its tensors differ"
                        if key == "fields"
                        else f"its {key} is {theirs[key]}, not {ours[key]}"
                    )
                    raise self._taken(difference)
        else:
            manifest = Manifest(self._directory, self._rank, run, origin)
            if self._writes:
                manifest.write()
        self._manifest, self._chunks = manifest, list(manifest.chunks)
        self._restarted = step <= manifest.origin
        return manifest.origin

    @property
    def names(self) -> list[str]:
        """Of the tensors and statistics in each of the open run's draws."""
        return list(self._manifest.run.fields)

    def claim(self) -> bool:
        """Make this process the one that flushes, and say whether that is new.

        A forked child holds a copy of the buffer. It must leave that alone, as a DataLoader's
        worker does, unless it is the one that goes on with the run.
        """
        new, self._process = self._process != os.getpid(), os.getpid()
        return new

    def add(self, step: int, draw: Draw) -> None:
        """Store a copy, unless the directory has this step from before a restart."""
        if not self._writes:
            return
        if not self._manifest.chunks or step > self._manifest.chunks[-1].last_step:
            self._buffer(step, draw)
        elif not self._diverged and not self._matches(step, draw):
            if self._restarted:
                raise self._taken(f"its draw at step {step} differs")
            self._diverged = True
            warn(
                f"the resumed run differs from the stored one at step {step}, perhaps as its "
                "batches come in another order; the stored draws are kept, and new ones follow them"
            )

    def chunks(self) -> list[Chunk]:
        if not self._writes:
            manifest = Manifest.read(self._directory, self._rank)
            self._chunks = list(manifest.chunks) if manifest else []
        return super().chunks()

    def flush(self) -> None:
        if os.getpid() == self._process:
            super().flush()

    def _keep(self, chunk: MemoryChunk) -> None:
        self._manifest.append(chunk)
        self._chunks.append(self._manifest.chunks[-1])

    def _matches(self, step: int, draw: Draw) -> bool:
        chunk = next(chunk for chunk in self._manifest.chunks if chunk.last_step >= step)
        steps = chunk.steps
        if step not in steps:
            return False
        sampled = (name for name, field in self._manifest.run.fields.items() if field.sampled)
        return all(
            torch.equal(chunk.read(name)[:, steps.index(step)], draw[name].cpu())
            for name in sampled
        )

    def _taken(self, difference: str) -> FileExistsError:
        return FileExistsError(
            f"{self._directory} holds another run ({difference}) and is left as it is. Choose a "
            "new directory or, to resume that run, load its checkpoint into the model and the "
            "sampler"
        )


def _essence(run: Run) -> Run:
    """The run without the statistics that it may or may not store."""
    fields = {k: field for k, field in run.fields.items() if k not in OPTIONAL_STATISTICS}
    return replace(run, fields=fields)
