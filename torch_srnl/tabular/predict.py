"""Applying a run folder to new rows."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from torch_srnl.tabular import InputError, skipping, some
from torch_srnl.tabular.column import Column
from torch_srnl.tabular.columns import blaming_headings, read_columns
from torch_srnl.tabular.dates import has_weekday_before_digits
from torch_srnl.tabular.encoding import century_notes, encode
from torch_srnl.tabular.formats.workbook import RECALCULATE
from torch_srnl.tabular.names import named
from torch_srnl.tabular.options import Reading
from torch_srnl.tabular.run import Schema
from torch_srnl.tabular.table import Table, read_table
from torch_srnl.tabular.units import are_alike


class Predictions(NamedTuple):
    """A row for each of the file's, notes on how it was read, and reasons for doubt."""

    table: pd.DataFrame
    notes: list[str]
    warnings: list[str]


def predict_file(folder: Path, path: Path, reading: Reading) -> Predictions:
    """Predictions with 90% intervals."""
    schema = Schema.load(folder)
    needed = list(dict.fromkeys(feature.name for feature in schema.features))
    table = read_table(path, reading, schema.columns, needed, schema.conventions.version)
    features = list(zip(_places(schema, table), schema.features, strict=True))
    places = {feature.name: k for k, feature in features}
    warnings = [
        text for name, k in places.items() for text in _check_headings(name, k, schema, table)
    ]
    columns = read_columns(table, reading, schema.conventions)[0]
    for k, feature in features:
        feature.apply_conventions(columns[k])
        columns[k].droppable = False
    notes = [", ".join(table.notes), *table.doubts]
    with blaming_headings(table, columns):
        X = encode(features, columns, notes)
    for k in dict.fromkeys(k for k, feature in features if feature.part):
        notes += century_notes(columns[k])
    warnings += [text for k, feature in features for text in feature.novelty_warnings(columns[k])]
    warnings += dict.fromkeys(filter(None, (each.other_zone(columns[k]) for k, each in features)))
    if schema.conventions.version < 3:
        warnings += _swapped_dates({columns[k] for k, feature in features if feature.part})
    for k in sorted(table.uncalculated & {k for k, _ in features}):
        warnings.append(f"{table.names[k]!r} has {RECALCULATE}")

    from torch_srnl.tabular.sampling import predict  # only now, as it imports torch

    predictions, converged = predict(folder, schema, X)
    if not converged:
        warnings.append(
            "the run had not converged, so these predictions and their intervals may be wrong; "
            "fit again with a higher --max-draws or a lower --prior-scale"
        )
    return Predictions(pd.DataFrame({"line": columns[0].lines} | predictions), notes, warnings)


def _check_headings(name: str, place: int, schema: Schema, table: Table) -> list[str]:
    """Refuse a column whose units or further names are not those of training.

    Either file may lack some of those rows. That is worth a warning if only they told columns of
    one name apart.
    """
    known, given = schema.headings.get(name, []), table.headings.get(table.names[place], [])
    new = [cell for cell in given if not any(are_alike(cell, each) for each in known)]
    lost = [cell for cell in known if not any(are_alike(cell, each) for each in given)]
    if new and lost:
        line = table.heading_line(place, new[0])
        raise InputError(
            f"line {line}: {name!r} is headed {new[0]!r}, but the run was fitted with "
            f"{some([*map(repr, lost)])}. Nothing is converted or reordered, so write the column "
            f"as the training file does or, if they mean the same, {skipping(line)}"
        )
    if lost and any(place in places for places in table.repeated.values()):
        return [f"{name!r} is taken to be the column headed {lost[0]!r}, only by its position"]
    return []


def _swapped_dates(columns: set[Column]) -> list[str]:
    return sorted(
        f"a run of version 2 reads the month first after a weekday, as in {cell!r} of "
        f"{column.name!r}; remove the weekdays, or fit again"
        for column in columns
        for cell in [*filter(has_weekday_before_digits, column.sample)][:1]
    )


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
                f"but it has {len(names)}{table.advice}"
            )
        names = without if len(names) == len(without) else schema.columns
        table.notes.append("columns matched by position")
    return [_place(feature.name, names, schema, table) for feature in schema.features]


def _place(name: str, names: list[str], schema: Schema, table: Table) -> int:
    """A column that has the exact name of another in training does not stand in for this one."""
    free = ["" if each != name and each in schema.columns else each for each in names]
    if (index := named(name, free)) is None:
        raise InputError(f"the file has no column {name!r}, which the model needs{table.advice}")
    if (
        names is table.names
        and names[index] in table.repeated
        and f"{name}.1" not in schema.columns
    ):
        raise InputError(
            f"{len(table.repeated[names[index]])} columns are named {names[index]!r}, and the "
            "model needs one; give each its own name"
        )
    return index
