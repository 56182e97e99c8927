"""Choosing each column's features, from the training rows alone."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from torch_srnl.tabular import InputError, dates, roles
from torch_srnl.tabular.column import Column
from torch_srnl.tabular.feature import Feature
from torch_srnl.tabular.memory import FLOAT_BYTES, require_memory
from torch_srnl.tabular.roles import MAX_CATEGORIES

MAX_FEATURES = 500

_SPELLINGS_A_LABEL = 20
"""More distinct cells than this for each allowed category are not worth comparing."""


class Unused(Exception):
    """A column gives no feature, for the reason in the message."""


class Encoder:
    """Learns features.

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
    ) -> None:
        """The collections hold indices; ``unnamed`` are those for which a header has no name."""
        self._train, self._keep, self._categorical, self._unnamed = (
            train,
            keep,
            categorical,
            unnamed,
        )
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
        if index in self._categorical or column.kind == "labels":
            feature = self._categories(column, asked)
            self.notes += () if asked else roles.doubts_about_labels(column)
            return [feature]
        if column.kind == "dates":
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
        feature = replace(self._standardised(column.name, values), unit=column.unit)
        self.notes += roles.doubts_about_numbers(column, values, first=index == 0 and not asked)
        if column.unit:
            reading = "as fractions, so 26% is 0.26" if column.unit == "%" else f"in {column.unit}"
            self.notes.append(f"{column.name!r} is read {reading}")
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
        self.notes.append(f"{column.name!r} is read as dates, which give: {', '.join(parts)}")
        return [
            replace(self._standardised(column.name, dates.PARTS[part](column.days)), part=part)
            for part in parts
        ]

    def _categories(self, column: Column, asked: bool) -> Feature:
        rows = len(column.codes)
        distinct, filled = len(column.cells), rows
        if distinct <= _SPELLINGS_A_LABEL * MAX_CATEGORIES:
            counts = column.label_counts()
            distinct, filled = len(counts.keys() - {None}), rows - counts[None]
        if not filled:
            raise Unused("empty")
        if not asked and (reason := roles.not_categories(distinct, filled, rows)):
            raise Unused(reason)
        if distinct > MAX_CATEGORIES:
            raise InputError(
                f"column {column.name!r} has {distinct} categories; the limit is {MAX_CATEGORIES}, "
                "so --drop it or group them"
            )
        counts = column.label_counts(self._train)
        baseline = min(counts, key=lambda label: (-counts[label], label or ""))
        levels = [baseline, *sorted(counts.keys() - {baseline}, key=lambda label: label or "")]
        if len(levels) == 1:
            raise Unused("constant in the training rows")
        spelt = column.spellings() | {None: "(missing)"}
        return Feature(column.name, levels=levels, spellings=[spelt[level] for level in levels])


def encode(
    features: Sequence[tuple[int, Feature]], columns: Sequence[Column], notes: list[str]
) -> np.ndarray:
    """The matrix ``(rows, features)``."""
    rows, edges = len(columns[0].codes), np.cumsum([0, *(len(f.labels) for _, f in features)])
    require_memory(
        FLOAT_BYTES * rows * edges[-1], f"encoding {rows:,} rows as {edges[-1]} features"
    )
    X = np.empty((rows, edges[-1]))
    for (index, feature), start, end in zip(features, edges, edges[1:], strict=False):
        X[:, start:end] = feature.encode(columns[index], notes)
    return X
