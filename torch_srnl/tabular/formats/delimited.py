"""CSV and its kin, split by the csv module, which unlike pandas tells a row's line and width."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from torch_srnl.tabular import InputError, skipping
from torch_srnl.tabular.dates import looks_like_date
from torch_srnl.tabular.numbers import unit_of
from torch_srnl.tabular.options import SEPARATORS, Reading
from torch_srnl.tabular.rows import MAX_COLUMNS, PADDING, Rows, nothing_left

_CHARACTERS_SNIFFED = 1 << 20
"""The separator is sought in this much of the text."""

_SAMPLE_ROWS = 200
"""The separator is chosen from this many rows."""

_WRAPPED = re.compile(r'^"((?:[^"\r\n]|"")*)"(?=\r?$)', re.MULTILINE)
"""A line that is one quoted cell."""

_COMMENT = re.compile(r"^#[ #].*", re.MULTILINE)


def read_delimited(text: str, notes: list[str], reading: Reading) -> tuple[Rows, str]:
    """The rows, and their separator."""
    separator = reading.separator
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):  # Excel's own marker
        text, mark = text[declared.end() :], declared[1]
    text = blanked(text, reading.skipped)
    if _has_wrapped_rows(text[:_CHARACTERS_SNIFFED]):
        text = _unwrapped(text)
        notes.append("quotes around whole rows removed")
    if separator or not declared:
        mark = SEPARATORS[separator or _guess_separator(text[:_CHARACTERS_SNIFFED])]
    name = next((name for name, separator in SEPARATORS.items() if separator == mark), repr(mark))
    notes.append(f"separated by {name}")
    return Rows.of(split(text, mark)), mark


def blanked(text: str, spans: list[range]) -> str:
    """The text with these lines emptied, so that the others keep their numbers."""
    if not spans:
        return text
    lines = re.split(r"\r\n?|\n", text, maxsplit=max(span[-1] for span in spans))
    for span in spans:
        chosen = slice(span.start - 1, span.stop - 1)
        lines[chosen] = [""] * len(lines[chosen])
    text = "\n".join(lines)
    if not text.strip():
        raise nothing_left()
    return text


def split(text: str, mark: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line, and its cells."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")
    if mark == " ":
        lines = (line.replace("\t", " ").strip(PADDING) + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=mark, skipinitialspace=True), 1
    try:
        for cells in reader:
            last = cells[-1] if reader.line_num > line else ""
            if last.endswith("\n") and last.count(mark) >= len(cells):
                raise InputError(
                    f"line {line} opens a quote that is never closed; close it, or {skipping(line)}"
                )
            if cells and not cells[0].startswith("```"):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be read ({error}); is a quote left open?") from error


def _sample(text: str, mark: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with contextlib.suppress(InputError):
        for _, cells in itertools.islice(split(text, mark), _SAMPLE_ROWS):
            rows.append([cell.strip(PADDING) for cell in cells])
    return [row for row in rows if any(row)]


def _has_wrapped_rows(text: str) -> bool:
    """Whether whole rows are in quotes, as a spreadsheet saves a file that it failed to split."""
    if not _WRAPPED.search(text):
        return False
    for mark in SEPARATORS.values():
        before, after = (
            {len(row) for row in _sample(each, mark)} for each in (text, _unwrapped(text))
        )
        if mark != " " and 1 in before and len(after) == 1 and after != {1}:
            return True
    return False


def _unwrapped(text: str) -> str:
    return _WRAPPED.sub(lambda line: line[1].replace('""', '"'), text)


def _guess_separator(text: str) -> str:
    """The name of the separator that gives rows of equal length, and the most values."""
    scores, text = {}, _COMMENT.sub("", text).strip("\r\n") or text
    for name, mark in SEPARATORS.items():
        rows = _sample(text, mark)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if widths and (mark != " " or widths.total() > len(rows) / 2):
            width, count = widths.most_common(1)[0]
            cells = [cell for row in rows if len(row) == width for cell in row[:MAX_COLUMNS]]
            scores[name] = count / len(rows) + sum(map(_plausibility, cells)) / len(cells)
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and "space" not in best:
        raise InputError(f"the separator could be {' or '.join(best)}; pass --separator")
    return best[0] if best else "comma"


def _plausibility(cell: str) -> int:
    """1 for a number or a date, -1 for what seems to be several cells, and otherwise 0."""
    if looks_like_date(cell) or (unit_of(cell) is not None and not re.search(r"\d \d", cell)):
        return 1
    return -bool(re.search(r"\d[;|\t]|[;|\t]\d|[^\W\d],\d", cell))
