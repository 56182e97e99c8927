"""A file as named columns of text, without its titles, units and footnotes."""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from torch_srnl.tabular import InputError, counted, some
from torch_srnl.tabular.body import (
    doubts_about_first_rows,
    numbers_the_columns,
    only_data,
    padded,
    ragged,
    require_width,
)
from torch_srnl.tabular.formats.arff import is_arff, read_arff
from torch_srnl.tabular.formats.delimited import blanked, read_delimited
from torch_srnl.tabular.formats.parquet import read_parquet
from torch_srnl.tabular.formats.unpack import decode, read_bytes
from torch_srnl.tabular.formats.workbook import RECALCULATE, MergedHeading, read_workbook
from torch_srnl.tabular.header import (
    LONGEST_TITLE,
    SAMPLE_ROWS,
    comment_flags,
    find_top,
    header_at,
    table_width,
)
from torch_srnl.tabular.labels import DASHES
from torch_srnl.tabular.names import distinct, named
from torch_srnl.tabular.options import VERSION, Reading
from torch_srnl.tabular.rows import Row, Rows, nothing_left

_NAMES_SHOWN = 12
_HEADER_ADVICE = ". If the header is on another line, point to it with --header-line"


@dataclass
class Table:
    """Columns of text.

    Attributes:
        lines: in the file, of each row.
        named: whether the names are the file's own.
        notes: on how it was read.
        decimal: the mark, if the format fixes it.
        levels: of the columns that the file declares to be labels.
        repeated: the places of each name that the file gives to several columns.
        uncalculated: the columns in which a workbook's formulas have no stored value.
        advice: for a user who does not find a column.
        commented: whether the names come from a comment, so that column_0 and so on serve too.
        heading_rows: those of units or further names below the header.
        doubts: about rows that are read as data.
    """

    names: list[str]
    columns: list[pa.Array]
    lines: np.ndarray
    named: bool
    notes: list[str]
    decimal: str | None = None
    levels: dict[int, list[str]] = field(default_factory=dict)
    repeated: dict[str, list[int]] = field(init=False)
    uncalculated: set[int] = field(default_factory=set)
    advice: str = ""
    commented: bool = False
    heading_rows: list[Row] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.names, self.repeated = distinct(self.names)
        for name, places in self.repeated.items():
            renamed = some([repr(self.names[k]) for k in places])
            self.notes.append(f"the {len(places)} columns named {name!r} are called {renamed}")

    @property
    def nominal(self) -> set[int]:
        """The columns that the file declares to be labels."""
        return set(self.levels)

    @property
    def headings(self) -> dict[str, list[str]]:
        """The units or further names of each column that has any."""
        found: dict[str, list[str]] = {}
        for row in self.heading_rows:
            for name, cell in zip(self.names, row.cells, strict=False):
                if cell and cell not in DASHES:
                    found.setdefault(name, []).append(cell)
        return found

    def heading_line(self, place: int, cell: str) -> int:
        return next(row.line for row in self.heading_rows if row.cells[place : place + 1] == [cell])

    def place(self, word: str) -> int | None:
        """The column with this name or, failing that, with this index, as Python counts."""
        if (found := named(word, self.names)) is not None:
            return found
        index, count = word.removeprefix("column_") if self.commented else word, len(self.names)
        is_index = index.removeprefix("-").isdecimal() and -count <= int(index) < count
        return int(index) % count if is_index else None

    def find(self, word: str, role: str) -> int:
        """As `place`, but a word that names no column is an error."""
        if (found := self.place(word)) is not None:
            return found
        shown, count = some([*map(repr, self.names)], _NAMES_SHOWN), len(self.names)
        known = f"the columns are {shown}" if self.named else "the file has no header"
        raise InputError(
            f"{role} {word!r} is not a column; {known} (or give an index "
            f"from {-count} to {count - 1}){self.advice}"
        )

    def without(self, rows: Collection[int]) -> Table:
        kept, table = np.setdiff1d(np.arange(len(self.lines)), list(rows)), copy.copy(self)
        table.columns, table.lines = [cells.take(kept) for cells in self.columns], self.lines[kept]
        return table


def read_table(
    path: Path,
    reading: Reading,
    expected: Collection[str] = (),
    needed: Collection[str] = (),
    version: int = VERSION,
) -> Table:
    """Read a file, whose kind its content tells.

    Args:
        expected: names of columns. They tell the header.
        needed: those that a workbook's sheet must have, if not all.
        version: of the run folder whose reading is to be followed.
    """
    notes: list[str] = []
    data = read_bytes(path, notes)
    if data.startswith(b"PAR1") and b"\0" in data:
        return _parquet_table(data, reading, notes, version)
    if data.startswith(b"PK\x03\x04"):
        return _workbook_table(data, reading, expected, needed or expected, notes, version)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls or a protected workbook; save it as .xlsx or CSV")
    text = decode(data, notes, reading.encoding)
    del data
    if is_arff(text):
        return _arff_table(text, reading, notes, version)
    rows, separator = read_delimited(text, notes, reading)
    return _find_table(rows, reading, expected, notes, version, spaced=separator == " ")


