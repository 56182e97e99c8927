"""The format of a sample directory: JSON manifests that list safetensors files of draws.

A file of draws is complete on disk before a manifest lists it, and a manifest is replaced in one
rename, so the directory opens whenever its writer is stopped.
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_srnl.core.files import write_atomically
from torch_srnl.core.messages import warn
from torch_srnl.posterior.checksums import checksum
from torch_srnl.posterior.chunks import MemoryChunk, is_same
from torch_srnl.posterior.samples import Samples
from torch_srnl.posterior.source import Field

FORMAT = "torch_srnl.samples"
VERSION = 2
"""Since version 2, a tensor that stays the same is written once, and later files refer to it."""


@dataclass(frozen=True)
class Run:
    """The settings by which a directory's run is told from another."""

    sampler: str
    seed: int
    chains: int
    processes: int
    burn_in: int
    thin: int
    fields: dict[str, Field]


@dataclass
class Manifest:
    """One process's part of a directory. ``origin`` is the step that burn-in counts from."""

    directory: Path
    rank: int
    run: Run
    origin: int
    chunks: list[FileChunk] = field(default_factory=list)
    _versions: list[bytes] = field(default_factory=list)
    """The contents that the file may have, unless another run has written to it. There are several
    after a failed write."""

    @classmethod
    def read(cls, directory: Path, rank: int) -> Manifest | None:
        """The manifest, checked against the files; None if this process has written nothing."""
        path = _manifest_path(directory, rank)
        if not path.exists():
            if any(directory.glob(f"draws-{rank}-*.safetensors")):
                raise _damaged(path, "it is missing, although its files of draws are there")
            return None
        try:
            data = json.loads(text := path.read_bytes())
            ours, version = data["format"] == FORMAT, int(data["version"])
            if ours and version <= VERSION:
                fields = {name: _read_field(field) for name, field in data["run"]["fields"].items()}
                chunks = [FileChunk(directory, **entry) for entry in data["chunks"]]
                manifest = cls(
                    directory, rank, Run(**data["run"] | {"fields": fields}), data["origin"], chunks
                )
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise _damaged(path, f"it is not a manifest of samples ({error!r})") from error
        if not ours:
            raise _damaged(path, "it is not a manifest of samples")
        if version > VERSION:
            raise ValueError(
                f"{path} has version {version} of the format: upgrade torch_srnl to open it"
            )
        for chunk in manifest.chunks:
            chunk.check()
        manifest._versions.append(text)
        return manifest

    def write(self) -> None:
        """Replace the manifest on disk; a new directory appears with it already inside."""
        fields = {
            name: field._asdict() | {"dtype": str(field.dtype).removeprefix("torch.")}
            for name, field in self.run.fields.items()
        }
        data = {
            "format": FORMAT,
            "version": VERSION,
            "run": asdict(self.run) | {"fields": fields},
            "origin": self.origin,
            "chunks": [chunk.entry for chunk in self.chunks],
        }
        text = json.dumps(data, indent=1).encode()
        self._versions.append(text)
        self._store(text)
        self._versions = [text]

    def _store(self, text: bytes) -> None:
        if not self.directory.exists():
            staging = self.directory.with_name(f".{self.directory.name}.{os.getpid()}.part")
            staging.mkdir(parents=True, exist_ok=True)
            try:
                write_atomically(_manifest_path(staging, self.rank), text)
                staging.rename(self.directory)
                return
            except OSError:  # another process made it first, or the write below fails as well
                shutil.rmtree(staging)
                self.directory.mkdir(exist_ok=True)
        write_atomically(_manifest_path(self.directory, self.rank), text)

    def append(self, chunk: MemoryChunk) -> None:
        """Store draws. If this raises, the directory holds what it held before."""
        from safetensors.torch import save

        if _manifest_path(self.directory, self.rank).read_bytes() not in self._versions:
            raise FileExistsError(
                f"another run is writing to {self.directory}; these draws were not stored"
            )
        stored_in = self._already_stored(chunk)
        tensors = {name: it for name, it in chunk.tensors.items() if name not in stored_in}
        sums = {name: checksum(tensor) for name, tensor in tensors.items()}
        metadata = {"steps": chunk.steps, "crc32": sums, "stored_in": stored_in}
        data = save(tensors, {key: json.dumps(value) for key, value in metadata.items()})
        name = f"draws-{self.rank}-{len(self.chunks):06d}.safetensors"
        write_atomically(self.directory / name, data)
        self.chunks.append(FileChunk(self.directory, name, len(chunk), chunk.steps[-1], len(data)))
        try:
            self.write()
        except BaseException:
            self.chunks.pop()
            raise

    def _already_stored(self, chunk: MemoryChunk) -> dict[str, str]:
        """The file that holds each tensor which has not changed since the last chunk."""
        if not self.chunks:
            return {}
        last, fields = self.chunks[-1], self.run.fields
        return {
            name: last.holder(name)
            for name, values in chunk.tensors.items()
            if not fields[name].sampled and values.shape[1] == 1 and last.holds(name, values)
        }


