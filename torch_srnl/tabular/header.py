"""Finding the header among a file's first rows, or finding that there is none."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow.compute as pc

from torch_srnl.tabular import InputError
from torch_srnl.tabular.labels import MISSING_NUMBER, canonical
from torch_srnl.tabular.names import name_key
from torch_srnl.tabular.numbers import looks_numeric
from torch_srnl.tabular.profile import (
    FEWEST_ROWS_TO_JUDGE,
    NEARLY_ALL,
    Profile,
    has_values,
    number_in,
)
from torch_srnl.tabular.rows import Row, Rows, as_numpy

LONGEST_TITLE = 200
"""The header is sought among this many rows, beyond the comments at the top."""

SAMPLE_ROWS = 200
"""This many rows show what the columns hold."""

_COMMENT = r"^#(\s|#|$)"
_OTHER_COMMENT_MARKS = ("%", "//", ";", "!")
_YEARS = range(1800, 2101)
_LONG_SERIES = 4
"""So many numbers in even steps are unlikely to be a row of data."""

_FAR = 3
"""A cell this many of its column's ranges beyond them is unlike the rest."""


class Top(NamedTuple):
    """The number of title rows, and the header that follows them."""

    titles: int
    header: Row | None


def comment_flags(rows: Rows) -> np.ndarray:
    """Flags for the rows that begin with a # that is not part of a word."""
    return as_numpy(pc.match_substring_regex(rows.column(0), _COMMENT))


def table_width(rows: Rows) -> int:
    """The width of most rows, or of the header if only some rows have their last cells."""
    comments = comment_flags(rows)
    rows = rows if comments.all() else rows.select(~comments)
    width = Counter(rows.widths[:SAMPLE_ROWS][::-1].tolist()).most_common(1)[0][0]
    first = rows.listed(slice(LONGEST_TITLE))
    header = next((k for k, row in enumerate(first) if has_values(row)), 1) - 1
    widest = int(rows.extents[max(header, 0)])
    reached = header >= 0 and (rows.widths[header + 1 :] == widest).any()
    usual = [has_values(row) for row in first[header + 1 :] if len(row.cells) == width]
    has_own_header = usual[:2] == [False, True]  # so the wider rows are a block of metadata
    return widest if widest > width and reached and not has_own_header else width


def header_at(rows: list[Row], line: int, width: int, spaced: bool) -> Row:
    """The header that the user has pointed to, which is the first of these rows."""
    if rows[0].line != line:
        raise InputError(
            f"--header-line {line} is a blank line; the next row is on line {rows[0].line}"
        )
    header = _as_names(rows[0], rows[1:], width, spaced, ())
    return header or (len(rows) > 1 and _completed(rows[0], rows[1:], width)) or rows[0]


def find_top(
    rows: list[Row], width: int, named: bool | None, expected: Collection[str], spaced: bool
) -> Top:
    """Where the table starts.

    Args:
        named: whether there is a header, if the user has said so.
        expected: names that prove a row to be the header.
        spaced: whether spaces separate the cells, so that the words of a comment look like cells.
    """
    plain = [k for k, row in enumerate(rows) if not _is_comment(row)]
    top = next((k for k in plain[:LONGEST_TITLE] if _is_full(rows[k], width)), 0)
    first, below = rows[top], rows[top + 1 :]
    if named is not False:
        if found := _by_names(rows, top, width, expected, spaced):
            return found
        if found := _in_comment(rows, top, width, expected, spaced):
            return found
    if named is not False and top and not _looks_named(first, below, expected):
        if top - 1 in plain and (above := _completed(rows[top - 1], rows[top:], width)):
            return Top(top - 1, above)
        for row in rows[:top]:
            _refuse_if_names(row, width, expected)
    if named is None:
        named = _is_header(first, below, expected)
    if named:
        return Top(top, _as_names(first, below, width, spaced, expected) or first)
    # What lies above may be data with gaps, or a ragged row.
    starts = (k for k in plain if k < top and any(map(looks_numeric, rows[k].cells)))
    return Top(next(starts, top), None)


