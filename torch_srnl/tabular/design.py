"""From a table to the numbers that are fitted."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.util import hash_array

from torch_srnl.tabular import InputError
from torch_srnl.tabular.column import Column
from torch_srnl.tabular.columns import blaming_headings, read_columns
from torch_srnl.tabular.encoding import Encoder, encode
from torch_srnl.tabular.feature import Feature
from torch_srnl.tabular.formats.workbook import RECALCULATE
from torch_srnl.tabular.labels import MISSING_NUMBER, spelling_groups
from torch_srnl.tabular.memory import FLOAT_BYTES, require_memory
from torch_srnl.tabular.names import is_pattern
from torch_srnl.tabular.options import Reading, Request
from torch_srnl.tabular.repeats import without_repeats
from torch_srnl.tabular.run import Schema
from torch_srnl.tabular.selection import (
    chosen_columns,
    chosen_terms,
    find_target,
    standardised_bounds,
)
from torch_srnl.tabular.table import Table
from torch_srnl.tabular.target import Target, read_target, split_rows

MAX_COEFFICIENTS = 1000

_TORCH_BYTES = 200e6
"""Loading torch and running a sampler take at least this."""

_SPARSE = 0.25
"""Features are mostly indicators if there are fewer columns than this share of them."""

_COPIES_OF_DRAWS = 4
"""The copies of the draws in a fit: the collector's, the estimator's, one in the table's own units
and the summary's."""


@dataclass(frozen=True)
class Design:
    """An encoded table.

    Attributes:
        X: the standardised features of all rows.
        y: their targets or class numbers.
        bounds: ``(2, features)``, the ends that the user gave, for the standardised coefficients.
        reading, dropped, notes: what was done to the file, for the report.
        memory: the bytes that fitting it will take, beyond its own.
    """

    schema: Schema
    X: np.ndarray
    y: np.ndarray
    train: np.ndarray
    test: np.ndarray
    bounds: np.ndarray
    reading: list[str]
    dropped: dict[str, str]
    notes: list[str]
    memory: float


def prepare(table: Table, reading: Reading, request: Request) -> Design:
    """Encode the table for a fit. Every fault of the file or of the columns' options shows here."""
    index, notes = find_target(table, request.target), list[str]()
    drop, keep, categorical, verbatim = (
        chosen_columns(table, getattr(request, option), f"--{option}", notes)
        for option in ("drop", "keep", "categorical", "verbatim")
    )
    drop -= keep - {table.place(word) for word in request.drop}  # --keep overrules a pattern
    reading = replace(reading, not_missing=(*reading.not_missing, *_declared_labels(table)))
    columns, conventions = read_columns(table, reading)
    for k in verbatim | {k for k, levels in table.levels.items() if spelling_groups(levels)}:
        columns[k].follow(verbatim=True)
    notes += table.doubts
    columns[index].droppable = False
    with _blaming_formulas(table, [index]), blaming_headings(table, columns):
        task = request.task or _declared_task(table, index)
        classes, y = read_target(columns[index], task, notes)
    train, test = split_rows(y, len(classes), request.seed)
    unnamed = [0] if table.named and table.names[0] == "column_0" else []
    encoder = Encoder(train, keep, categorical, unnamed, table.nominal)
    with _blaming_formulas(table, table.uncalculated - drop), blaming_headings(table, columns):
        encoder.learn(columns, (k for k in range(len(columns)) if k != index and k not in drop))
    notes += encoder.notes
    for k in sorted(table.uncalculated - drop):
        if table.names[k] in encoder.dropped:
            encoder.dropped[table.names[k]] += f"; it has {RECALCULATE}"
        else:
            notes.append(f"{table.names[k]!r} has {RECALCULATE}")
    wanted = _wanted_terms(table, request, encoder.features, keep)
    features = without_repeats(encoder.features, columns, train, wanted, notes)
    target = Target.learn(table.names[index], classes, y[train])
    width = sum(len(feature.labels) for _, feature in features)
    count = width * max(len(classes) - 1, 1)
    if count > MAX_COEFFICIENTS:
        raise InputError(
            f"the model would have {count} coefficients; the limit is {MAX_COEFFICIENTS}, "
            "so --drop some columns"
        )
    bounds = standardised_bounds(request, table, features, target.scale, notes)
    rules = [feature for _, feature in features]
    schema = Schema(table.names, target, rules, conventions, headings=table.headings)
    dropped = {table.names[k]: "as asked" for k in sorted(drop - {index})} | encoder.dropped
    used = [columns[k] for k in {index, *(k for k, _ in features)}]
    memory = _memory_to_fit(schema, used, len(train), request)
    require_memory(
        FLOAT_BYTES * len(y) * width + memory + _TORCH_BYTES,
        f"fitting {len(y):,} rows of {width} features",
    )
    X = encode(features, columns, notes)
    return Design(schema, X, y, train, test, bounds, table.notes, dropped, notes, memory)


def _memory_to_fit(schema: Schema, columns: list[Column], rows: int, request: Request) -> float:
    """A low estimate of the bytes that an estimator needs, so that no run that fits is refused.

    The estimator gets a copy of the training rows. It copies the distinct ones, and does so again
    if they are mostly indicators, to make them sparse.
    """
    keys = np.zeros(len(columns[0].codes), np.uint64)
    for column in columns:
        keys = hash_array(keys + column.codes.astype(np.uint64))
    distinct = len(pd.unique(keys)) * rows / len(keys)
    width = sum(len(feature.labels) for feature in schema.features)
    sparse = len(schema.features) < _SPARSE * width
    outputs = max(len(schema.target.classes) - 1, 1)
    draws = _COPIES_OF_DRAWS * request.chains * request.draws * (width + 1) * outputs
    return FLOAT_BYTES * max((rows + distinct * (1 + sparse)) * width, draws)


def _declared_labels(table: Table) -> list[str]:
    """The declared levels, such as NA for North America, that would otherwise mean a gap."""
    declared = {level for levels in table.levels.values() for level in levels} - {"", "?"}
    return sorted(level for level in declared if level.casefold() in MISSING_NUMBER)


def _declared_task(table: Table, index: int) -> str | None:
    return "classification" if index in table.nominal else None


def _wanted_terms(
    table: Table, request: Request, features: list[tuple[int, Feature]], keep: set[int]
) -> set[str]:
    """The labels of the features that the user has kept, or has bounded by name."""
    exact = {*table.names, *(label for _, feature in features for label in feature.labels)}
    names = [name for name, _, _ in request.bounds if name in exact or not is_pattern(name)]
    bounded = {label for name in names for label in chosen_terms(table, name, features, [])}
    return bounded | {label for k, feature in features if k in keep for label in feature.labels}


@contextmanager
def _blaming_formulas(table: Table, indices: Iterable[int]) -> Iterator[None]:
    """Add to a refusal that one of these columns has formulas with no value, if one has."""
    try:
        yield
    except InputError as error:
        for k in sorted(table.uncalculated.intersection(indices))[:1]:
            raise InputError(f"{error}. Column {table.names[k]!r} has {RECALCULATE}") from error
        raise