class FileChunk:
    """Draws in a file, read one tensor at a time and checked as they are read."""

    def __init__(self, directory: Path, file: str, draws: int, last_step: int, bytes: int) -> None:
        self.path, self.last_step = _inside(directory, file), last_step
        self.entry: dict[str, Any] = {
            "file": file,
            "draws": draws,
            "last_step": last_step,
            "bytes": bytes,
        }

    def __len__(self) -> int:
        return self.entry["draws"]

    def check(self) -> None:
        if not self.path.is_file():
            raise _damaged(self.path, "it is missing")
        if (size := self.path.stat().st_size) != self.entry["bytes"]:
            raise _damaged(self.path, f"it has {size} bytes, not {self.entry['bytes']}")

    @property
    def steps(self) -> list[int]:
        with _opened(self.path) as file:
            return json.loads(file.metadata()["steps"])

    def holder(self, name: str) -> str:
        """The file in which the tensor lies: this one, or an earlier one if it has not changed."""
        return self._stored_in.get(name, self.path.name)

    def holds(self, name: str, values: Tensor) -> bool:
        """Whether these values can be read here. After damage they must be written again."""
        try:
            return is_same(self.read(name), values)
        except ValueError:
            return False

    def read(self, name: str) -> Tensor:
        path = _inside(self.path.parent, self.holder(name))
        with _opened(path) as file:
            tensor, expected = file.get_tensor(name), json.loads(file.metadata()["crc32"])[name]
        if checksum(tensor) != expected or tensor.shape[1:2] not in ((1,), (len(self),)):
            raise _damaged(path, f"the checksum or the length of {name!r} is wrong")
        return tensor

    @cached_property
    def _stored_in(self) -> dict[str, str]:
        with _opened(self.path) as file:
            return dict(json.loads(file.metadata().get("stored_in", "{}")))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from safetensors import SafetensorError, safe_open

    try:
        with torch.device("cpu"), safe_open(path, "pt") as file:
            yield file
    except (SafetensorError, FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise _damaged(path, str(error)) from error


def _inside(directory: Path, file: str) -> Path:
    if Path(file).name != file:
        raise ValueError(f"{file!r} is not a plain file name")
    return directory / file


def load_samples(directory: str | os.PathLike[str], *, rank: int | None = None) -> Samples:
    """Open a directory that a `SampleCollector` wrote, or is still writing. No draw is read yet.

    The chains of independent processes follow each other in order of rank, cut to the shortest.

    Args:
        directory: the one that the collector was given.
        rank: if given, only this process's chains are opened, with all of their draws.

    Notes:
        Damage raises ``ValueError`` with the file's name. A missing or truncated file is found on
        opening, and a wrong checksum when the tensor is read.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> sampler, x.grad = PSGLD([x], 0.1), torch.zeros(2)
        >>> with SampleCollector({"x": x}, sampler, directory="draws"):
        ...     sampler.step()
        >>> load_samples("draws")
        Samples(1 chains, 1 draws, 1 tensors)
    """
    directory = Path(directory)
    ranks = [
        0,
        *(
            int(path.stem.removeprefix("manifest-"))
            for path in directory.glob("manifest-[0-9]*.json")
        ),
    ]
    found = (Manifest.read(directory, number) for number in (ranks if rank is None else [rank]))
    first = next(filter(None, found), None)
    if first is None:
        raise FileNotFoundError(
            f"{directory} holds no samples: there is no {_manifest_path(directory, rank or 0).name}"
        )
    parts = []
    for number in range(first.run.processes) if rank is None else [rank]:
        manifest = first if number == first.rank else Manifest.read(directory, number)
        run = manifest.run if manifest else first.run
        if (run.fields, run.chains) != (first.run.fields, first.run.chains):
            raise _damaged(
                _manifest_path(directory, number), "it describes other tensors than the rest"
            )
        parts.append(manifest.chunks if manifest else [])
    lengths = [sum(map(len, part)) for part in parts]
    if min(lengths) != max(lengths):
        warn(
            f"the processes stored {lengths} draws, so all are cut to {min(lengths)}; "
            "rank= opens one whole"
        )
    return Samples(first.run.fields, first.run.chains, parts)


def _manifest_path(directory: Path, rank: int) -> Path:
    return directory / (f"manifest-{rank}.json" if rank else "manifest.json")


def _read_field(data: dict[str, Any]) -> Field:
    return Field(
        tuple(data["shape"]), getattr(torch, data["dtype"]), data["sampled"], data["shared"]
    )


def _damaged(path: Path, reason: str) -> ValueError:
    return ValueError(f"the sample directory is damaged at {path}: {reason}")