def _by_names(
    rows: list[Row], top: int, width: int, expected: Collection[str], spaced: bool
) -> Top | None:
    """The row with most of the expected names. Among equals, it is the fullest that is no comment.

    The search ends where data follows such a row, as a later one only heads another section.
    """
    wanted = {name_key(name) for name in expected if not looks_numeric(name)}
    ranked, found_most = [], False
    for k, row in enumerate(rows if wanted else ()):
        comment = _is_comment(row)
        if found_most and not comment and _is_full(row, width) and has_values(row):
            break
        header = _as_names(row, rows[max(k + 1, top) :], width, spaced, expected)
        if header is None or not _is_full(header, width) or (k > top and has_values(header)):
            continue
        places = [j for j, cell in enumerate(header.cells) if name_key(cell) in wanted]
        if not places or (k > top and _is_label(header.cells[places[0]], places[0], rows)):
            continue
        count = len({name_key(header.cells[j]) for j in places})
        has_most = 2 * count >= len(wanted)
        if has_most or k == top:
            rank = count, not comment, len(set(header.cells) - {""}), k if comment else -k
            ranked.append((rank, Top(k, header)))
            found_most |= has_most
    return max(ranked)[1] if ranked else None


def _is_label(cell: str, place: int, rows: list[Row]) -> bool:
    """Whether it recurs in its column, in more different rows than a header and its title make."""
    return len({tuple(row.cells) for row in rows if row.cells[place : place + 1] == [cell]}) > 2


def _in_comment(
    rows: list[Row], top: int, width: int, expected: Collection[str], spaced: bool
) -> Top | None:
    """The last comment that has a word for each column, if no header follows it."""
    if not all(map(looks_numeric, expected)):
        return None  # the names would have shown
    first, below = rows[top], rows[top + 1 :]
    if "name" in _votes(first, below) or _looks_named(first, below, expected):
        return None
    for k in reversed(range(top)):
        header = _is_comment(rows[k]) and _as_names(rows[k], rows[top:], width, spaced, expected)
        if header and _is_full(header, width) and not has_values(header):
            return Top(k, header)
    return None


def _is_comment(row: Row) -> bool:
    return bool(re.match(_COMMENT, row.cells[0]))


def _as_names(
    row: Row, below: list[Row], width: int, spaced: bool, expected: Collection[str]
) -> Row | None:
    """The row as a header of this width, without the # that makes it a comment.

    A # stays where it stands for "number", as in "# of rooms" or above the rows' numbers.
    """
    first, *others = row.cells
    whole = row if len(row.cells) == width else None
    if first in _OTHER_COMMENT_MARKS and len(others) == width:
        return Row(row.line, others)
    if not first.startswith("#") or (whole and first in expected):
        return whole
    bare = first.lstrip("# ")
    counts = bare.startswith("of ") or bare in others or any(c.startswith("#") for c in others)
    if whole and bare and counts:
        return whole
    cells = [bare, *others] if bare else others
    cells = cells[0].split() if len(cells) == 1 < width else cells
    if len(cells) == width + 1 and cells[0].endswith(":"):  # as in "# columns: x y"
        cells = cells[1:]
    if len(cells) == width:
        return Row(row.line, cells)
    firsts = [each.cells[0] for each in below]
    numbered = all(map(str.isdecimal, firsts)) and len(set(firsts)) == len(firsts)
    return whole if numbered or not spaced else None


def _looks_named(first: Row, below: list[Row], expected: Collection[str]) -> bool:
    """`_is_header`, with doubt counting as no."""
    try:
        return _is_header(first, below, expected)
    except InputError:
        return False


def _is_full(row: Row, width: int) -> bool:
    return len(row.cells) == width and sum(map(bool, row.cells)) > min(width / 2, 2, width - 1)


def _completed(row: Row, below: list[Row], width: int) -> Row | None:
    """The row as a header, if it has no numbers and is one cell short.

    It lacks a last separator or, as R writes it, a first name. If neither fits, it stays short.
    """
    if not len(row.cells) == width - 1 > 1 or any(map(looks_numeric, row.cells)):
        return None
    if not any(each.cells[-1] for each in below):
        return Row(row.line, [*row.cells, ""])
    firsts = {each.cells[0] for each in below}
    if len(firsts) == len(below) and not any("." in cell for cell in firsts):
        return Row(row.line, ["", *row.cells])
    return row


