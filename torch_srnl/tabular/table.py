"""Finding the table among a file's rows: its title, its header and its body."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from torch_srnl.tabular import InputError
from torch_srnl.tabular.numbers import MISSING_NUMBER, looks_numeric
from torch_srnl.tabular.rows import Row, read_rows

_LONGEST_TITLE, _SAMPLE_ROWS, _NAMES_SHOWN = 30, 200, 12
_NEARLY_ALL = 0.9
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "total:"})


@dataclass(frozen=True)
class Reading:
    """How to read a file; None leaves the choice to the reader."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None


@dataclass
class Table:
    """Columns of text, the file's line for each row, and notes on how they were read."""

    names: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    named: bool
    notes: list[str]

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


def canonical(text: str) -> str:
    """The form under which spellings of a name or a label count as one."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".") or text


def read_table(path: Path, reading: Reading, expected: Collection[str] = ()) -> Table:
    """Read a file. ``expected`` names, if one is in the first row, prove that to be a header."""
    notes: list[str] = []
    rows = read_rows(path, notes, reading.encoding, reading.separator, reading.sheet)
    width = Counter(len(row.cells) for row in reversed(rows[:_SAMPLE_ROWS])).most_common(1)[0][0]
    rows = [_fitted(row, width) for row in rows]
    top = next((k for k, row in enumerate(rows[:_LONGEST_TITLE]) if _is_full(row, width)), 0)
    named = reading.header
    if (
        top
        and len(rows[top - 1].cells) == width - 1 > 1
        and not any(map(looks_numeric, rows[top - 1].cells))
    ):
        top = _short_header(rows, top, width, expected)
    if named is None:
        named = _is_header(rows[top], rows[top + 1 : top + _SAMPLE_ROWS], expected)
    if not named:  # what lies above may be data with gaps, or a ragged row
        top = next(
            (k for k, row in enumerate(rows[:top]) if any(map(looks_numeric, row.cells))), top
        )
    if top:
        notes.append(f"{top} title line{'s' * (top > 1)} skipped")
    notes.append(f"header on line {rows[top].line}" if named else "no header")
    header = rows[top].cells if named else [""] * width
    body = _body(rows[top + named :], header, notes)
    for row in rows[top : top + named] + body:
        if len(row.cells) != width:
            raise InputError(
                f"line {row.line} is ragged: it has {len(row.cells)} cells, "
                f"but most rows have {width}"
            )
    if not body:
        raise InputError("the file has a header but no rows")
    columns = zip(header, zip(*(row.cells for row in body), strict=True), strict=True)
    kept = list(columns)
    while len(kept) > len(expected) and not (
        kept[-1][0] or any(kept[-1][1])
    ):  # trailing separators
        kept.pop()
    return Table(
        _unique([name for name, _ in kept]),
        [cells for _, cells in kept],
        [row.line for row in body],
        named,
        notes,
    )


def _fitted(row: Row, width: int) -> Row:
    """Without empty cells beyond the table's edge, as a trailing separator leaves."""
    return (
        Row(row.line, row.cells[:width])
        if len(row.cells) > width and not any(row.cells[width:])
        else row
    )


def _is_full(row: Row, width: int) -> bool:
    return len(row.cells) == width and sum(map(bool, row.cells)) > min(width / 2, 2, width - 1)


def _short_header(rows: list[Row], top: int, width: int, expected: Collection[str]) -> int:
    """A header with one cell too few lacks a last separator or, as R writes it, a first name."""
    below = rows[top : top + _SAMPLE_ROWS]
    if _is_header(below[0], below[1:], expected):
        return top
    line, cells = rows[top - 1]
    if not any(row.cells[-1] for row in below):
        rows[top - 1] = Row(line, [*cells, ""])
    elif len({row.cells[0] for row in below}) == len(below) and not any(
        "." in row.cells[0] for row in below
    ):
        rows[top - 1] = Row(line, ["", *cells])
    return top - 1


def _is_header(first: Row, below: list[Row], expected: Collection[str]) -> bool:
    cells = first.cells
    body = [row.cells for row in below if len(row.cells) == len(cells) and row.cells != cells]
    wanted = {canonical(name) for name in expected if not looks_numeric(name)}
    counting = [cell for cell in cells if cell]
    if wanted & set(map(canonical, cells)) or (
        len(counting) > 2 and counting == [str(k) for k in range(len(counting))]
    ):
        return True
    votes: Counter[str] = Counter()
    for k, cell in enumerate(cells):
        column = [canonical(row[k]) for row in body if row[k].casefold() not in MISSING_NUMBER]
        if cell.casefold() in MISSING_NUMBER or not column:
            continue
        if sum(map(looks_numeric, column)) >= _NEARLY_ALL * len(column):
            votes["number" if looks_numeric(cell) else "name"] += 1
        elif len(set(column)) <= len(column) / 2:
            votes["seen" if canonical(cell) in column else "unseen"] += 1
    if votes["name"]:
        return votes["name"] >= votes["number"] or not votes["seen"]
    if votes["unseen"] and not votes["seen"] and votes["number"]:
        if any(looks_numeric(cell) and not cell.isdecimal() for cell in cells):
            return False  # a fraction is no name; the rare label is one that comes once
        raise InputError(
            f"line {first.line} could be a header or data; pass --header or --no-header"
        )
    return votes["unseen"] > votes["seen"] or not (votes or any(map(looks_numeric, cells)))


def _body(rows: list[Row], header: list[str], notes: list[str]) -> list[Row]:
    body = [row for row in rows if row.cells != header]
    if len(body) < len(rows):
        notes.append(f"{len(rows) - len(body)} repeated headers skipped")
    if len(body) > 2 and any(header) and _is_units(body[0], body[1]):
        notes.append(f"the units on line {body.pop(0).line} skipped")
    if len(body) > 1 and canonical(body[-1].cells[0]) in _TOTALS - {
        canonical(row.cells[0]) for row in body[:-1]
    }:
        notes.append(f"the total on line {body.pop().line} skipped")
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


def _unique(names: list[str]) -> list[str]:
    names = [" ".join(name.split()) or f"column_{k}" for k, name in enumerate(names)]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} columns are named {name!r}; give each its own name")
    return names
