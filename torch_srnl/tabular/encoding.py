"""Turning columns into features, by rules learnt from the training rows alone."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from torch_srnl.tabular import InputError
from torch_srnl.tabular.columns import Columns

MAX_CATEGORIES, MAX_FEATURES = 100, 500

_NEARLY_ALL, _FEW_CATEGORIES, _LONGEST_LABEL = 0.9, 10, 40
_LONGEST_SERIES = 200
"""Up to this many consecutive numbers that start anywhere may be years or ages."""

_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|index|key|uuid|row|rowid|unnamed: 0|#))$|[a-z](Id|ID)$|(?i:^id[\W_])"
)


@dataclass(frozen=True)
class Feature:
    """One column's rule.

    Numbers have their gaps filled, and are centred and scaled. Categories get an indicator for
    each of ``levels`` but the first, which is the commonest. The level None is the missing one.
    """

    name: str
    fill: float = 0.0
    mean: float = 0.0
    scale: float = 1.0
    levels: list[str | None] = field(default_factory=list)
    spellings: list[str] = field(default_factory=list)

    @property
    def labels(self) -> list[str]:
        """The names of the features that the column becomes."""
        if not self.levels:
            return [self.name]
        return [f"{self.name}={spelling}" for spelling in self.spellings[1:]]

    def encode(self, columns: Columns, index: int, notes: list[str]) -> np.ndarray:
        if not self.levels:
            values = columns.numbers(index)
            if gaps := int(np.isnan(values).sum()):
                notes.append(
                    f"{self.name!r}: {gaps} missing, filled with the training "
                    f"median {self.fill:.6g}"
                )
            return ((np.nan_to_num(values, nan=self.fill) - self.mean) / self.scale)[:, None]
        codes = {level: code for code, level in enumerate(self.levels)}
        found = np.array([codes.get(label, -1) for label in columns.labels(index)])
        if unseen := int((found < 0).sum()):
            notes.append(
                f"{self.name!r}: {unseen} not among the training categories, "
                f"taken as {self.spellings[0]!r}"
            )
        return (found[:, None] == np.arange(1, len(self.levels))).astype(float)


def learn_features(
    columns: Columns,
    indices: Sequence[int],
    train: np.ndarray,
    keep: Collection[int],
    categorical: Collection[int],
) -> tuple[dict[int, Feature], dict[str, str]]:
    """A rule for each useful column, and for each other one the reason for dropping it."""
    features, dropped = {}, {}
    for index in indices:
        numeric = columns.is_numeric(index) and index not in categorical
        learn = _learn_number if numeric else _learn_category
        found = learn(columns, index, train, index in keep or index in categorical)
        if isinstance(found, str):
            dropped[columns.table.names[index]] = found
        else:
            features[index] = found
        if sum(len(feature.labels) for feature in features.values()) > MAX_FEATURES:
            raise InputError(
                f"the columns encode to more than {MAX_FEATURES} features, the limit; --drop some"
            )
    if not features:
        reasons = "; ".join(f"{name!r}: {reason}" for name, reason in list(dropped.items())[:5])
        raise InputError(
            f"no column is left to predict from ({reasons or 'there is only the target'})"
        )
    return features, dropped


def _learn_number(columns: Columns, index: int, train: np.ndarray, keep: bool) -> Feature | str:
    name, values = columns.table.names[index], columns.numbers(index)
    present = values[~np.isnan(values)]
    all_different = len(np.unique(present)) == len(present) >= _NEARLY_ALL * len(values)
    if not keep and all_different and (present % 1 == 0).all():
        consecutive = np.ptp(present) == len(present) - 1
        counting = consecutive and (present.min() in (0, 1) or len(present) > _LONGEST_SERIES)
        if counting or _IDENTIFIER.search(name):
            return "an identifier: a different whole number in each row (--keep keeps it)"
    known = values[train][~np.isnan(values[train])]
    if not len(known) or not np.ptp(known):
        return "constant in the training rows" if len(known) else "empty in the training rows"
    fill = float(np.median(known))
    filled = np.nan_to_num(values[train], nan=fill)
    return Feature(name, fill, float(filled.mean()), float(filled.std()))


def _learn_category(columns: Columns, index: int, train: np.ndarray, keep: bool) -> Feature | str:
    name, labels = columns.table.names[index], columns.labels(index)
    present = [label for label in labels if label is not None]
    distinct = len(set(present))
    if not present:
        return "empty"
    free_text = np.mean([*map(len, present)]) > _LONGEST_LABEL
    many = distinct > MAX_CATEGORIES and (_IDENTIFIER.search(name) or free_text)
    mostly_different = distinct > max(len(present) / 2, min(_FEW_CATEGORIES, len(labels) - 1))
    if not keep and (many or mostly_different):
        return f"an identifier, a date or free text: {distinct} different values in {len(present)}"
    if distinct > MAX_CATEGORIES:
        raise InputError(
            f"column {name!r} has {distinct} categories; the limit is {MAX_CATEGORIES}, "
            "so --drop it or group them"
        )
    counts = Counter(labels[row] for row in train)
    baseline = min(counts, key=lambda label: (-counts[label], label or ""))
    levels = [baseline, *sorted(counts.keys() - {baseline}, key=lambda label: label or "")]
    if len(levels) == 1:
        return "constant in the training rows"
    spelt = columns.spellings(index) | {None: "(missing)"}
    return Feature(name, levels=levels, spellings=[spelt[level] for level in levels])