def _refuse_if_names(title: Row, width: int, expected: Collection[str]) -> None:
    """Refuse a title that has the columns' names, but not as many as the rows have cells.

    Otherwise the columns below it would silently be matched by position.
    """
    cells = [part for cell in title.cells for part in re.split(r"[,;|\t]", cell) if part.strip()]
    words = cells if len(cells) > 1 else "".join(cells).split()
    known = {canonical(word.strip("\"' ")) for word in words} & set(map(canonical, expected))
    if len(known) >= (1 if len(cells) > 1 else max(len(expected) - 1, 2)):
        raise InputError(
            f"line {title.line} names {len(words)} columns, but most rows have {width} cells; "
            "give every row a cell for each name, with one separator throughout, or point "
            "to the header with --header-line"
        )


def _has_names(row: Row, expected: Collection[str]) -> bool:
    """Whether the row has an expected name.

    A number counts as a name only if it cannot be an index, and at most one name is lacking.
    """
    found = set(map(canonical, row.cells)) & set(map(canonical, expected))
    if not all(map(looks_numeric, found)):
        return True
    no_indices = all(name.isdecimal() and int(name) >= len(row.cells) for name in found)
    return no_indices and len(found) >= max(len(expected) - 1, 1)


def _is_header(first: Row, below: list[Row], expected: Collection[str]) -> bool:
    cells, body = first.cells, _alike(first, below)
    counting = [cell for cell in cells if cell]
    if _has_names(first, expected):
        return True
    if len(counting) > 2 and counting == [str(k) for k in range(len(counting))]:
        return True
    votes = _votes(first, below)
    if votes["name"]:
        return votes["name"] >= votes["number"] or not votes["seen"]
    if votes["number"] and not votes["seen"] and _names_by_number(first, body):
        return True
    if votes["unseen"] and not votes["seen"] and votes["number"]:
        if any(looks_numeric(cell) and not cell.isdecimal() for cell in cells):
            return False  # a fraction is no name; the rare label is one that comes once
        _refuse_ambiguous_header(first)
    undecided = set(votes) == {None} and not any(map(looks_numeric, cells))
    return votes["unseen"] > votes["seen"] or undecided


def _alike(first: Row, below: list[Row]) -> list[list[str]]:
    """The cells of some other rows of the same width."""
    rows = (row.cells for row in below[:SAMPLE_ROWS])
    return [cells for cells in rows if len(cells) == len(first.cells) and cells != first.cells]


def _votes(first: Row, below: list[Row]) -> Counter[str | None]:
    body = _alike(first, below)
    return Counter(
        _vote(cell, Profile(row[k] for row in body)) for k, cell in enumerate(first.cells)
    )


def _vote(cell: str, column: Profile) -> str | None:
    """Above measurements a cell is a "number" or a "name"; above labels, "seen" or "unseen"."""
    if cell.casefold() in MISSING_NUMBER:
        return None
    if column.holds_values:
        return "name" if column.is_word_among_values(cell) else "number"
    if column.recurs:
        return "seen" if column.admits(cell) else "unseen"
    return None


def _names_by_number(first: Row, body: list[list[str]]) -> bool:
    """Whether the row's numbers are years, doses or the like, unlike the columns below them."""
    places = [k for k, cell in enumerate(first.cells) if looks_numeric(cell)]
    if len(places) < 2 or len(body) < FEWEST_ROWS_TO_JUDGE:
        return False
    table = np.array([[number_in(row[k]) for k in places] for row in (first.cells, *body)])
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
    if series and (far.all() or (whole == 1 and whole_below < 1 - NEARLY_ALL)):
        return True
    if far.all() or (series and len(names) >= _LONG_SERIES):
        _refuse_ambiguous_header(first)
    return False


def _refuse_ambiguous_header(row: Row) -> NoReturn:
    raise InputError(
        f"line {row.line} could be a header or data; pass --header or --no-header, or point "
        "to the header with --header-line"
    )
