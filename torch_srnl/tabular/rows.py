"""A file's rows of text, whatever its compression, encoding and separator."""

from __future__ import annotations

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torch_srnl.tabular import InputError
from torch_srnl.tabular.numbers import looks_numeric

MAX_COLUMNS, MAX_BYTES = 1000, 1 << 30
_BYTES_SNIFFED, _CHARACTERS_SNIFFED = 2000, 1 << 20
SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY = "[\udc80-\udcff]"
_SAMPLE_ROWS = 200
_PADDING = " \t\r\n\f\v\u00a0\u2007\u202f\u3000\u200b\ufeff\x1a"


class Row(NamedTuple):
    """A row that is not blank: its line in the file, and its cells without padding."""

    line: int
    cells: list[str]


def read_rows(
    path: Path, notes: list[str], encoding: str | None, separator: str | None, sheet: str | None
) -> list[Row]:
    """The file's rows. How it was read is added to ``notes``."""
    data = _read_bytes(path, notes)
    if data.startswith(b"PK\x03\x04"):
        rows = _workbook_rows(data, notes, sheet)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls or a protected workbook; save it as .xlsx or CSV")
    else:
        rows = _text_rows(_decode(data, notes, encoding), notes, separator)
    kept = []
    for row in rows:
        if len(row.cells) > MAX_COLUMNS and any(row.cells[MAX_COLUMNS:]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} columns; the limit is {MAX_COLUMNS}"
            )
        kept.append(row)
    if not kept:
        raise InputError("the file is empty")
    return kept


def _read_bytes(path: Path, notes: list[str]) -> bytes:
    try:
        with path.open("rb") as file:
            compressed = file.peek(2)[:2] == b"\x1f\x8b"
            data = (gzip.GzipFile(fileobj=file) if compressed else file).read(MAX_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} holds more than {MAX_BYTES >> 30} GiB, which is the limit")
    notes += ["gzip"] * compressed
    return data


def _decode(data: bytes, notes: list[str], encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None
    )
    even, odd = (data[start:_BYTES_SNIFFED:2].count(0) for start in (0, 1))
    if encoding is None and max(even, odd) > min(len(data), _BYTES_SNIFFED) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
        notes.append(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"there is no encoding called {encoding!r}") from error
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"byte {error.start} is not valid {encoding}; pass the right --encoding"
            ) from error
        text = data.decode("utf-8", errors="surrogateescape")
        good, bad = len(re.findall("[^\0-\x7f\udc80-\udcff]", text)), len(re.findall(_STRAY, text))
        if good > bad:  # files joined from several sources
            text = re.sub(
                _STRAY, lambda byte: _legacy(byte[0].encode(errors="surrogateescape")), text
            )
            notes.append(f"utf-8, with {bad} stray bytes taken as Windows-1252")
        else:
            text = _legacy(data)
            notes.append(
                "not UTF-8, so taken as Windows-1252 (if names look wrong, pass --encoding)"
            )
    if "\0" in text.rstrip("\0"):
        raise InputError("this is not a text table or an .xlsx workbook: it holds binary data")
    return text.rstrip("\0").lstrip("\ufeff")


def _legacy(data: bytes) -> str:
    return data.decode("cp1252", errors="backslashreplace")


def _text_rows(text: str, notes: list[str], separator: str | None) -> Iterator[Row]:
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):  # Excel's own marker
        text, mark = text[declared.end() :], declared[1]
    if separator or not declared:
        mark = SEPARATORS[separator or _guess_separator(text)]
    name = next((name for name, separator in SEPARATORS.items() if separator == mark), repr(mark))
    notes.append(f"separated by {name}")
    return _split(text, mark)


def _split(text: str, mark: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if mark == " ":
        lines = (line.replace("\t", " ").strip(_PADDING) + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=mark, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > line and any(
                c.count(mark) >= len(cells) and c.endswith("\n") for c in cells[-1:]
            ):
                raise InputError(f"line {line} opens a quote that is never closed")
            cells = [cell.strip(_PADDING) for cell in cells]
            if any(cells) and not cells[0].startswith("```"):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be read ({error}); is a quote left open?") from error


def _guess_separator(text: str) -> str:
    """The one that gives rows of equal length, and the most cells that are numbers."""
    scores, start = {}, text[:_CHARACTERS_SNIFFED]
    for name, mark in SEPARATORS.items():
        rows: list[list[str]] = []
        with contextlib.suppress(InputError):
            rows.extend(row.cells for row in itertools.islice(_split(start, mark), _SAMPLE_ROWS))
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if widths:
            width, count = widths.most_common(1)[0]
            cells = [cell for row in rows if len(row) == width for cell in row[:MAX_COLUMNS]]
            numeric = sum(looks_numeric(cell) and " " not in cell for cell in cells) / len(cells)
            scores[name] = count / len(rows) + numeric
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and "space" not in best:
        raise InputError(f"the separator could be {' or '.join(best)}; pass --separator")
    return best[0] if best else "comma"


def _workbook_rows(data: bytes, notes: list[str], sheet: str | None) -> Iterator[Row]:
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(
                    f"the workbook holds more than {MAX_BYTES >> 30} GiB, which is the limit"
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            sheets = {
                worksheet.title: worksheet
                for worksheet in load_workbook(
                    io.BytesIO(data), read_only=True, data_only=True
                ).worksheets
            }
        for worksheet in sheets.values():
            worksheet.reset_dimensions()
        filled = [
            name
            for name, worksheet in sheets.items()
            if any(any(c is not None for c in r) for r in worksheet.values)
        ]
        if sheet not in filled and (sheet or len(filled) > 1):
            raise InputError(
                f"the workbook has data on the sheets {filled}; choose one with --sheet"
            )
        rows = []
        for name in [sheet] if sheet else filled:
            notes.append(f"xlsx, sheet {name!r}")
            for line, values in enumerate(sheets[name].values, 1):
                cells = ["" if value is None else str(value).strip(_PADDING) for value in values]
                while cells and not cells[-1]:
                    cells.pop()
                rows += [Row(line, cells)] * bool(cells)
                if len(cells) > MAX_COLUMNS:
                    break
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(
            f"this is a zip file, but not a readable .xlsx workbook: {error}"
        ) from error
    width = max((len(row.cells) for row in rows), default=0)
    return (Row(line, cells + [""] * (width - len(cells))) for line, cells in rows)
