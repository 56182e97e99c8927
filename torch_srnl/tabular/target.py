"""The column to predict, and the split into training and test rows."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from torch_srnl.tabular import InputError, counted, roles, skipping
from torch_srnl.tabular.column import Column

MAX_CLASSES = 20
LEAST_ROWS = 10
TEST_SHARE = 0.2

_MOST_CLASS_CODES = 10
"""More different whole numbers than this are a quantity."""

_ROWS_A_CLASS = 5
"""Whole numbers are also a quantity if they come in fewer rows each than this, on average."""

_STRAY_SHARE = 0.2
"""Words in fewer of the rows than this, among numbers, are more likely gaps than classes."""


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

    @classmethod
    def learn(cls, name: str, classes: list[str], values: np.ndarray) -> Target:
        """Make the target from the training rows' values."""
        if classes:
            return cls(name, classes)
        return cls(name, [], float(values.mean()), float(values.std()) or 1.0)

    @property
    def task(self) -> str:
        return "classification" if self.classes else "regression"


def read_target(column: Column, task: str | None, notes: list[str]) -> tuple[list[str], np.ndarray]:
    """The classes, if it has any, and each row's value or class number; NaN if it is missing."""
    classes: list[str] = []
    if (task or _guess_task(column, notes)) == "classification":
        merged = roles.resolve_case(column)
        classes, values = _classes(column)
        if merged and len(classes) == 1:
            raise InputError(f"the target has only one class, {classes[0]!r}; in {merged[0]}")
        notes += merged
    else:
        values = column.numbers()
        notes += roles.doubts_about_numbers(column, values, first=False)
        notes += [f"{column.name!r} is read as fractions, so 26% is 0.26"] * (column.unit == "%")
    absent = np.isnan(values)
    present, name = values[~absent], column.name
    if len(np.unique(present)) == 1:
        kind = f"class, {classes[0]!r}" if classes else f"value, {present[0]:g}"
        raise InputError(f"the target {name!r} has only one {kind}, so there is nothing to predict")
    if len(present) < LEAST_ROWS:
        raise InputError(
            f"the target {name!r} has a value in {len(present)} rows; "
            f"at least {LEAST_ROWS} are needed"
        )
    if absent.any():
        code = column.cell(int(absent.argmax()))
        hint = f"; if {code} is a class, pass --not-missing {code}" * bool(
            classes and code.isalpha()
        )
        notes.append(f"{counted(int(absent.sum()), 'row')} with no target left out{hint}")
    return classes, values


def split_rows(values: np.ndarray, classes: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The training and the test rows, with each class shared out in proportion."""
    from sklearn.model_selection import train_test_split

    rows = np.flatnonzero(~np.isnan(values))
    size, strata = max(round(TEST_SHARE * len(rows)), classes), values[rows] if classes else None
    train, test = train_test_split(rows, test_size=size, random_state=seed, stratify=strata)
    return np.sort(train), np.sort(test)


def _guess_task(column: Column, notes: list[str]) -> str:
    if not column.could_be_numbers:
        strays = [word for word in column.words if not re.search(r"\d", word)]
        numbers = len(column.sample) - len(column.words)
        if strays and numbers > len(strays) and column.share(strays) < _STRAY_SHARE:
            column.refuse(
                strays[0],
                "is a word among numbers; correct it, name it with --missing, pass --task "
                f"classification if it is a class, or {skipping(column.line_of(strays[0]))}",
            )
        return "classification"
    values = column.numbers()
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) <= 2:
        return "classification"
    if (distinct % 1).any() or len(distinct) > min(_MOST_CLASS_CODES, counts.sum() / _ROWS_A_CLASS):
        return "regression"
    if counts.min() == 1:
        notes.append(
            f"{column.name!r} is taken as a quantity, as {distinct[counts.argmin()]:g} occurs only "
            "once; if its numbers are classes, correct that row and pass --task classification"
        )
        return "regression"
    notes.append(
        f"the {len(distinct)} whole numbers of {column.name!r} are taken as classes; "
        "if they are a quantity, pass --task regression"
    )
    return "classification"


def _classes(column: Column) -> tuple[list[str], np.ndarray]:
    counts, spellings = column.label_counts(), column.spellings()
    labels = [label for label in counts if label is not None]
    if len(labels) > MAX_CLASSES:
        raise InputError(
            f"the target {column.name!r} has {len(labels)} classes; the limit is {MAX_CLASSES}"
        )
    for label in labels if len(column.codes) >= LEAST_ROWS else ():
        if counts[label] == 1:
            cell, other = spellings[label], ", pass --task regression," * column.could_be_numbers
            column.refuse(
                cell,
                f"is a class that occurs only once; correct it{other} or "
                f"{skipping(column.line_of(cell))}",
            )
    if column.could_be_numbers:
        values = dict(zip(column.labels, column.distinct_numbers, strict=True))
        labels.sort(key=values.__getitem__)
    else:
        labels.sort()
    codes = column.coded([*labels])
    return [spellings[label] for label in labels], np.where(codes < 0, np.nan, codes)
