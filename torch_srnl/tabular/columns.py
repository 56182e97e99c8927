"""A table's columns as numbers or as labels."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections import Counter
from functools import cached_property

import numpy as np

from torch_srnl.tabular import InputError
from torch_srnl.tabular.numbers import (
    MISSING,
    MISSING_NUMBER,
    decimal_evidence,
    looks_numeric,
    parse_number,
)
from torch_srnl.tabular.table import Table, canonical

_SAMPLE_VALUES = 300
_PLAIN = {".": re.compile(r"[-+.\deE\n]*"), ",": re.compile(r"[-+,\deE\n]*")}

_FEWEST_NUMBERS, _FEW_WORDS, _STRAY_CELLS, _STRAY_VALUES = 10, 3, 0.2, 0.05
"""Words are strays among more distinct numbers than the first, if they are few, and make up no
more than these shares of the cells and of the distinct values."""

_LARGEST_NUMBER = 1e100
"""Sums of squares of larger ones could overflow."""

_CELLS_OF_EVIDENCE, _LONGEST_QUOTE = 25, 40


class Columns:
    """Reads a table's cells. A decimal mark is taken from the column, else from the whole file."""

    def __init__(self, table: Table, decimal: str | None, usual: str | None = None) -> None:
        """``decimal`` is the user's choice, and ``usual`` the mark to use if nothing shows one."""
        self.table, self._chosen, self._usual = table, decimal, usual
        self._counts = [Counter(cells) for cells in table.columns]

    @cached_property
    def decimal(self) -> str | None:
        """The file's decimal mark, if its numeric columns agree on one."""
        marks = {
            mark
            for k in range(len(self._counts))
            if self.is_numeric(k)
            for mark in self._evidence(k)
        }
        return self._chosen or (marks.pop() if len(marks) == 1 else None if marks else self._usual)

    def is_numeric(self, index: int) -> bool:
        """Whether the column is meant to hold numbers, a few stray words aside."""
        counts, values = self._counts[index], self._values(index)
        sample = values[:: max(1, len(values) // _SAMPLE_VALUES)]
        words = [value for value in sample if not looks_numeric(value)]
        if not words or len(sample) - len(words) <= _FEWEST_NUMBERS:
            return bool(sample) and not words
        rare = sum(counts[word] for word in words) <= _STRAY_CELLS * sum(
            counts[value] for value in values
        )
        return rare and len(words) <= max(_FEW_WORDS, _STRAY_VALUES * len(sample))

    def numbers(self, index: int) -> np.ndarray:
        """The column's values, with NaN where one is missing."""
        values, decimal = self._values(index), self._decimal_of(index)
        doubtful = (
            None if decimal else next((v for v in values if "," in v and looks_numeric(v)), None)
        )
        if doubtful:
            raise InputError(
                f"{self._place(index, doubtful)} could have a decimal or a "
                "thousands comma; pass --decimal"
            )
        parsed = _parse_all(values, decimal or ".")
        for value, number in parsed.items():
            if number is None or not abs(number) < _LARGEST_NUMBER:
                fault = "is not a number" if number is None else "is infinite or too large"
                if number is None and looks_numeric(value):
                    fault = "has another decimal mark than the rest"
                raise InputError(
                    f"{self._place(index, value)} {fault}; correct it, leave it "
                    "empty, or --drop the column"
                )
        return np.array([parsed.get(cell, math.nan) for cell in self.table.columns[index]])

    def labels(self, index: int) -> list[str | None]:
        """The column's cells, in a form that ignores case, spacing and how numbers are written."""
        forms = self._forms(index)
        return [forms[cell] for cell in self.table.columns[index]]

    def spellings(self, index: int) -> dict[str | None, str]:
        """The commonest way in which each label is written."""
        forms = self._forms(index)
        return {forms[cell]: cell for cell, _ in reversed(self._counts[index].most_common())}

    def _forms(self, index: int) -> dict[str, str | None]:
        missing = MISSING_NUMBER if self.is_numeric(index) else MISSING
        decimal = self._decimal_of(index) or "."

        def form(cell: str) -> str | None:
            if cell.casefold() in missing:
                return None
            number = parse_number(cell, decimal)
            if number is None:
                return canonical(cell)
            return f"{number + 0.0:.17g}" if number % 1 == 0 else repr(number)

        return {cell: form(cell) for cell in self._counts[index]}

    def _decimal_of(self, index: int) -> str | None:
        marks = self._evidence(index)
        return self._chosen or (marks.most_common(1)[0][0] if marks else self.decimal)

    def _values(self, index: int) -> list[str]:
        return [cell for cell in self._counts[index] if cell.casefold() not in MISSING_NUMBER]

    def _evidence(self, index: int) -> Counter[str]:
        marked = (cell for cell in self._counts[index] if "," in cell or "." in cell)
        return Counter(
            itertools.islice(filter(None, map(decimal_evidence, marked)), _CELLS_OF_EVIDENCE)
        )

    def _place(self, index: int, cell: str) -> str:
        line = self.table.lines[self.table.columns[index].index(cell)]
        return f"line {line}: {cell[:_LONGEST_QUOTE]!r} in column {self.table.names[index]!r}"


def _parse_all(values: list[str], decimal: str) -> dict[str, float | None]:
    if _PLAIN[decimal].fullmatch("\n".join(values)):  # the usual case, at the speed of float()
        with contextlib.suppress(ValueError):
            return {value: float(value.replace(",", ".")) for value in values}
    return {value: parse_number(value, decimal) for value in values}
