"""Excel workbooks, read by openpyxl.

The sheet is the one that ``--sheet`` names, or else the only visible one with the target. A hidden
sheet serves if it alone has the target.

Merged cells hold the value that they show, but a column that is merged only to be wider stays one
column. A name merged above ``a`` and ``b`` gives ``Before a`` and ``Before b``, unless the lower
row serves as the header alone. Formulas are read from their stored values, and a column that lacks
them is reported.
"""

from __future__ import annotations

import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple
from xml.etree.ElementTree import iterparse

from torch_srnl.tabular import InputError, counted
from torch_srnl.tabular.header import LONGEST_TITLE, SAMPLE_ROWS
from torch_srnl.tabular.names import name_key
from torch_srnl.tabular.numbers import looks_numeric
from torch_srnl.tabular.options import Reading
from torch_srnl.tabular.profile import Profile, has_values
from torch_srnl.tabular.rows import (
    Row,
    Rows,
    nothing_left,
    require_few_bytes,
    require_few_columns,
)

RECALCULATE = (
    "formulas with no stored value; open the workbook in Excel or LibreOffice, recalculate it "
    "and save it"
)

_DAY_ZERO = datetime(1899, 12, 31)
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")


class MergedHeading(NamedTuple):
    """A cell that is merged across several columns, and so may name them together."""

    line: int
    places: slice
    name: str


def read_workbook(
    data: bytes, notes: list[str], reading: Reading, expected: Collection[str], version: int
) -> tuple[Rows, dict[int, list[int]], list[MergedHeading]]:
    """A sheet's rows, each column's lines whose formulas have no stored value, and its groups."""
    from openpyxl.reader.excel import ExcelReader

    try:
        reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
        require_few_bytes(sum(each.file_size for each in reader.archive.infolist()), "the workbook")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            reader.read()
        for worksheet in reader.wb.worksheets:
            worksheet.reset_dimensions()
        sheet = _choose(reader.wb.worksheets, reading, expected)
        hidden = "hidden " * (sheet.sheet_state != "visible")
        notes.append(f"xlsx, {hidden}sheet {sheet.title!r}")
        values = _with_durations(_stored(sheet)) if version > 2 else _stored(sheet)
        rows = [_cells(row, line) for line, row in enumerate(values, 1)]
        # openpyxl's quick reader tells neither of merged cells nor of formulas.
        paths = {each.name: link.target for each, link in reader.parser.find_sheets()}
        xml = reader.archive.read(paths[sheet.title])
        stale = b'fullCalcOnLoad="1"' in reader.archive.read(reader.parser.workbook_part_name)
        formulas = _uncalculated(xml, stale)
        groups = list(_groups(rows, xml)) if version > 2 else []
        if version > 2 and (count := _fill_merged(rows, xml)):
            notes.append(f"{counted(count, 'merged cell')} filled in")
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(
            f"this is a zip file, but not a readable .xlsx workbook: {error}"
        ) from error
    skipped = reading.skipped
    kept = [(k, row) for k, row in enumerate(rows, 1) if row and not any(k in s for s in skipped)]
    if not kept:
        raise nothing_left()
    width = max(len(row) for _, row in kept)
    return Rows.of((k, row + [""] * (width - len(row))) for k, row in kept), formulas, groups


def _choose(sheets: list[Any], reading: Reading, expected: Collection[str]) -> Any:
    """The sheet that was asked for, or the only visible one with data or with the expected columns.

    A hidden sheet serves only if it alone has those columns.
    """
    filled = [each for each in sheets if any(any(_cells(row, 0)) for row in each.values)]
    if not filled:
        raise InputError("the file is empty")
    visible = [each for each in filled if each.sheet_state == "visible"] or filled
    if reading.sheet is not None:
        fitting = [each for each in filled if each.title == reading.sheet]
    elif len(filled) > 1 and expected:
        wanted, depth = set(map(name_key, expected)), reading.header_line or LONGEST_TITLE
        having = [each for each in filled if wanted <= _names(each, depth)]
        hidden = [] if all(map(looks_numeric, wanted)) else having  # an index is in any sheet
        fitting = [each for each in having if each in visible] or hidden or visible
    else:
        fitting = visible
    if len(fitting) != 1:
        titles = [each.title for each in visible]
        raise InputError(f"the workbook has data on the sheets {titles}; choose one with --sheet")
    return fitting[0]


