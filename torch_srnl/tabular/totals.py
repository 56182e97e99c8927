"""Rows that sum up other rows. A row is told by its label, by its numbers, or by both.

Totals, subtotals and averages are skipped, with or without a label. So are the counts, sds and
other statistics beside them in the last 15 rows, if their labels or their numbers prove them. An
unknown row after such a summary is kept, with a note. ``--all-rows`` keeps every row.
"""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from torch_srnl.tabular.column import Column
from torch_srnl.tabular.rows import as_numpy

_SUMS = "(sub-? ?)?totals?|totale|totaal|sum|summe|gesamt|insgesamt|overall|all"
_STATISTICS = (
    r"averages?|avg|means?|median|mittelwert|min(imum)?|max(imum)?|sd|std( dev)?|stdev|count"
)
_NAMED = rf"(?i)^(grand )?({_SUMS}|{_STATISTICS})( ?\(.*\))?[:.]?$"
_HINTED = rf"(?i)\b({_SUMS}|{_STATISTICS})\b"

_MOST_AT_THE_END = 3
"""This many last rows are compared with the sums and the means of the others."""

_LONGEST_FOOTER = 15
"""A block of statistics is sought among this many last rows."""

_FEWEST_ROWS = 8
"""Among no more rows than this, a match could be chance."""

_ROUNDED_ADDENDS = 2e-3
"""A sum may be off by this share, as it was made before its addends were rounded."""

_DWARFS = 4
"""A number that is this many times any other row's may be a sum of more rows than are listed."""

_UNLISTED = 0.05
"""Such a sum may be off by this share."""

_COINCIDENCE = 1e-4
"""A row is no data if data would match so well with a chance below this."""

_WITH_A_LABEL = 0.1
"""The threshold in place of `_COINCIDENCE` for a row with a label such as "total"."""

_IN_A_FOOTER = 0.01
"""The threshold for a row that has such a label or follows a summary, and may be any statistic."""


class Totals(NamedTuple):
    """The indices of the summaries, and of the other last rows from the first that seems one."""

    certain: list[int]
    doubtful: list[int]


def find_totals(columns: list[Column], by_arithmetic: bool) -> Totals:
    """Find the rows that summarise others. Without arithmetic, only labelled sums at the end
    are."""
    end = len(columns[0].codes)
    named = _rows_with(_NAMED, columns[:1], once=True)
    while end > 1 and named[end - 1] and (by_arithmetic or _is_sum(columns[0].cell(end - 1))):
        end -= 1
    data = np.arange(len(named)) < end
    last = np.arange(max(len(named) - _LONGEST_FOOTER, _FEWEST_ROWS), len(named))
    numeric = [column for column in columns if column.kind == "numbers"]
    if by_arithmetic and numeric and end > _FEWEST_ROWS:
        texts = [column for column in columns if column.kind == "labels" or column is columns[0]]
        sums = _Sums(numeric, _rows_with(_HINTED, texts))
        subtotals = sums.subtotals(end)
        data[subtotals] = False
        if len(subtotals) > 1:  # the rows between them are no footer
            last = last[last > subtotals[-1]]
        data[_footer(sums, last, data, named, _rows_with(_HINTED, texts, once=True))] = False
        rows = np.flatnonzero(data)
        for count in range(_MOST_AT_THE_END, 0, -1):
            if all(sums.summarises(row, rows[:-count]) for row in rows[-count:]):
                data[rows[-count:]] = False
                break
        data[rows[0]] = not sums.summarises(rows[0], np.flatnonzero(data)[1:])
    doubtful = np.logical_or.accumulate((named | ~data)[last]) & data[last] & by_arithmetic
    return Totals(np.flatnonzero(~data).tolist(), last[doubtful].tolist())


def _footer(
    sums: _Sums, last: np.ndarray, data: np.ndarray, named: np.ndarray, hinted: np.ndarray
) -> list[int]:
    """The first of the last rows that sums up all above it, and the summaries that follow it.

    If none of them has a telling label, they must be several, with no other row among them.
    """
    for start in last.tolist():
        body, rest = np.flatnonzero(data[:start]), last[last > start].tolist()
        level = _IN_A_FOOTER if hinted[start] else _COINCIDENCE
        if not (
            not data[start]
            or sums.chance_of_statistic(start, body) < level
            or (named[start] and sums.summarises(start, body))
        ):
            continue
        found = [k for k in rest if named[k] or sums.chance_of_statistic(k, body) < _IN_A_FOOTER]
        if hinted[[start, *found]].any() or not data[start] or (rest and found == rest):
            return [start, *found]
    return []


