"""Where a collector's draws go: they gather in a small buffer, then move on as one chunk."""

from __future__ import annotations

import os
import time
from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_srnl.core.messages import warn
from torch_srnl.posterior.chunks import Chunk, MemoryChunk, is_same, select
from torch_srnl.posterior.directory import Manifest, Run
from torch_srnl.posterior.source import OPTIONAL_STATISTICS, Draw

_CHUNK_BYTES = 32 << 20
"""Pending draws become a chunk when they take this many bytes."""

_CHUNK_DRAWS = 1000
"""They also do so when there are this many."""

_CHUNK_SECONDS = 60.0
"""They also do so when a draw comes this long after the last flush."""


class MemoryStore:
    """Keeps every draw in the host's memory. Draws share a tensor until it changes."""

    def __init__(self) -> None:
        self._chunks: list[Chunk] = []
        self._pending: dict[int, Draw] = {}
        """By step. Its tensors are shaped as a chunk's, with one draw."""
        self._latest: Draw = {}
        self._since = time.monotonic()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In older pickles the pending tensors have no axis for the draw."""
        vars(self).update({"_latest": {}} | state)
        for draw in self._pending.values() if "_latest" not in state else ():
            draw.update({name: tensor.unsqueeze(1) for name, tensor in draw.items()})

    def __len__(self) -> int:
        return sum(map(len, self._chunks)) + len(self._pending)

    def add(self, step: int, draw: Draw, unsampled: Collection[str]) -> None:
        """Store a copy. After going back to a checkpoint, the draws beyond it are replaced.

        Of the tensors that are not sampled, only those that have changed are copied.
        """
        self._rewind(step)
        self._buffer(step, draw, unsampled)

    def chunks(self) -> list[Chunk]:
        self.flush()
        return self._chunks

    def restore(self, chunks: list[MemoryChunk]) -> None:
        self._chunks, self._pending = list(chunks), {}
        last = chunks[-1].tensors if chunks else {}
        self._latest = {name: values for name, values in last.items() if values.shape[1] == 1}

    def flush(self) -> None:
        while steps := list(self._pending):
            if len(steps) > 1 and self._pending_bytes() > 2 * _CHUNK_BYTES:
                steps.pop()  # a large tensor has just changed, which the earlier draws can share
            draws = [self._pending[step] for step in steps]
            tensors = {name: _joined([draw[name] for draw in draws]) for name in draws[0]}
            self._keep(MemoryChunk(steps, tensors))
            for step in steps:
                del self._pending[step]
        self._since = time.monotonic()

    def _keep(self, chunk: MemoryChunk) -> None:
        self._chunks.append(chunk)

    def _buffer(self, step: int, draw: Draw, unsampled: Collection[str]) -> None:
        copies = {}
        for name, live in draw.items():
            value, last = live.unsqueeze(1), self._latest.get(name) if name in unsampled else None
            if last is None or not is_same(last, value):
                last = value.to("cpu", copy=True, memory_format=torch.contiguous_format)
            copies[name] = last
        self._pending[step] = copies
        self._latest = {name: copies[name] for name in unsampled}
        is_full = self._pending_bytes() >= _CHUNK_BYTES or len(self._pending) >= _CHUNK_DRAWS
        if is_full or time.monotonic() - self._since > _CHUNK_SECONDS:
            self.flush()

    def _pending_bytes(self) -> int:
        """The bytes of the pending tensors that are sampled, or that differ among those draws."""
        first, last = next(iter(self._pending.values())), next(reversed(self._pending.values()))
        varying = (it for k, it in last.items() if k not in self._latest or it is not first[k])
        return len(self._pending) * sum(tensor.nbytes for tensor in varying)

    def _rewind(self, step: int) -> None:
        while self._pending and next(reversed(self._pending)) >= step:
            self._pending.popitem()
        while self._chunks and self._chunks[-1].steps[-1] >= step:
            chunk = self._chunks.pop()
            kept = [draw for draw, taken in enumerate(chunk.steps) if taken < step]
            self._chunks += select([chunk], None, kept)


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
        return vars(self) | {"_process": None, "_latest": {}}

    def open(self, run: Run, origin: int, step: int, *, ignore_seed: bool = False) -> int:
        """Start the run or rejoin it, and return the step that its burn-in counts from."""
        manifest = Manifest.read(self._directory, self._rank)
        if manifest is None and self._chunks:
            warn(f"{self._directory} no longer holds the draws stored there, so a new run starts")
        if manifest is not None and (
            manifest.chunks
            or (
                _without_optional_statistics(manifest.run) == _without_optional_statistics(run)
                and step >= manifest.origin
            )
        ):
            theirs, ours = (
                asdict(_without_optional_statistics(manifest.run)),
                asdict(_without_optional_statistics(run)),
            )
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
        """The names of the tensors and statistics in each of the open run's draws."""
        return list(self._manifest.run.fields)

    def claim(self) -> bool:
        """Make this process the one that flushes, and say whether that is new.

        A forked child holds a copy of the buffer. It must leave that alone, as a DataLoader's
        worker does, unless it is the one that goes on with the run.
        """
        new, self._process = self._process != os.getpid(), os.getpid()
        return new

    def add(self, step: int, draw: Draw, unsampled: Collection[str]) -> None:
        """Store a copy, unless the directory has this step from before a restart."""
        if not self._writes:
            return
        if not self._manifest.chunks or step > self._manifest.chunks[-1].last_step:
            self._buffer(step, draw, unsampled)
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


def _joined(tensors: list[Tensor]) -> Tensor:
    """Consecutive draws' values as a chunk holds them."""
    return tensors[0] if tensors[0] is tensors[-1] else torch.cat(tensors, 1)


def _without_optional_statistics(run: Run) -> Run:
    """The run without the statistics that it may or may not store."""
    fields = {k: field for k, field in run.fields.items() if k not in OPTIONAL_STATISTICS}
    return replace(run, fields=fields)
