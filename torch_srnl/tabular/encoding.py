"""Choosing each column's features, from the training rows alone."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from torch_srnl.tabular import InputError, centuries, dates, roles
from torch_srnl.tabular.column import Column
from torch_srnl.tabular.feature import Feature
from torch_srnl.tabular.memory import FLOAT_BYTES, require_memory
from torch_srnl.tabular.numbers import PERCENT
from torch_srnl.tabular.roles import MAX_CATEGORIES, MOST_SPELLINGS

MAX_FEATURES = 500


class Unused(Exception):
    """A column gives no feature, for the reason in the message."""


class Encoder:
    """Learns the features of a table's columns, and records why any column gives none.

    Attributes:
        features: with the index of each one's column.
        dropped: for each other column's name, the reason.
        notes: on choices that the user may want to change.
    """

    def __init__(
        self,
        train: np.ndarray,
        keep: Collection[int] = (),
        categorical: Collection[int] = (),
        unnamed: Collection[int] = (),
        nominal: Collection[int] = (),
    ) -> None:
        """The collections hold the indices of columns.

        Args:
            unnamed: those for which a header has no name.
            nominal: those that the file declares to be labels.
        """
        self._train, self._keep, self._categorical = train, keep, categorical
        self._unnamed, self._nominal = unnamed, nominal
        self.features: list[tuple[int, Feature]] = []
        self.dropped: dict[str, str] = {}
        self.notes: list[str] = []

    def learn(self, columns: Sequence[Column], indices: Iterable[int]) -> Encoder:
        for index in indices:
            try:
                self.features += [(index, each) for each in self._learn(columns[index], index)]
            except Unused as reason:
                self.dropped[columns[index].name] = str(reason)
            if sum(len(feature.labels) for _, feature in self.features) > MAX_FEATURES:
                raise InputError(
                    f"the columns encode to more than {MAX_FEATURES} features, the limit; "
                    "--drop some"
                )
        if not self.features:
            reasons = "; ".join(f"{name!r}: {why}" for name, why in list(self.dropped.items())[:5])
            raise InputError(
                f"no column is left to predict from ({reasons or 'there is only the target'})"
            )
        return self

    def _learn(self, column: Column, index: int) -> list[Feature]:
        asked = index in self._keep or index in self._categorical
        declared = index in self._nominal
        if index in self._categorical or declared or column.kind == "labels":
            trusted = asked or (declared and len(column.cells) <= MAX_CATEGORIES + 1)
            feature = self._categories(column, trusted)
            self.notes += () if trusted else roles.doubts_about_labels(column)
            return [feature]
        as_numbers = column.could_be_numbers and (asked or roles.is_named_as_a_code(column))
        if column.kind == "dates" and not as_numbers:
            return self._dates(column)
        values = column.numbers()
        if not asked and (reason := roles.identifier(column, values, index in self._unnamed)):
            raise Unused(f"{reason} (--keep keeps it)")
        if not asked and roles.is_code(column, values):
            feature = self._categories(column, asked=False)
            self.notes.append(
                f"{column.name!r} looks like a code, so it is read as categories "
                "(--keep reads it as numbers)"
            )
            return [feature]
        feature = replace(
            self._standardised(column.name, values), unit=column.unit, symbol=column.symbol
        )
        self.notes += roles.doubts_about_numbers(column, values, first=index == 0 and not asked)
        self.notes += _unit_notes(column)
        return [feature]

    def _standardised(self, name: str, values: np.ndarray) -> Feature:
        values = values[self._train]
        known = values[~np.isnan(values)]
        if not len(known) or not np.ptp(known):
            raise Unused(f"{'constant' if len(known) else 'empty'} in the training rows")
        fill = float(np.median(known))
        filled = np.nan_to_num(values, nan=fill)
        mean, scale, low, high = map(float, (filled.mean(), filled.std(), known.min(), known.max()))
        return Feature(name, fill, mean, scale, low=low, high=high)

    def _dates(self, column: Column) -> list[Feature]:
        self._standardised(column.name, column.days)
        known = column.days[self._train][~np.isnan(column.days[self._train])]
        parts = [part for part in dates.useful_parts(known) if np.ptp(dates.PARTS[part](known))]
        other = " (--keep reads it as numbers)" * column.could_be_numbers
        self.notes.append(
            f"{column.name!r} is read as dates{other}, which give: {', '.join(parts)}"
        )
        self.notes += century_notes(column)
        years = dates.year_of(known.min()), dates.year_of(known.max())
        latest = column.latest_year or centuries.latest_year(*years, column.name)
        return [
            replace(
                self._standardised(column.name, dates.PARTS[part](column.days)),
                part=part,
                latest_year=latest,
                offsets=column.offsets,
            )
            for part in parts
        ]

    def _categories(self, column: Column, asked: bool) -> Feature:
        rows, merged = len(column.codes), roles.resolve_case(column)
        distinct, filled = len(column.cells), rows
        if distinct <= MOST_SPELLINGS:
            counts = column.label_counts()
            distinct, filled = len(counts.keys() - {None}), rows - counts[None]
        if not filled:
            raise Unused("empty")
        if not asked and (reason := roles.not_categories(distinct, filled, rows)):
            if column.sample and all(map(dates.lacks_day_or_year, column.sample)):
                reason = (
                    f"{next(iter(column.sample))!r} could end in a day or in a year; write dates "
                    "with their whole year, as in Jan-2015 or 2015-01-15"
                )
            raise Unused(reason)
        if distinct > MAX_CATEGORIES:
            raise InputError(
                f"column {column.name!r} has {distinct} categories; the limit is {MAX_CATEGORIES}, "
                "so --drop it or group them"
            )
        self.notes += merged
        counts = column.label_counts(self._train)
        baseline = min(counts, key=lambda label: (-counts[label], label or ""))
        levels = [baseline, *sorted(counts.keys() - {baseline}, key=lambda label: label or "")]
        if len(levels) == 1:
            raise Unused("constant in the training rows")
        spelt = column.spellings() | {None: "(missing)"}
        return Feature(
            column.name,
            levels=levels,
            spellings=[spelt[level] for level in levels],
            verbatim=column.conventions.verbatim,
            latest_year=column.latest_year if column.kind == "dates" else None,
        )


def _unit_notes(column: Column) -> list[str]:
    if not column.unit:
        return []
    if column.unit == PERCENT:
        return [f"{column.name!r} is read as fractions, so 26% is 0.26"]
    example = ", so 1:30:00 is 5400" * any(":" in cell for cell in column.sample)
    return [f"{column.name!r} is read in {column.symbol or column.unit}{example}"]


def century_notes(column: Column) -> list[str]:
    """A note on a column of dates, if it has two-digit years."""
    if not (years := column.short_years):
        return []
    return [
        f"the two-digit years of {column.name!r} are read as {years[0]} to {years[-1]} "
        "(--latest-year changes that)"
    ]


def encode(
    features: Sequence[tuple[int, Feature]], columns: Sequence[Column], notes: list[str]
) -> np.ndarray:
    """The features of all rows, as a matrix ``(rows, features)``."""
    rows, edges = len(columns[0].codes), np.cumsum([0, *(len(f.labels) for _, f in features)])
    require_memory(
        FLOAT_BYTES * rows * edges[-1], f"encoding {rows:,} rows as {edges[-1]} features"
    )
    X = np.empty((rows, edges[-1]))
    for (index, feature), start, end in zip(features, edges, edges[1:], strict=False):
        X[:, start:end] = feature.encode(columns[index], notes)
    return X
