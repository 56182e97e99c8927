"""Rows of text cells, held in one Arrow array so that a million of them stay small and quick."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_srnl.tabular import InputError

MAX_COLUMNS = 1000
MAX_BYTES = 1 << 30
PADDING = " \t\r\n\f\v\u00a0\u2007\u202f\u3000\u200b\ufeff\x1a"

_ROWS_A_CHUNK = 500
"""The rows that go into Arrow at once. Their lists are freed early, which spares the garbage
collector."""


class Row(NamedTuple):
    """A row's line in the file, and its cells."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Rows:
    """The rows that are not blank, without their cells' padding.

    Attributes:
        cells: of all rows, one after another.
        starts, widths: where each row's cells are.
        extents: how many of them there are up to the last that is not empty.
    """

    cells: pa.Array
    starts: np.ndarray
    widths: np.ndarray
    extents: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, rows: Iterable[tuple[int, list[str]]]) -> Rows:
        source, chunks = (row for row in rows if row[1]), []
        numbers: list[int] = []
        while chunk := list(itertools.islice(source, _ROWS_A_CHUNK)):
            numbers += [line for line, _ in chunk]
            chunks.append(pa.array([cells for _, cells in chunk], pa.large_list(pa.large_string())))
        if not chunks:
            raise InputError("the file is empty")
        lists = pa.concat_arrays(chunks)
        cells, offsets = pc.utf8_trim(lists.values, PADDING), lists.offsets.to_numpy()
        starts, filled = offsets[:-1], as_numpy(pc.not_equal(cells, ""))
        ends = np.maximum.reduceat(filled * np.arange(1, len(cells) + 1), starts)
        found = cls(cells, starts, np.diff(offsets), ends - starts, np.array(numbers))
        widest = int(found.extents.argmax())
        if found.extents[widest] <= 0:
            raise InputError("the file is empty")
        require_few_columns(int(found.extents[widest]), f"line {numbers[widest]}")
        return found.select(found.extents > 0)

    def __len__(self) -> int:
        return len(self.lines)

    def select(self, chosen: np.ndarray | slice) -> Rows:
        per_row = self.starts, self.widths, self.extents, self.lines
        return Rows(self.cells, *(values[chosen] for values in per_row))

    def listed(self, chosen: slice) -> list[Row]:
        rows = self.select(chosen)
        return [
            Row(int(line), self.cells[start : start + width].to_pylist())
            for line, start, width in zip(rows.lines, rows.starts, rows.widths, strict=True)
        ]

    def row(self, index: int) -> Row:
        return self.listed(slice(index, index + 1))[0]

    def trimmed(self, width: int) -> Rows:
        """The rows without empty cells beyond the table's edge, as a trailing separator leaves."""
        widths = np.where(self.extents <= width, np.minimum(self.widths, width), self.widths)
        return replace(self, widths=widths)

    def column(self, index: int) -> pa.Array:
        """The cells at this index. Every row must be that wide."""
        beyond = self.extents <= index
        if not beyond.any():
            return self.cells.take(self.starts + index)
        return self.cells.take(pa.array(self.starts + index, mask=beyond)).fill_null("")

    def widened(self, chosen: np.ndarray, width: int) -> Rows:
        """The rows with empty cells after the chosen ones. Only `column` can read those cells."""
        return replace(self, widths=np.where(chosen, width, self.widths))

    def equal(self, cells: Sequence[str]) -> np.ndarray:
        """Flags for the rows that consist of these cells."""
        same = self.widths == len(cells)
        for index, cell in enumerate(cells):
            same[same] = as_numpy(pc.equal(self.select(same).column(index), cell))
        return same


def as_numpy(values: pa.Array) -> np.ndarray:
    return values.to_numpy(zero_copy_only=False)


def nothing_left() -> InputError:
    return InputError(
        "the file has nothing beyond the lines that --skip-lines or --header-line skip"
    )


def require_few_columns(count: int, place: str) -> None:
    if count > MAX_COLUMNS:
        raise InputError(f"{place} has {count} columns; the limit is {MAX_COLUMNS}")


def require_few_bytes(count: int, holder: object) -> None:
    if count > MAX_BYTES:
        raise InputError(f"{holder} holds more than {MAX_BYTES >> 30} GiB, which is the limit")
