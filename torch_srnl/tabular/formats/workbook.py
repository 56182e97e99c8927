"""Excel workbooks, read by openpyxl."""

from __future__ import annotations

import io
import itertools
import warnings
import zipfile
import zlib
from collections.abc import Collection
from typing import Any

from torch_srnl.tabular import InputError
from torch_srnl.tabular.header import LONGEST_TITLE
from torch_srnl.tabular.labels import canonical
from torch_srnl.tabular.rows import Rows, require_few_bytes, require_few_columns


def read_workbook(
    data: bytes, notes: list[str], sheet: str | None, expected: Collection[str]
) -> Rows:
    """The sheet that was asked for, or the only one with data or with the expected columns."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_few_bytes(sum(each.file_size for each in archive.infolist()), "the workbook")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for worksheet in book.worksheets:
            worksheet.reset_dimensions()
        name = _choose({each.title: each for each in book.worksheets}, sheet, expected)
        notes.append(f"xlsx, sheet {name!r}")
        rows = [_cells(values, line) for line, values in enumerate(book[name].values, 1)]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(
            f"this is a zip file, but not a readable .xlsx workbook: {error}"
        ) from error
    width = max(map(len, rows))
    return Rows.of((k, row + [""] * (width - len(row))) for k, row in enumerate(rows, 1) if row)


def _choose(sheets: dict[str, Any], asked: str | None, expected: Collection[str]) -> str:
    filled = [name for name, each in sheets.items() if any(any(_cells(r, 0)) for r in each.values)]
    if not filled:
        raise InputError("the file is empty")
    fitting = [name for name in filled if asked in (None, name)]
    if len(fitting) > 1 and expected:
        fitting = [name for name in fitting if {*map(canonical, expected)} <= _names(sheets[name])]
    if len(fitting) != 1:
        raise InputError(f"the workbook has data on the sheets {filled}; choose one with --sheet")
    return fitting[0]


def _names(worksheet: Any) -> set[str]:
    top = itertools.islice(worksheet.values, LONGEST_TITLE)
    return {canonical(cell) for values in top for cell in _cells(values, 0)}


def _cells(values: tuple[Any, ...], line: int) -> list[str]:
    cells = ["" if value is None else str(value) for value in values]
    while cells and not cells[-1].strip():
        cells.pop()
    require_few_columns(len(cells), f"line {line}" if line else "a row")
    return cells