def _parquet_table(data: bytes, reading: Reading, notes: list[str], version: int) -> Table:
    _require_no_header_line(reading, "a Parquet")
    names, columns, levels, skipped = read_parquet(data, notes, version)
    table = Table(names, columns, np.arange(len(columns[0])) + 1, True, notes, ".", levels)
    if skipped:
        table.advice = f". Skipped for their types: {some([*map(repr, skipped)])}"
    if not reading.skipped:
        return table
    _note_skipped(reading, notes)
    table = table.without([k - 1 for span in reading.skipped for k in span[: len(table.lines)]])
    if not len(table.lines):
        raise nothing_left()
    return table


def _arff_table(text: str, reading: Reading, notes: list[str], version: int) -> Table:
    _require_no_header_line(reading, "an ARFF")
    names, levels, rows = read_arff(blanked(text, reading.skipped), notes, version)
    _note_skipped(reading, notes)
    rows = rows.trimmed(len(names))
    require_width(rows, len(names), "the file declares")
    return Table(names, _columns(rows, names), rows.lines, True, notes, ".", levels)


def _workbook_table(
    data: bytes,
    reading: Reading,
    expected: Collection[str],
    needed: Collection[str],
    notes: list[str],
    version: int,
) -> Table:
    rows, formulas, groups = read_workbook(data, notes, reading, needed, version)
    try:
        table = _find_table(rows, reading, expected, notes, version, groups=groups)
    except InputError as error:
        raise InputError(f"{error}. The sheet has {RECALCULATE}" if formulas else error) from None
    table.decimal = "."
    table.uncalculated = {k for k, lines in formulas.items() if np.isin(lines, table.lines).any()}
    if formulas:
        table.advice += f". The sheet has {RECALCULATE}"
    return table


def _require_no_header_line(reading: Reading, kind: str) -> None:
    if reading.header_line is not None:
        raise InputError(f"{kind} file declares its own columns, so leave --header-line out")


def _note_skipped(reading: Reading, notes: list[str]) -> None:
    if reading.skip_lines:
        notes.append(f"without the lines of --skip-lines {reading.skip_lines}")


def _find_table(
    rows: Rows,
    reading: Reading,
    expected: Collection[str],
    notes: list[str],
    version: int,
    spaced: bool = False,
    groups: Sequence[MergedHeading] = (),
) -> Table:
    _note_skipped(reading, notes)
    width = table_width(rows)
    rows = rows.trimmed(width)
    first = rows.listed(slice(comment_flags(rows).argmin() + LONGEST_TITLE + SAMPLE_ROWS))
    if reading.header_line is None:
        titles, header = find_top(first, width, reading.header, expected, spaced)
    else:
        titles, header = 0, header_at(first, reading.header_line, width, spaced)
    notes += [f"{counted(titles, 'title line')} skipped"] * bool(titles)
    notes.append(f"header on line {header.line}" if header else "no header")
    advice = _HEADER_ADVICE if reading.header_line is None else ""
    if header and reading.header_line is not None:
        width = max(width, len(header.cells))
    if header and len(header.cells) != width:
        raise ragged(header.line, len(header.cells), width, "most rows have", advice)
    body = rows.select(slice(titles + bool(header), None))
    body, headings = only_data(body, header, width, spaced, notes, version)
    if not len(body):
        raise InputError(f"the file has a header but no rows{advice}")
    if header and not spaced:  # among spaces, an empty cell could have been anywhere
        body = padded(body, width, notes)
    require_width(body, width, "the header has" if header else "most rows have", advice)
    doubts = [*doubts_about_first_rows(body, width, bool(headings))] if header else []
    headings = [row for row in headings if not numbers_the_columns(row)]
    names = _grouped_names(header, headings, groups) if header else [""] * width
    while len(names) > max(body.extents.max(), len(expected)) and not names[-1]:
        del names[-1]  # trailing separators
    table = Table(names, _columns(body, names), body.lines, bool(header), notes, advice=advice)
    table.commented = bool(header) and first[titles].cells[0].startswith("#")
    table.heading_rows, table.doubts = headings, doubts
    return table


def _grouped_names(header: Row, headings: list[Row], groups: Sequence[MergedHeading]) -> list[str]:
    """The header's names, with both levels where a merged cell spans several, as in "Before a".

    If the header is the lower level, the upper is added only to tell repeated names apart.
    """
    names, prefixed = list(header.cells), list(header.cells)
    for line, places, name in groups:
        if line == header.line and headings:
            lower = headings[0].cells[places]
            if len(set(lower) - {""}) == places.stop - places.start:
                names[places] = [f"{name} {cell}" for cell in lower]
        elif line == header.line - 1:
            prefixed[places] = [cell and f"{name} {cell}" for cell in prefixed[places]]
    return prefixed if len(set(prefixed)) > len(set(names)) else names


def _columns(rows: Rows, names: Sequence[str]) -> list[pa.Array]:
    return [rows.column(index) for index in range(len(names))]
