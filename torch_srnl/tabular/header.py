"""Finding the header among a file's first rows, or finding that there is none."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple, NoReturn

import numpy as np

from torch_srnl.tabular import InputError
from torch_srnl.tabular.dates import looks_like_date
from torch_srnl.tabular.labels import MISSING_NUMBER, canonical
from torch_srnl.tabular.numbers import SIGNS, looks_numeric, parse_quantity, unit_of
from torch_srnl.tabular.rows import Row

LONGEST_TITLE, SAMPLE_ROWS = 30, 200

_NEARLY_ALL = 0.9
_YEARS = range(1800, 2101)
_FEWEST_ROWS_TO_JUDGE, _LONG_SERIES = 8, 4
_FAR = 3
"""A cell this many of its column's ranges beyond them is unlike the rest."""


class Top(NamedTuple):
    """The number of title rows, and the header that follows them."""

    titles: int
    header: Row | None


def find_top(rows: list[Row], width: int, named: bool | None, expected: Collection[str]) -> Top:
    """Where the table starts.

    Args:
        named: whether there is a header, if the user has said so.
        expected: names that prove a row to be the header.
    """
    top = next((k for k, row in enumerate(rows[:LONGEST_TITLE]) if _is_full(row, width)), 0)
    first, below = rows[top], rows[top + 1 :]
    if named is not False and top and not _looks_named(first, below, expected):
        above = _completed(rows[top - 1], rows[top:], width)
        if above:
            return Top(top - 1, above)
        for row in rows[:top]:
            _refuse_if_names(row, width, expected)
    if named is None:
        named = _is_header(first, below, expected)
    if named:
        return Top(top, first)
    # What lies above may be data with gaps, or a ragged row.
    starts = (k for k, row in enumerate(rows[:top]) if any(map(looks_numeric, row.cells)))
    return Top(next(starts, top), None)


def _looks_named(first: Row, below: list[Row], expected: Collection[str]) -> bool:
    """`_is_header`, with doubt counting as no."""
    try:
        return _is_header(first, below, expected)
    except InputError:
        return False


def _is_full(row: Row, width: int) -> bool:
    return len(row.cells) == width and sum(map(bool, row.cells)) > min(width / 2, 2, width - 1)


def _completed(row: Row, below: list[Row], width: int) -> Row | None:
    """A header with one cell too few lacks a last separator or, as R writes it, a first name."""
    if not len(row.cells) == width - 1 > 1 or any(map(looks_numeric, row.cells)):
        return None
    if not any(each.cells[-1] for each in below):
        return Row(row.line, [*row.cells, ""])
    firsts = {each.cells[0] for each in below}
    if len(firsts) == len(below) and not any("." in cell for cell in firsts):
        return Row(row.line, ["", *row.cells])
    return row


def _refuse_if_names(title: Row, width: int, expected: Collection[str]) -> None:
    """Else the columns below a header that does not fit them would be matched by position."""
    cells = [part for cell in title.cells for part in re.split(r"[,;|\t]", cell) if part.strip()]
    words = cells if len(cells) > 1 else "".join(cells).split()
    known = {canonical(word.strip("\"' ")) for word in words} & set(map(canonical, expected))
    if len(known) >= (1 if len(cells) > 1 else max(len(expected) - 1, 2)):
        raise InputError(
            f"line {title.line} names {len(words)} columns, but most rows have {width} cells; "
            "give every row a cell for each name, with one separator throughout"
        )


def _has_names(row: Row, expected: Collection[str]) -> bool:
    """A number counts as a name only if it cannot be an index, and no name is lacking."""
    found = set(map(canonical, row.cells)) & set(map(canonical, expected))
    if not all(map(looks_numeric, found)):
        return True
    no_indices = all(name.isdecimal() and int(name) >= len(row.cells) for name in found)
    return no_indices and len(found) >= max(len(expected) - 1, 1)


def _is_header(first: Row, below: list[Row], expected: Collection[str]) -> bool:
    cells = first.cells
    body = [row.cells for row in below if len(row.cells) == len(cells) and row.cells != cells]
    counting = [cell for cell in cells if cell]
    if _has_names(first, expected):
        return True
    if len(counting) > 2 and counting == [str(k) for k in range(len(counting))]:
        return True
    votes = Counter(_vote(cell, [row[k] for row in body]) for k, cell in enumerate(cells))
    if votes["name"]:
        return votes["name"] >= votes["number"] or not votes["seen"]
    if votes["number"] and not votes["seen"] and _names_by_number(first, body):
        return True
    if votes["unseen"] and not votes["seen"] and votes["number"]:
        if any(looks_numeric(cell) and not cell.isdecimal() for cell in cells):
            return False  # a fraction is no name; the rare label is one that comes once
        _ask(first)
    undecided = set(votes) == {None} and not any(map(looks_numeric, cells))
    return votes["unseen"] > votes["seen"] or undecided


def _vote(cell: str, column: list[str]) -> str | None:
    """Above measurements a cell is a "number" or a "name"; above labels, "seen" or "unseen"."""
    column = [each for each in column if each.casefold() not in MISSING_NUMBER]
    if cell.casefold() in MISSING_NUMBER or not column:
        return None
    shape, count = Counter(map(_shape, column)).most_common(1)[0]
    if shape is not None and count >= _NEARLY_ALL * len(column):
        return "number" if _shape(cell) == shape or looks_numeric(cell) else "name"
    labels = set(map(canonical, column))
    if len(labels) <= len(column) / 2:
        return "seen" if canonical(cell) in labels else "unseen"
    return None


def _shape(cell: str) -> str | None:
    """What the cells of a column of measurements have in common."""
    unit = "date" if looks_like_date(cell) else unit_of(cell)
    return "" if unit in SIGNS else unit


def _names_by_number(first: Row, body: list[list[str]]) -> bool:
    """Whether the row's numbers are years, doses or the like, unlike the columns below them."""
    places = [k for k, cell in enumerate(first.cells) if looks_numeric(cell)]
    if len(places) < 2 or len(body) < _FEWEST_ROWS_TO_JUDGE:
        return False
    table = np.array([[_number(row[k]) for k in places] for row in (first.cells, *body)])
    names, values = table[0], np.ma.masked_invalid(table[1:])
    low, high = values.min(0), values.max(0)
    far = np.ma.filled(np.maximum(low - names, names - high) > _FAR * (high - low), False)
    steps, their_steps = np.diff(names), np.diff(values, axis=1)
    ordered = (steps > 0).all() or (steps < 0).all()
    years = all(name in _YEARS for name in names)
    if years and ordered and not all(median // 1 in _YEARS for median in np.ma.median(values, 0)):
        return True
    alike = np.ma.filled((their_steps == their_steps[:, :1]).all(1), False).any()
    series = ordered and len(names) > 2 and np.allclose(steps, steps[0]) and not alike
    written = (
        [first.cells[k] for k in places],
        itertools.chain(*([r[k] for k in places] for r in body)),
    )
    whole, whole_below = (np.mean([cell.isdecimal() for cell in cells]) for cells in written)
    if series and (far.all() or (whole == 1 and whole_below < 1 - _NEARLY_ALL)):
        return True
    if far.all() or (series and len(names) >= _LONG_SERIES):
        _ask(first)
    return False


def _number(cell: str) -> float:
    found = parse_quantity(cell, ".") or parse_quantity(cell, ",")
    return np.nan if found is None else found.number


def _ask(row: Row) -> NoReturn:
    raise InputError(f"line {row.line} could be a header or data; pass --header or --no-header")