def _names(worksheet: Any, depth: int) -> set[str]:
    top = itertools.islice(worksheet.values, depth)
    return {name_key(cell) for values in top for cell in _cells(values, 0)}


def _stored(worksheet: Any) -> list[Sequence[Any]]:
    """Its rows of values. Formatted empty cells can reach far beyond the table, so they go."""
    return [values[: len(_cells(values, line))] for line, values in enumerate(worksheet.values, 1)]


def _with_durations(rows: list[Sequence[Any]]) -> Iterator[list[Any]]:
    """The rows, with each duration written so that it cannot be taken for a time or a date.

    In a column with the format h:mm, openpyxl gives 25 hours as one o'clock on 1 January 1900.
    """
    timed = {k for row in rows for k, value in enumerate(row) if isinstance(value, time)}

    def written(value: Any, column: int) -> Any:
        if column in timed and isinstance(value, datetime) and value.year == 1900:
            value = value - _DAY_ZERO
        return f"0 days {value}" if isinstance(value, timedelta) and not value.days else value

    return ([written(value, k) for k, value in enumerate(row)] for row in rows)


def _cells(values: Sequence[Any], line: int) -> list[str]:
    cells = ["" if value is None else str(value) for value in values]
    while cells and not cells[-1].strip():
        cells.pop()
    require_few_columns(len(cells), f"line {line}" if line else "a row")
    return cells


def _groups(rows: list[list[str]], xml: bytes) -> Iterator[MergedHeading]:
    from openpyxl.utils import range_boundaries

    for reference in _MERGED.findall(xml):
        left, top, right, bottom = range_boundaries(reference.decode())
        if top == bottom <= len(rows) and (name := "".join(rows[top - 1][left - 1 : left]).strip()):
            yield MergedHeading(top, slice(left - 1, right), name)


def _fill_merged(rows: list[list[str]], xml: bytes) -> int:
    """Give each cell of a merged range the value that it shows, and count those cells.

    A value spreads sideways only in a row of data, and only to columns that have such values of
    their own. So a title stays one cell, and a column that is merged to be wider stays one column.
    """
    from openpyxl.utils import range_boundaries

    count, references = 0, _MERGED.findall(xml)
    stored = itertools.zip_longest(*rows) if references else ()
    columns = [Profile(itertools.islice(filter(None, cells), SAMPLE_ROWS)) for cells in stored]
    for reference in references:
        left, top, right, bottom = range_boundaries(reference.decode())
        if top > len(rows) or left > len(rows[top - 1]) or not rows[top - 1][left - 1]:
            continue
        value, cells = rows[top - 1][left - 1], rows[top - 1]
        places = [left - 1]
        if has_values(Row(top, cells[: left - 1] + cells[right:])):
            places += [
                k
                for k, column in enumerate(columns[left:right], left)
                if len(column.cells) > 1 and not column.is_word_among_values(value)
            ]
        covered = [row for row in rows[top - 1 : bottom] if row]
        for row, k in itertools.product(covered, places):
            row += [""] * (k + 1 - len(row))
            row[k] = value
        count += len(covered) * len(places) - 1
    return count


def _uncalculated(xml: bytes, stale: bool) -> dict[int, list[int]]:
    """The lines in each column whose formulas no spreadsheet program has worked out.

    openpyxl stores no value for a formula, and XlsxWriter stores zero for every one.

    Args:
        stale: whether the workbook asks to be recalculated when it is opened.
    """
    from openpyxl.utils.cell import coordinate_to_tuple

    empty: dict[int, list[int]] = defaultdict(list)
    zero: dict[int, list[int]] = defaultdict(list)
    calculated = not stale
    for _, element in iterparse(io.BytesIO(xml)) if _FORMULA.search(xml) else ():
        if element.tag.endswith("}row"):
            for cell in element.iterfind("{*}c[@r][{*}f]"):
                line, column = coordinate_to_tuple(cell.attrib["r"])
                value = cell.findtext("{*}v")
                if value is None or not (value or cell.get("t") == "str"):
                    empty[column - 1].append(line)
                elif value == "0":
                    zero[column - 1].append(line)
                else:
                    calculated = True
            element.clear()
    return dict(empty if calculated else zero | empty)
