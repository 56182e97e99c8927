"""A run folder: the rules that encode a table, beside the samples that predict from it."""

from __future__ import annotations

import itertools
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_srnl.core.files import write_atomically
from torch_srnl.estimators.linear import regressor_from
from torch_srnl.estimators.logistic import classifier_from
from torch_srnl.posterior import load_samples
from torch_srnl.tabular import InputError
from torch_srnl.tabular.encoding import Feature
from torch_srnl.tabular.target import Target

FORMAT, VERSION = "torch_srnl.run", 1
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
    """The training table's columns, its target, its features and its decimal mark."""

    columns: list[str]
    target: Target
    features: list[Feature]
    decimal: str | None

    def save(self, folder: Path) -> None:
        data = {"format": FORMAT, "version": VERSION} | asdict(self)
        write_atomically(folder / "model.json", json.dumps(data, indent=1).encode())


def load_run(folder: Path) -> tuple[Schema, Any]:
    """The schema and the fitted estimator of a finished run."""
    from torch_srnl.estimators.model import Draws

    path = folder / "model.json"
    if not path.is_file():
        raise InputError(f"{folder} is not the folder of a finished run: it has no model.json")
    try:
        data = json.loads(path.read_bytes())
        if data["format"] != FORMAT or data["version"] > VERSION:
            raise ValueError(
                f"it is {data['format']} version {data['version']}; upgrade torch_srnl"
            )
        features = [Feature(**feature) for feature in data["features"]]
        schema = Schema(data["columns"], Target(**data["target"]), features, data["decimal"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path}: {error}") from error
    draws = Draws.of(load_samples(folder / "samples"))
    if schema.target.classes:
        return schema, classifier_from(draws, np.arange(len(schema.target.classes)))
    return schema, regressor_from(draws)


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
    new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        for path in [folder] if new else [folder / name for name in CONTENTS]:
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)
        raise