def _statistics(values: np.ndarray, with_order: bool) -> np.ndarray:
    """The statistics that a footer may give. Order statistics are like data, so they need a
    label."""
    count, mean = len(values), values.mean()
    sds = np.array([values.std(), values.std(ddof=1)])
    variation = sds / (mean or np.nan)
    spreads = [*sds, *sds**2, *sds / count**0.5, *variation, *100 * variation]
    order = np.quantile(values, [0, 0.5, 1]) if with_order else ()
    return np.array([count, values.sum(), mean, *spreads, *order])


def _rounding(cell: str, value: float) -> float:
    """The most by which the written number may differ from the one that was worked out."""
    decimals = re.search(r"[.,](\d+)", cell)
    rounding = 0.5 * 10.0 ** -(len(decimals[1]) if decimals else 0)
    return max(rounding / (100 if "%" in cell else 1), 1e-9 * abs(value))


def _is_sum(label: str) -> bool:
    return bool(re.match(r"(?i)(grand )?total|sum", label))


def _rows_with(pattern: str, columns: list[Column], once: bool = False) -> np.ndarray:
    """Flags for the rows with a cell that matches the pattern.

    With ``once``, a label that recurs does not count. It is a category, as Average is beside Good.
    """
    found = np.zeros(len(columns[0].codes), bool)
    for column in columns:
        matches = as_numpy(pc.match_substring_regex(column.cells, pattern))
        found |= (matches & (column.counts == 1) if once else matches)[column.codes]
    return found


class _Sums:
    """Compares a row's numbers with the sums, means and other statistics of other rows."""

    def __init__(self, columns: list[Column], hinted: np.ndarray) -> None:
        self._columns, self._hinted = columns, hinted
        self._values = np.column_stack([each.distinct_numbers[each.codes] for each in columns])
        self._values[~np.isfinite(self._values)] = np.nan

    def subtotals(self, end: int) -> list[int]:
        """Labelled rows that add up those since the last such row, in all columns but a rate."""
        found, start = [], 0
        for row in np.flatnonzero(self._hinted[:end]).tolist():
            cells, block, start = self._values[row], self._values[start:row], row + 1
            if len(block) > 1:
                agree = np.isclose(cells, np.nansum(block, 0), _ROUNDED_ADDENDS) & (cells != 0)
                if agree.sum() >= max(np.isfinite(cells).sum() - 1, min(2, len(cells))):
                    found.append(row)
        return found

    def summarises(self, row: int, others: np.ndarray) -> bool:
        matches = [
            self._match(column.cell(row), values[row], values[others])
            for column, values in zip(self._columns, self._values.T, strict=True)
            if not np.isnan(values[row])
        ]
        chances = [chance for chance in matches if chance is not None]
        if 0.0 in chances:
            return True
        if self._hinted[row]:
            return 2 * len(chances) > len(matches) and math.prod(chances) < _WITH_A_LABEL
        return len(chances) == len(matches) > 1 and math.prod(chances) < _COINCIDENCE

    def chance_of_statistic(self, row: int, others: np.ndarray) -> float:
        """The chance that data would match one statistic so well in every column; 1 if none
        fits."""
        chance, fits = 1.0, np.array(True)
        for column, values in zip(self._columns, self._values.T, strict=True):
            value, known = values[row], values[others]
            known = known[~np.isnan(known)]
            if np.isnan(value) or len(known) < _FEWEST_ROWS or not known.std():
                continue
            rounding = _rounding(column.cell(row), value)
            fits = fits & (np.abs(_statistics(known, self._hinted[row]) - value) <= 1.1 * rounding)
            if not fits.any():
                return 1.0
            near = np.mean(np.abs(known - value) <= rounding)
            beyond = not known.min() <= value <= known.max()
            chance *= min(max(2 * rounding / known.std(), near), 1 / len(known) if beyond else 1)
        recurs = (self._values[others] == self._values[row]).all(1).any()
        return 1.0 if recurs and not self._hinted[row] else chance

    @staticmethod
    def _match(cell: str, value: float, others: np.ndarray) -> float | None:
        """The chance of so close a match in a row of data; None if there is no match."""
        others = others[~np.isnan(others)]
        if len(others) < _FEWEST_ROWS - _MOST_AT_THE_END or not others.std():
            return 1.0
        rounding, gap = _rounding(cell, value), abs(value - others.sum())
        if abs(value) > 2 * np.abs(others).max() and gap <= rounding + _ROUNDED_ADDENDS * abs(
            value
        ):
            return 0.0
        if abs(value) > _DWARFS * np.abs(others).max() and gap <= _UNLISTED * abs(value):
            return _COINCIDENCE**0.5 / 2  # so that two such columns decide
        if min(gap, abs(value - others.mean())) > 1.1 * rounding:
            return None
        return min(2 * rounding / others.std(), 1.0)
