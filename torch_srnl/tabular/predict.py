"""Applying a run folder to new rows."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from torch_srnl.tabular import InputError
from torch_srnl.tabular.columns import read_columns
from torch_srnl.tabular.encoding import encode
from torch_srnl.tabular.labels import canonical
from torch_srnl.tabular.options import Reading
from torch_srnl.tabular.run import Schema
from torch_srnl.tabular.table import Table, read_table


class Predictions(NamedTuple):
    """A row for each of the file's, notes on how it was read, and reasons for doubt."""

    table: pd.DataFrame
    notes: list[str]
    warnings: list[str]


def predict_file(folder: Path, path: Path, reading: Reading) -> Predictions:
    """Predictions with 90% intervals."""
    schema = Schema.load(folder)
    needed = list(dict.fromkeys(feature.name for feature in schema.features))
    table = read_table(path, reading, schema.columns, needed)
    features = list(zip(_places(schema, table), schema.features, strict=True))
    columns = read_columns(table, reading, schema.conventions)[0]
    notes = [", ".join(table.notes)]
    X = encode(features, columns, notes)
    warnings = [text for k, feature in features for text in feature.surprises(columns[k])]

    from torch_srnl.tabular.sampling import predict  # only now, as it imports torch

    predictions, converged = predict(folder, schema, X)
    if not converged:
        warnings.append(
            "the run had not converged, so these predictions and their intervals may be wrong; "
            "fit again with a higher --max-draws or a lower --prior-scale"
        )
    return Predictions(pd.DataFrame({"line": columns[0].lines} | predictions), notes, warnings)


def _places(schema: Schema, table: Table) -> list[int]:
    """Each feature's column: by name or, if either file has no header, by position."""
    names = table.names
    headless = schema.columns == [f"column_{k}" for k in range(len(schema.columns))]
    if not table.named or (headless and not set(names) & set(schema.columns)):
        without = [name for name in schema.columns if name != schema.target.name]
        if len(names) not in (len(without), len(schema.columns)):
            raise InputError(
                "columns are matched by position, so the file needs the training file's "
                f"{len(schema.columns)}, or {len(without)} without the target, "
                f"but it has {len(names)}"
            )
        names = without if len(names) == len(without) else schema.columns
        table.notes.append("columns matched by position")
    places = {canonical(name): k for k, name in enumerate(names)}
    places |= {name: k for k, name in enumerate(names)}
    found = [places.get(f.name, places.get(canonical(f.name), -1)) for f in schema.features]
    if -1 in found:
        missing = schema.features[found.index(-1)].name
        raise InputError(f"the file has no column {missing!r}, which the model needs")
    return found
