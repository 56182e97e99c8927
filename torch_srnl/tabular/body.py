"""The rows below the header: which of them are data, and which lack only their last cells.

Titles, comments, footnotes, repeated headers and up to five rows of units or survey questions are
skipped, with a note. A row that only may be one of those, such as ``1,2,3`` or ``LOD`` below the
header, is kept, with a note that names its line.

A row that is too long is an error. So is a short row whose cells seem to have moved left, and a
file's only short row if its last cell would also fit the last column. Other short rows are taken to
end in empty cells. They are reported, as a cell lost in the middle can look the same.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from torch_srnl.tabular import InputError, counted, skipping, some_lines
from torch_srnl.tabular.header import SAMPLE_ROWS, comment_flags
from torch_srnl.tabular.labels import DASHES, MISSING_NUMBER, canonical
from torch_srnl.tabular.numbers import is_censored, looks_numeric
from torch_srnl.tabular.profile import Profile, has_values, profiles
from torch_srnl.tabular.rows import Row, Rows, as_numpy

_MOST_HEADINGS = 5
"""The most rows of units or of questions below a header, or of titles above a repeated one."""

_MOST_LONE_TITLES = 1000
"""If more rows than this have only their first cell, they are data with gaps."""

_MOST_FOOTNOTES = 200
"""This many last rows may be footnotes."""

_FOOTNOTE = re.compile(
    r"[*#©†]|(sources?|notes?|quelle|fuente|copyright|exported|generated)\b", re.I
)
_SURVEY_HEADING = re.compile(r'\{"ImportId":.*|Open-Ended Response')
"""A cell of the last heading in an export from Qualtrics or SurveyMonkey."""

_COLUMN_NUMBER = re.compile(r"\((\d{1,4})\)|\[(\d{1,4})\]|(\d{1,4})")
_LIMIT = re.compile(r"l?lo[dq]|uloq|m?dl|rl|[lu]sl|.*\blimits?\b.*|units?", re.I)
"""The label of a row that describes the columns in numbers, such as their limits of detection."""

_SEVERAL_CELLS = re.compile(r"[;|\t].*\d|\d[;|\t]|\d,[^ ]")
"""Such a cell is no title, but a row with another separator."""


def only_data(
    body: Rows, header: Row | None, width: int, spaced: bool, notes: list[str], version: int
) -> tuple[Rows, list[Row]]:
    """The rows without headings, titles, comments and footnotes, and then those headings."""
    repeated = body.equal(header.cells) if header else np.zeros(len(body), bool)
    titles = _titles_above(body, repeated, width)
    openers = body.lines[1:][repeated[:-1]]
    body = _skip(body, titles, "section title", notes)
    body = _skip(body, repeated[~titles], "repeated header", notes)
    headings = _headings(body, width, openers, version) if header else []
    flags = np.zeros(len(body), bool)
    for row in headings:
        flags |= body.equal(row.cells)
    body = _skip(body, flags, "further header row", notes)
    body = _skip(body, _remarks(body, width, spaced), "remark", notes)
    return _skip(body, _lone_titles(body, width), "section title", notes), headings


def doubts_about_first_rows(body: Rows, width: int, below_headings: bool) -> Iterator[str]:
    """Notes on the first rows of data, if they may rather describe the columns."""
    rows = body.listed(slice(_MOST_HEADINGS + SAMPLE_ROWS))
    columns = profiles(rows[_MOST_HEADINGS:], width)
    for row in rows[:_MOST_HEADINGS]:
        pairs = [pair for pair in zip(row.cells, columns, strict=False) if pair[1].holds_values]
        strange = sum(not column.admits(cell) for cell, column in pairs)
        whole = all(cell.isdecimal() for _, column in pairs for cell in column.cells)
        if numbers_the_columns(row) and (strange or not whole):
            guess = "number the columns"
        elif (_LIMIT.fullmatch(row.cells[0]) and not columns[0].recurs) or (
            below_headings and 2 * strange > len(pairs) > 1
        ):
            guess = "describe the columns"
        else:
            return
        yield f"line {row.line} is read as data, but may {guess}; if so, {skipping(row.line)}"


def numbers_the_columns(row: Row) -> bool:
    """Whether it is like 1,2,3 or (1),(2),(3), perhaps after a label or a gap."""
    found = [_COLUMN_NUMBER.fullmatch(cell) for cell in row.cells]
    found = found if found[0] else found[1:]
    numbers = [int(each[0].strip("()[]")) if each else None for each in found]
    firsts = range(len(row.cells) - len(found) + 2)
    return len(found) > 1 and any(numbers == [*range(k, k + len(found))] for k in firsts)


def require_width(rows: Rows, width: int, rule: str, advice: str = "") -> None:
    """Refuse the first row that has another number of cells."""
    for k in np.flatnonzero(rows.widths != width)[:1]:
        raise ragged(int(rows.lines[k]), int(rows.widths[k]), width, rule, advice)


def ragged(line: int, cells: int, width: int, rule: str, advice: str = "") -> InputError:
    return InputError(
        f"line {line} is ragged: it has {counted(cells, 'cell')}, but {rule} {width}; correct it, "
        f"or {skipping(line)}{advice}"
    )


def padded(body: Rows, width: int, notes: list[str]) -> Rows:
    """Complete the rows whose writer left out their last, empty cells.

    A row may lack two cells only if others lack one, and so on. A row whose cells seem to have
    moved to the left has lost a cell elsewhere, and stays ragged. So does the only short row of a
    file, if its last cell would also fit the last column.
    """
    lengths = set(np.unique(body.widths).tolist())
    shortest = next(n for n in range(width, 0, -1) if n - 1 not in lengths)
    short = (shortest <= body.widths) & (body.widths < width)
    if not short.any():
        return body
    columns, alone = _profiles(body, width), short.sum() == 1
    for k in np.flatnonzero(short)[:SAMPLE_ROWS]:
        row = body.row(k)
        doubtful = alone and columns[-1].cells and columns[-1].admits(row.cells[-1])
        short[k] = not (doubtful or _has_moved(row, columns))
    if short.any():
        notes.append(
            f"{counted(short.sum(), 'short row')} taken to end in empty cells "
            f"({some_lines(body.lines[short])})"
        )
    return body.widened(short, width)


def _profiles(body: Rows, width: int) -> list[Profile]:
    return profiles(body.select(body.widths == width).listed(slice(SAMPLE_ROWS)), width)


def _has_moved(row: Row, columns: list[Profile]) -> bool:
    return bool(len(row.cells) == 1 and _SEVERAL_CELLS.search(row.cells[0])) or any(
        own.is_word_among_values(cell) or (following.admits(cell) and not own.admits(cell))
        for cell, own, following in zip(row.cells, columns, columns[1:], strict=False)
    )


def _skip(body: Rows, flags: np.ndarray, noun: str, notes: list[str]) -> Rows:
    if flags.any():
        notes.append(f"{counted(flags.sum(), noun)} skipped ({some_lines(body.lines[flags])})")
    return body.select(~flags)


def _titles_above(body: Rows, repeated: np.ndarray, width: int) -> np.ndarray:
    """Flags for the titles that lead up to each repeated header."""
    titles = np.zeros(len(body), bool)
    if width == 1 or not repeated.any():
        return titles
    sample = body.select(~repeated & (body.extents > 1)).listed(slice(SAMPLE_ROWS))
    columns = profiles(sample, width)
    for header in np.flatnonzero(repeated).tolist():
        for k in reversed(range(max(header - _MOST_HEADINGS, 0), header)):
            row = body.row(k)
            alone = sum(map(bool, row.cells)) == 1
            misplaced = any(map(Profile.is_word_among_values, columns, row.cells))
            set_apart = k > 0 and row.line > body.lines[k - 1] + 1
            uneven = len(row.cells) != width and not _is_short_data(row, sample, width)
            unlike_data = alone or misplaced or uneven
            if repeated[k] or not (unlike_data and (set_apart or not has_values(row))):
                break
            titles[k] = True
    return titles


def _lone_titles(body: Rows, width: int) -> np.ndarray:
    """Flags for words that are alone in a row, where the first column holds values or none."""
    titles = (body.extents == 1) & (width > 1)
    if titles.sum() > _MOST_LONE_TITLES:
        return np.zeros_like(titles)
    if titles.any():
        first = _profiles(body.select(~titles), width)[0]
        for k in np.flatnonzero(titles).tolist():
            row = body.row(k)
            cell = row.cells[0]
            misplaced = first.is_word_among_values(cell) or (
                len(row.cells) < width - 1 and not has_values(row)
            )
            titles[k] = misplaced and not _SEVERAL_CELLS.search(cell)
    return titles


def _headings(body: Rows, width: int, openers: np.ndarray, version: int) -> list[Row]:
    """The units, the questions or the columns' numbers below the header.

    Args:
        openers: the lines that follow repeated headers, and so may be headings as well.
    """
    rows = body.listed(slice(_MOST_HEADINGS + SAMPLE_ROWS))
    top = rows[:_MOST_HEADINGS]
    marked = [k for k, row in enumerate(top) if any(map(_SURVEY_HEADING.fullmatch, row.cells))]
    count = max(marked, default=-1) + 1
    numbering = [row for row in top if version > 2 and _is_surely_numbering(row, rows)]
    wordy = itertools.takewhile(lambda row: row in numbering or not has_values(row), top[count:])
    leading = [*top[:count], *wordy]
    doubtful = [row.cells for row in leading]
    doubtful += [row.cells for row in rows if row.line in openers and not has_values(row)]
    columns = profiles([row for row in rows if row.cells not in doubtful], width)
    for row in leading[count:]:
        if not (row in numbering or (len(rows) > 2 and _is_heading(row, columns))):
            break
        count += 1
    return leading[:count]


def _is_surely_numbering(row: Row, rows: list[Row]) -> bool:
    """Whether it numbers the columns in brackets, which in no other row stand for a minus."""
    if not (numbers_the_columns(row) and all(cell[0] in "([" for cell in row.cells[1:])):
        return False
    others = [other.cells[1:] for other in rows if other.cells != row.cells and has_values(other)]
    return bool(others) and not any(
        cell.startswith("(") and _COLUMN_NUMBER.fullmatch(cell) for each in others for cell in each
    )


def _is_heading(row: Row, columns: list[Profile]) -> bool:
    """Whether it has words above numbers, and is not otherwise like the rows below.

    With one column of numbers, a word could be a typing error, so the labels must be new as well.
    """
    pairs = [(cell, column) for cell, column in zip(row.cells, columns, strict=False) if cell]
    if len(pairs) > 1 and all(cell in DASHES and column.holds_values for cell, column in pairs):
        return True  # units, where there are none
    pairs = [(cell, column) for cell, column in pairs if cell.casefold() not in MISSING_NUMBER]
    words = [_is_new_word(cell, column) for cell, column in pairs if column.holds_values]
    known = [column.admits(cell) for cell, column in pairs if column.recurs]
    if not (words and all(words)) or (known and all(known)):
        return False
    return sum(column.holds_values for column in columns) > 1 or (bool(known) and not any(known))


def _is_new_word(cell: str, column: Profile) -> bool:
    """Whether the cell is a word among values, other than <0.5 or a code that other rows have."""
    is_data = is_censored(cell) or canonical(cell) in column.labels
    return column.is_word_among_values(cell) and not is_data


def _remarks(body: Rows, width: int, spaced: bool) -> np.ndarray:
    """Flags for comments between the rows, and for footnotes below them."""
    firsts = body.column(0)
    remarks = (body.widths != width) & as_numpy(pc.starts_with(firsts, "#"))
    comments = np.flatnonzero(comment_flags(body) & ~remarks).tolist()
    sample = body.listed(slice(SAMPLE_ROWS))
    if 2 * len(comments) < len(body):  # or else the first column's labels begin so
        plain = [row for row in sample if not row.cells[0].startswith("#")]
        remarks[comments] = [_is_remark(body.row(k), plain, spaced) for k in comments]
    numbers_first = all(looks_numeric(row.cells[0]) for row in sample[:2])
    for k in reversed(range(max(len(body) - _MOST_FOOTNOTES, 1), len(body))):
        row = body.row(k)
        if not _is_footnote(row, width, numbers_first) or _is_short_data(row, sample, width):
            break
        remarks[k] = True
    return remarks


def _is_remark(row: Row, sample: list[Row], spaced: bool) -> bool:
    """Whether the # that begins a full row marks a comment, and is no label."""
    is_like_data = has_values(row) or _has_known_label(row, sample)
    return (spaced and row.cells[0] == "#") or not is_like_data


def _is_short_data(row: Row, sample: list[Row], width: int) -> bool:
    """Whether it is a row of data that lacks its last cells."""
    if len(row.cells) >= width or _FOOTNOTE.match(row.cells[0]):
        return False
    return _has_known_label(row, sample)


def _has_known_label(row: Row, sample: list[Row]) -> bool:
    """Whether it has a label that other rows have in the same place."""
    others = [other.cells for other in sample if other.line != row.line]
    return any(
        cell and sum(cells[k : k + 1] == [cell] for cells in others) > 1
        for k, cell in enumerate(row.cells)
    )


def _is_footnote(row: Row, width: int, numbers_first: bool) -> bool:
    """Whether the row is a footnote. Data may have gaps too, so it must be unlike any data."""
    filled, uneven = [cell for cell in row.cells if cell], len(row.cells) != width
    if looks_numeric(filled[0]) or filled[0].casefold() in MISSING_NUMBER:
        return False
    if _FOOTNOTE.match(filled[0]) and (uneven or len(filled) < width):
        return uneven or not any(map(looks_numeric, filled))
    if uneven:
        return not any(map(looks_numeric, filled))
    return filled == row.cells[:1] and width > 1 and (numbers_first or filled[0].count(" ") > 2)
