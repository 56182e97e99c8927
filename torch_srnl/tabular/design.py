"""From a table to the numbers that are fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.util import hash_array

from torch_srnl.tabular import InputError
from torch_srnl.tabular.column import Column
from torch_srnl.tabular.columns import read_columns
from torch_srnl.tabular.encoding import Encoder, encode
from torch_srnl.tabular.labels import canonical
from torch_srnl.tabular.memory import FLOAT_BYTES, require_memory
from torch_srnl.tabular.options import Reading, Request
from torch_srnl.tabular.run import Schema
from torch_srnl.tabular.table import Table
from torch_srnl.tabular.target import Target, read_target, split_rows

MAX_COEFFICIENTS = 1000

_TORCH_BYTES = 200e6
"""Loading torch and running a sampler take at least this."""

_SPARSE = 0.25
"""Features are mostly indicators if there are fewer columns than this share of them."""

_COPIES_OF_DRAWS = 4
"""The collector, the estimator, the table's own units and the summary each hold one."""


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
    """Every fault of the file or of the columns' options shows here."""
    index, notes = table.find(request.target, "the target"), list[str]()
    drop, keep, categorical = (
        {table.find(word, f"--{option}") for word in getattr(request, option)}
        for option in ("drop", "keep", "categorical")
    )
    columns, conventions = read_columns(table, reading)
    classes, y = read_target(columns[index], request.task or _declared_task(table, index), notes)
    train, test = split_rows(y, len(classes), request.seed)
    unnamed = [0] if table.named and table.names[0] == "column_0" else []
    encoder = Encoder(train, keep, categorical | table.nominal, unnamed)
    encoder.learn(columns, (k for k in range(len(columns)) if k != index and k not in drop))
    features, target = encoder.features, Target.learn(table.names[index], classes, y[train])
    width = sum(len(feature.labels) for _, feature in features)
    count = width * max(len(classes) - 1, 1)
    if count > MAX_COEFFICIENTS:
        raise InputError(
            f"the model would have {count} coefficients; the limit is {MAX_COEFFICIENTS}, "
            "so --drop some columns"
        )
    bounds, notes = _bounds(request, table, encoder, target), notes + encoder.notes
    schema = Schema(table.names, target, [feature for _, feature in features], conventions)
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


def _declared_task(table: Table, index: int) -> str | None:
    return "classification" if index in table.nominal else None


def _bounds(request: Request, table: Table, encoder: Encoder, target: Target) -> np.ndarray:
    """A bound names one feature, or a column: all its categories, or the trend of its dates."""
    terms = [(k, feature, label) for k, feature in encoder.features for label in feature.labels]
    bounds = np.full((2, len(terms)), [[-np.inf], [np.inf]])
    units = np.array([feature.scale / target.scale for _, feature, _ in terms])
    for name, low, high in request.bounds:
        chosen = np.array(
            [label != each.name and canonical(label) == canonical(name) for _, each, label in terms]
        )
        if not chosen.any():
            index = table.find(name, "the bounded column")
            chosen = np.array([k == index and not feature.is_cycle for k, feature, _ in terms])
        if not chosen.any():
            raise InputError(
                f"the bounded column {name!r} is not a feature: it is the target, or was dropped"
            )
        bounds[0, chosen] = np.maximum(bounds[0], low * units)[chosen]
        bounds[1, chosen] = np.minimum(bounds[1], high * units)[chosen]
        if (bounds[0] >= bounds[1]).any():
            raise InputError(f"the bounds on {name!r} leave no room for its coefficient")
    return bounds
