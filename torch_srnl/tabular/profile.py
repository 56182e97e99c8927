"""What the first cells of a column are like, so that a cell out of place can be told."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from torch_srnl.tabular.dates import looks_like_date
from torch_srnl.tabular.labels import MISSING_NUMBER, canonical
from torch_srnl.tabular.numbers import SIGNS, looks_numeric, parse_quantity, unit_of
from torch_srnl.tabular.rows import Row

NEARLY_ALL = 0.9

FEWEST_ROWS_TO_JUDGE = 8
"""The range of fewer numbers says little about the next one."""


class Profile:
    """A sample of one column.

    Attributes:
        cells: those that are not missing.
        holds_values: whether nearly all are numbers in one unit, or dates.
    """

    def __init__(self, cells: Iterable[str]) -> None:
        self.cells = [cell for cell in cells if cell.casefold() not in MISSING_NUMBER]
        shapes = Counter(map(_shape, self.cells))
        self._shape, count = next(iter(shapes.most_common(1)), (None, 0))
        self.holds_values = self._shape is not None and count >= NEARLY_ALL * len(self.cells)

    @cached_property
    def labels(self) -> set[str]:
        return set(map(canonical, self.cells))

    @property
    def recurs(self) -> bool:
        """Whether it holds a few labels, each in several rows."""
        return not self.holds_values and 0 < len(self.labels) <= len(self.cells) / 2

    def is_word_among_values(self, cell: str) -> bool:
        fits = cell.casefold() in MISSING_NUMBER or _shape(cell) == self._shape
        return self.holds_values and not (fits or looks_numeric(cell))

    def admits(self, cell: str) -> bool:
        """Whether the cell is like those of the sample."""
        if cell.casefold() in MISSING_NUMBER or not self.cells:
            return True
        if self.recurs:
            return canonical(cell) in self.labels
        if not self.holds_values:
            return _shape(cell) in set(map(_shape, self.cells))
        low, high = self._range
        value = number_in(cell)
        return _shape(cell) == self._shape and not (value < low or value > high)

    @cached_property
    def _range(self) -> tuple[float, float]:
        """The range of the sample's numbers, made twice as wide."""
        values = [value for value in map(number_in, self.cells) if math.isfinite(value)]
        if len(values) < FEWEST_ROWS_TO_JUDGE:
            return -math.inf, math.inf
        margin = (max(values) - min(values)) / 2
        return min(values) - margin, max(values) + margin


def profiles(rows: list[Row], width: int) -> list[Profile]:
    """A profile of each column, from the rows that have this width."""
    full = [row.cells for row in rows if len(row.cells) == width]
    return [Profile(cells[k] for cells in full) for k in range(width)]


def has_values(row: Row) -> bool:
    """Whether any of its cells is a number or a date."""
    return any(looks_numeric(cell) or looks_like_date(cell) for cell in row.cells)


def number_in(cell: str) -> float:
    """The cell's number under either decimal mark, or NaN."""
    found = parse_quantity(cell, ".") or parse_quantity(cell, ",")
    return np.nan if found is None else found.number


def _shape(cell: str) -> str | None:
    """What the cells of a column of measurements have in common."""
    unit = "date" if looks_like_date(cell) else unit_of(cell)
    return "" if unit in SIGNS else unit
