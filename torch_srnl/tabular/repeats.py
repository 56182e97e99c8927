"""Features derived from a date that the table gives already, such as a column of weekends.

Left in, the two would share one effect, and neither coefficient would mean anything.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from torch_srnl.tabular.column import Column
from torch_srnl.tabular.dates import TREND
from torch_srnl.tabular.feature import Feature

_UNEXPLAINED = 1e-3
"""A feature is a repeat if others leave less than this share of its variance."""

_UNEXPLAINED_BY_A_DATE = 1e-20
"""A trend repeats that of another date only exactly, as the time between the two may matter."""

_SPARE_ROWS = 5
"""With fewer rows than this beyond the features, an exact fit shows nothing."""

_ROWS_COMPARED = 5000


class _FeatureRows(NamedTuple):
    """Some rows of a column's features, and flags for those whose cell is not missing."""

    name: str
    values: np.ndarray
    filled: np.ndarray


def without_repeats(
    features: list[tuple[int, Feature]],
    columns: Sequence[Column],
    train: np.ndarray,
    wanted: Collection[str],
    notes: list[str],
) -> list[tuple[int, Feature]]:
    """The features, but for parts of dates that follow from the given ones or from earlier parts.

    Args:
        wanted: the labels of features that stay in any case.
    """
    if not any(feature.part for _, feature in features):
        return features
    rows = np.random.default_rng(0).permutation(train)[:_ROWS_COMPARED]
    given: list[_FeatureRows] = []
    trends: list[_FeatureRows] = []
    repeats = []
    for index, feature in sorted(features, key=lambda pair: bool(pair[1].part)):
        column, label = columns[index], feature.labels[0] if feature.part else feature.name
        sample = _FeatureRows(
            label, feature.encode(column, [], rows).astype(float), column.filled[rows]
        )
        source = None
        if feature.part and label not in wanted:
            source = _source(sample, given, _UNEXPLAINED)
            source = source or _source(sample, trends, _UNEXPLAINED_BY_A_DATE)
        if source:
            repeats.append(feature)
            notes.append(
                f"{label!r} is left out, as it repeats {source} (--keep with the date's column "
                "keeps it)"
            )
        else:
            (trends if feature.part == TREND else given).append(sample)
    return [(index, feature) for index, feature in features if feature not in repeats]


def _source(part: _FeatureRows, given: list[_FeatureRows], share: float) -> str | None:
    """The name of a column from which a part follows, or a phrase for several."""
    for other in given:
        both = part.filled & other.filled
        # An empty cell may mean "no" or, if there are few, may be a gap.
        choices = [part.filled, both] if 1 / 2 < both.mean() < 1 else [part.filled]
        if any(_follows(part.values[rows], other.values[rows], share) for rows in choices):
            return repr(other.name)
    if len(given) > 1:
        block = np.hstack([other.values for other in given])
        if _follows(part.values[part.filled], block[part.filled], share):
            return "what several columns give together"
    return None


def _follows(values: np.ndarray, block: np.ndarray, share: float) -> bool:
    """Whether they are linear in the block's columns, but for this share of their variance."""
    if len(values) < block.shape[1] + _SPARE_ROWS or not np.ptp(values):
        return False
    y, X = values - values.mean(), block - block.mean(0)
    residuals = y - X @ np.linalg.lstsq(X.T @ X, X.T @ y, rcond=None)[0]
    return bool(residuals.var() < share * y.var())
