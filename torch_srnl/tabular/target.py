"""The column to predict, and the split into training and test rows."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from torch_srnl.tabular import InputError
from torch_srnl.tabular.columns import Columns

MAX_CLASSES, LEAST_ROWS, TEST_SHARE = 20, 10, 0.2

_MOST_CLASS_CODES, _ROWS_A_CLASS = 10, 5
"""Whole numbers stand for classes if there are no more than this, each in so many rows."""


@dataclass(frozen=True)
class Target:
    """The column to predict.

    Attributes:
        classes: for a classification, as the file spells them.
        mean, scale: for a regression, the training rows' mean and sd, which standardise it.
    """

    name: str
    classes: list[str] = field(default_factory=list)
    mean: float = 0.0
    scale: float = 1.0

    @property
    def task(self) -> str:
        return "classification" if self.classes else "regression"


def read_target(
    columns: Columns, index: int, task: str | None, seed: int
) -> tuple[Target, np.ndarray, np.ndarray, np.ndarray]:
    """The target, its values or class numbers (NaN if missing), and the training and test rows."""
    from sklearn.model_selection import train_test_split

    name, numeric = columns.table.names[index], columns.is_numeric(index)
    values = columns.numbers(index) if numeric or task == "regression" else None
    if task is None and values is not None:
        present = values[~np.isnan(values)]
        distinct = len(np.unique(present))
        few = distinct <= min(_MOST_CLASS_CODES, len(present) / _ROWS_A_CLASS)
        codes = few and (present % 1 == 0).all()
        task = "classification" if distinct <= 2 or codes else "regression"
    classes: list[str] = []
    if values is None or task == "classification":
        values, classes = _classes(columns, index, numeric)
    rows = np.flatnonzero(~np.isnan(values))
    if len(np.unique(values[rows])) == 1:
        kind = f"class, {classes[0]!r}" if classes else f"value, {values[rows[0]]:g}"
        raise InputError(f"the target {name!r} has only one {kind}, so there is nothing to predict")
    if len(rows) < LEAST_ROWS:
        raise InputError(
            f"the target {name!r} has a value in {len(rows)} rows; at least {LEAST_ROWS} are needed"
        )
    size = max(round(TEST_SHARE * len(rows)), len(classes))
    train, test = map(
        np.sort,
        train_test_split(
            rows, test_size=size, random_state=seed, stratify=values[rows] if classes else None
        ),
    )
    if classes:
        return Target(name, classes), values, train, test
    return (
        Target(name, [], float(values[train].mean()), float(values[train].std()) or 1.0),
        values,
        train,
        test,
    )


def _classes(columns: Columns, index: int, numeric: bool) -> tuple[np.ndarray, list[str]]:
    name, labels, spellings = (
        columns.table.names[index],
        columns.labels(index),
        columns.spellings(index),
    )
    counts = Counter(label for label in labels if label is not None)
    if len(counts) > MAX_CLASSES:
        raise InputError(
            f"the target {name!r} has {len(counts)} classes; the limit is {MAX_CLASSES}"
        )
    for label, count in counts.items():
        if count == 1 and len(labels) >= LEAST_ROWS:
            line = columns.table.lines[labels.index(label)]
            raise InputError(
                f"line {line}: the class {spellings[label]!r} of {name!r} occurs only "
                "once; correct or remove that row"
            )
    order = sorted(counts, key=float if numeric else str)
    codes = {label: float(code) for code, label in enumerate(order)}
    return np.array([np.nan if label is None else codes[label] for label in labels]), [
        spellings[label] for label in order
    ]
