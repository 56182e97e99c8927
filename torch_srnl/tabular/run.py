"""A run folder: the rules that encode a table, beside the samples that predict from it."""

from __future__ import annotations

import itertools
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from torch_srnl.core.files import write_atomically
from torch_srnl.tabular import InputError
from torch_srnl.tabular.column import Conventions
from torch_srnl.tabular.feature import Feature
from torch_srnl.tabular.options import VERSION
from torch_srnl.tabular.target import Target

FORMAT = "torch_srnl.run"
CONTENTS = (
    "model.json",
    "report.json",
    "coefficients.csv",
    "coefficients.png",
    "trace.png",
    "samples",
    "tensorboard",
)


@dataclass(frozen=True)
class Schema:
    """The training table's columns, and the rules that were learnt from it.

    Attributes:
        converged: whether the chains had. Version 1 does not say.
        headings: each column's units or further names, if rows below the header gave any.
    """

    columns: list[str]
    target: Target
    features: list[Feature]
    conventions: Conventions
    converged: bool | None = None
    headings: dict[str, list[str]] = field(default_factory=dict)

    def save(self, folder: Path) -> None:
        data = asdict(self)
        conventions = data.pop("conventions")
        if not self.headings:
            del data["headings"]
        shared = {key: conventions[key] for key in ("decimal", "dates", "missing", "not_missing")}
        data = {"format": FORMAT, "version": VERSION} | shared | data
        write_atomically(folder / "model.json", json.dumps(data, indent=1).encode())

    @classmethod
    def load(cls, folder: Path) -> Schema:
        """Read the schema from the folder of a finished run, of any version."""
        path = folder / "model.json"
        if not path.is_file():
            raise InputError(f"{folder} is not the folder of a finished run: it has no model.json")
        try:
            data = json.loads(path.read_bytes())
            if data["format"] != FORMAT or data["version"] > VERSION:
                raise ValueError(
                    f"it is {data['format']} version {data['version']}; upgrade torch_srnl"
                )
            missing, not_missing = (tuple(data.get(key, ())) for key in ("missing", "not_missing"))
            return cls(
                data["columns"],
                Target(**data["target"]),
                [Feature(**feature) for feature in data["features"]],
                Conventions(
                    data["decimal"], data.get("dates"), missing, not_missing, data["version"]
                ),
                data.get("converged"),
                dict(data.get("headings", {})),
            )
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"cannot read {path}: {error}") from error


def choose_folder(out: Path | None, name: str) -> Path:
    """The folder that was asked for, if it holds no run, or the first free ``runs/<name>``."""
    if out is None:
        names = (f"{name}-{number}" if number > 1 else name for number in itertools.count(1))
        return next(
            folder for candidate in names if not (folder := Path("runs", candidate)).exists()
        )
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file, not a folder")
    if taken := [entry for entry in CONTENTS if (out / entry).exists()]:
        raise InputError(
            f"{out} already holds {taken[0]}, and is left as it is; choose another --out"
        )
    return out


@contextmanager
def filling(folder: Path) -> Iterator[None]:
    """Create the folder, and take back what was written if the run fails."""
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        for path in (folder / name for name in CONTENTS):
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)
        for path in created:
            with suppress(OSError):  # another run has come to use it
                path.rmdir()
        raise
