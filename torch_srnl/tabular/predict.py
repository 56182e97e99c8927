"""Applying a run folder to new rows."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torch_srnl.tabular import InputError
from torch_srnl.tabular.columns import Columns
from torch_srnl.tabular.run import Schema, load_run
from torch_srnl.tabular.table import Reading, Table, canonical, read_table

if TYPE_CHECKING:
    import pandas as pd


def predict_file(folder: Path, path: Path, reading: Reading) -> tuple[pd.DataFrame, list[str]]:
    """Predictions with 90% intervals for each row of the file, and notes on how it was read."""
    import pandas as pd

    schema, estimator = load_run(folder)
    table = read_table(path, reading, schema.columns)
    columns, notes = Columns(table, reading.decimal, schema.decimal), [", ".join(table.notes)]
    places = zip(schema.features, _places(schema, table), strict=True)
    X = np.hstack([feature.encode(columns, index, notes) for feature, index in places])
    (low, high), target = estimator.predict_interval(X), schema.target
    if not target.classes:
        named = {"prediction": estimator.predict(X), "q5": low, "q95": high}
        result = {name: target.mean + target.scale * values for name, values in named.items()}
    else:
        chances = estimator.predict_proba(X)
        result = {"prediction": np.array(target.classes, dtype=object)[chances.argmax(1)]}
        for k, label in enumerate(target.classes):
            result |= {
                f"p({label})": chances[:, k],
                f"p({label}) q5": low[:, k],
                f"p({label}) q95": high[:, k],
            }
    return pd.DataFrame({"line": table.lines} | result), notes


def _places(schema: Schema, table: Table) -> list[int]:
    """Each feature's column: by name or, if either file has no header, by position."""
    names = table.names
    known = {canonical(name) for name in names} & {canonical(name) for name in schema.columns}
    if not (table.named and known):
        without = [name for name in schema.columns if name != schema.target.name]
        headless = schema.columns == [f"column_{k}" for k in range(len(schema.columns))]
        if not table.named or headless:
            if len(names) not in (len(without), len(schema.columns)):
                raise InputError(
                    "columns are matched by position, so the file needs the training file's "
                    f"{len(schema.columns)}, or {len(without)} without the target, "
                    f"but it has {len(names)}"
                )
            names = without if len(names) == len(without) else schema.columns
    places = {canonical(name): k for k, name in enumerate(names)} | {
        name: k for k, name in enumerate(names)
    }
    found = [
        places.get(feature.name, places.get(canonical(feature.name), -1))
        for feature in schema.features
    ]
    if -1 in found:
        missing = schema.features[found.index(-1)].name
        raise InputError(f"the file has no column {missing!r}, which the model needs")
    return found
