"""A file as named columns of text, without its titles, units and footnotes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_srnl.tabular import InputError, counted
from torch_srnl.tabular.formats.arff import is_arff, read_arff
from torch_srnl.tabular.formats.delimited import read_delimited
from torch_srnl.tabular.formats.parquet import read_parquet
from torch_srnl.tabular.formats.unpack import decode, read_bytes
from torch_srnl.tabular.formats.workbook import read_workbook
from torch_srnl.tabular.header import LONGEST_TITLE, SAMPLE_ROWS, find_top
from torch_srnl.tabular.labels import MISSING_NUMBER, canonical
from torch_srnl.tabular.numbers import looks_numeric
from torch_srnl.tabular.options import Reading
from torch_srnl.tabular.rows import Row, Rows, as_numpy

_NAMES_SHOWN = 12
_FOOTNOTE = re.compile(
    r"[*#©†]|(sources?|notes?|quelle|fuente|copyright|exported|generated)\b", re.I
)


@dataclass
class Table:
    """Columns of text.

    Attributes:
        lines: in the file, of each row.
        named: whether the names are the file's own.
        notes: on how it was read.
        decimal: the mark, if the format fixes it.
        nominal: the columns that the file declares to be labels.
    """

    names: list[str]
    columns: list[pa.Array]
    lines: np.ndarray
    named: bool
    notes: list[str]
    decimal: str | None = None
    nominal: set[int] = field(default_factory=set)

    def find(self, word: str, role: str) -> int:
        """The column with this name or, failing that, with this index, as Python counts."""
        if word in self.names:
            return self.names.index(word)
        alike = [k for k, name in enumerate(self.names) if canonical(name) == canonical(word)]
        if len(alike) == 1:
            return alike[0]
        count = len(self.names)
        if word.removeprefix("-").isdecimal() and -count <= int(word) < count:
            return int(word) % count
        shown = ", ".join(map(repr, self.names[:_NAMES_SHOWN])) + ", ..." * (count > _NAMES_SHOWN)
        known = f"the columns are {shown}" if self.named else "the file has no header"
        raise InputError(
            f"{role} {word!r} is not a column; {known} (or give an index "
            f"from {-count} to {count - 1})"
        )

    def without(self, rows: Collection[int]) -> Table:
        kept = np.setdiff1d(np.arange(len(self.lines)), list(rows))
        columns = [cells.take(kept) for cells in self.columns]
        return replace(self, columns=columns, lines=self.lines[kept])


def read_table(
    path: Path, reading: Reading, expected: Collection[str] = (), needed: Collection[str] = ()
) -> Table:
    """Read a file, whose kind its content tells.

    Args:
        expected: names of columns. They tell the header.
        needed: those that a workbook's sheet must have, if not all.
    """
    notes: list[str] = []
    data = read_bytes(path, notes)
    if data.startswith(b"PAR1") and b"\0" in data:
        names, columns = read_parquet(data, notes)
        return Table(_unique(names), columns, np.arange(len(columns[0])) + 1, True, notes, ".")
    if data.startswith(b"PK\x03\x04"):
        rows = read_workbook(data, notes, reading.sheet, needed or expected)
        return replace(_find_table(rows, reading, expected, notes), decimal=".")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls or a protected workbook; save it as .xlsx or CSV")
    text = decode(data, notes, reading.encoding)
    del data
    if is_arff(text):
        names, nominal, rows = read_arff(text, notes)
        columns = _columns(rows.trimmed(len(names)), len(names), "the file declares")
        return Table(_unique(names), columns, rows.lines, True, notes, ".", nominal)
    return _find_table(read_delimited(text, notes, reading.separator), reading, expected, notes)


def _find_table(rows: Rows, reading: Reading, expected: Collection[str], notes: list[str]) -> Table:
    width = Counter(rows.widths[:SAMPLE_ROWS][::-1].tolist()).most_common(1)[0][0]
    rows = rows.trimmed(width)
    first = rows.listed(slice(LONGEST_TITLE + SAMPLE_ROWS))
    titles, header = find_top(first, width, reading.header, expected)
    notes += [f"{counted(titles, 'title line')} skipped"] * bool(titles)
    notes.append(f"header on line {header.line}" if header else "no header")
    body = rows.select(slice(titles + bool(header), None))
    if header:
        if len(header.cells) != width:
            raise _ragged(header.line, len(header.cells), width, "most rows have")
        body = _without_headings(body, header.cells, notes)
    body = _without_remarks(body, width, notes)
    if not len(body):
        raise InputError("the file has a header but no rows")
    names, columns = list(header.cells) if header else [""] * width, _columns(body, width)
    while len(names) > max(body.extents.max(), len(expected)) and not names[-1]:
        del names[-1], columns[-1]  # trailing separators
    return Table(_unique(names), columns, body.lines, bool(header), notes)


def _columns(rows: Rows, width: int, rule: str = "most rows have") -> list[pa.Array]:
    for k in np.flatnonzero(rows.widths != width)[:1]:
        raise _ragged(rows.lines[k], rows.widths[k], width, rule)
    return [rows.column(index) for index in range(width)]


def _ragged(line: int, cells: int, width: int, rule: str) -> InputError:
    return InputError(f"line {line} is ragged: it has {counted(cells, 'cell')}, but {rule} {width}")


def _without_headings(body: Rows, header: list[str], notes: list[str]) -> Rows:
    repeated = body.equal(header)
    notes += [f"{counted(repeated.sum(), 'repeated header')} skipped"] * bool(repeated.any())
    body = body.select(~repeated)
    if len(body) > 2 and _is_units(*body.listed(slice(2))):
        notes.append(f"the units on line {body.lines[0]} skipped")
        return body.select(slice(1, None))
    return body


def _is_units(row: Row, below: Row) -> bool:
    """Whether a row has words above numbers, and no number of its own."""
    above = [
        heading
        for heading, cell in zip(row.cells, below.cells, strict=False)
        if looks_numeric(cell)
    ]
    words = any(cell.casefold() not in MISSING_NUMBER for cell in above)
    return words and len(above) > 1 and not any(map(looks_numeric, row.cells))


def _without_remarks(body: Rows, width: int, notes: list[str]) -> Rows:
    """Comments between the rows, and footnotes below them."""
    remarks = (body.widths != width) & as_numpy(pc.starts_with(body.column(0), "#"))
    numbers_first = all(looks_numeric(row.cells[0]) for row in body.listed(slice(2)))
    last = body.listed(slice(max(len(body) - LONGEST_TITLE, 1), None))
    for k, row in enumerate(reversed(last), 1):
        if not _is_footnote(row, width, numbers_first):
            break
        remarks[-k] = True
    if remarks.any():
        line = body.lines[remarks][0]
        notes.append(f"{counted(remarks.sum(), 'line')} of remarks skipped, from line {line}")
    return body.select(~remarks)


def _is_footnote(row: Row, width: int, numbers_first: bool) -> bool:
    """A row of data may have gaps too, so this takes a row that could not be one."""
    filled, ragged = [cell for cell in row.cells if cell], len(row.cells) != width
    if looks_numeric(filled[0]) or filled[0].casefold() in MISSING_NUMBER:
        return False
    if _FOOTNOTE.match(filled[0]) and (ragged or len(filled) < width):
        return ragged or not any(map(looks_numeric, filled))
    if ragged:
        return not any(map(looks_numeric, filled))
    return filled == row.cells[:1] and width > 1 and (numbers_first or filled[0].count(" ") > 2)


def _unique(names: list[str]) -> list[str]:
    names = [" ".join(name.split()) or f"column_{k}" for k, name in enumerate(names)]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} columns are named {name!r}; give each its own name")
    return names
