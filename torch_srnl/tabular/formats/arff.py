"""Weka's and OpenML's ARFF: declarations, and then dense or sparse rows.

scipy's reader refuses string attributes, sparse rows and text that is not ASCII.

Declared levels and date formats are followed. Rows' weights are ignored, which is reported.
"""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch_srnl.tabular import InputError, counted, skipping
from torch_srnl.tabular.formats.java_dates import date_reader
from torch_srnl.tabular.rows import Rows, require_few_columns

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_START = re.compile(r"(?:\s|%[^\r\n]*[\r\n])*@relation\b", re.IGNORECASE)
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{|\w*)\s*(.*)", re.IGNORECASE)
_BEFORE_COMMENT = re.compile(rf"(?:(?<![^\s,{{])(?:{_QUOTED})|[^%]|(?<=\d)%(?=,|$))*")
"""Weka starts a comment at any % outside quotes, but one that ends a number is a percentage."""

_CELL = re.compile(rf"\s*((?:{_QUOTED})+(?=\s*(?:,|$))|(?:\\.|[^,])*)\s*(?:,|$)")
_WORD = re.compile(rf"{_QUOTED}|[^\s,]+")
_WEIGHT = re.compile(r"[,\s]\s*\{\s*([-+.\deE]+)\s*\}$")
_SPECIAL = re.compile(r"""['"\\]""")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}


class _Attribute(NamedTuple):
    """A declared column.

    Attributes:
        levels: those of a nominal one.
        omitted: the value that a sparse row leaves out.
        read_date: rewrites a date of the declared format.
    """

    name: str
    levels: list[str]
    omitted: str
    read_date: Callable[[str], str] | None


def is_arff(text: str) -> bool:
    return bool(_START.match(text))


def read_arff(
    text: str, notes: list[str], version: int
) -> tuple[list[str], dict[int, list[str]], Rows]:
    """The columns' names, the levels of the nominal ones by their index, and the rows of data."""
    stripped = enumerate(map(str.strip, io.StringIO(text, newline=None)), 1)
    lines = ((number, line) for number, line in stripped if line and line[0] != "%")
    attributes = _declarations(lines, version)
    require_few_columns(len(attributes), "the file")
    notes.append("ARFF")
    return (
        [each.name for each in attributes],
        {index: each.levels for index, each in enumerate(attributes) if each.levels},
        Rows.of(_rows(lines, attributes, notes, version)),
    )


def _declarations(lines: Iterator[tuple[int, str]], version: int) -> list[_Attribute]:
    """Read up to the @data line. A relational attribute is one column, whatever it holds."""
    attributes: list[_Attribute] = []
    depth = 0
    for _, line in lines:
        if re.match(r"(?i)@data\b", line):
            return attributes
        depth -= bool(re.match(r"(?i)@end\b", line))
        if found := _ATTRIBUTE.match(line):
            name, kind, rest = _unquoted(found[1]), found[2].lower(), _uncommented(found[3])
            if depth <= 0:
                levels = _levels(rest.removesuffix("}")) if kind == "{" else []
                omitted = levels[0] if levels else "" if kind in ("string", "date") else "0"
                dated = kind == "date" and rest and version > 2
                reader = date_reader(_unquoted(rest)) if dated else None
                attributes.append(_Attribute(name, levels, omitted, reader))
            depth += kind == "relational"
    raise InputError("this ARFF file has no @data line")


def _levels(text: str) -> list[str]:
    levels = _cells(text) if "," in text else [*map(_unquoted, _WORD.findall(text))]
    return [level.strip() for level in levels] or [""]


def _rows(
    lines: Iterator[tuple[int, str]], attributes: list[_Attribute], notes: list[str], version: int
) -> Iterator[tuple[int, list[str]]]:
    width, weighted = len(attributes), 0
    dates = [(k, each.read_date) for k, each in enumerate(attributes) if each.read_date]
    for number, line in lines:
        if "%" in line and (version > 2 or len(_cells(line)) != width):
            line = _uncommented(line)
        if line.endswith("}") and (weight := _WEIGHT.search(line)):
            line = line[: weight.start()].rstrip(", \t")
            weighted += not re.fullmatch(r"1(\.0*)?", weight[1])
        sparse = line.startswith("{")
        cells = _filled_in(number, line, attributes) if sparse else _values(line, width)
        for index, read_date in dates if len(cells) >= width else ():
            cells[index] = read_date(cells[index].strip())
        yield number, cells
    if weighted:
        notes.append(f"the weights of {counted(weighted, 'row')} ignored, so each counts once")


def _values(line: str, width: int) -> list[str]:
    """The cells of a dense row. Weka separates them by tabs and spaces, as well as by commas."""
    cells = _cells(line)
    only_quoted_commas = _SPECIAL.search(line) and "," not in _WORD.sub("", line)
    if (len(cells) < width or only_quoted_commas) and len(words := _WORD.findall(line)) == width:
        return list(map(_unquoted, words))
    return cells


def _filled_in(number: int, line: str, attributes: list[_Attribute]) -> list[str]:
    """The cells of a sparse row, such as ``{0 1.5, 3 yes}``."""
    cells, words = [each.omitted for each in attributes], _WORD.findall(line[1:-1])
    indices = [int(word) if word.isdecimal() else len(cells) for word in words[::2]]
    if not line.endswith("}") or len(words) % 2 or max(indices, default=0) >= len(cells):
        raise InputError(
            f"line {number} is a sparse row, so it needs pairs of an index below {len(cells)} and "
            f"a value, in braces; correct it, or {skipping(number)}"
        )
    for index, word in zip(indices, words[1::2], strict=True):
        cells[index] = _unquoted(word)
    return cells


def _uncommented(line: str) -> str:
    return next(_BEFORE_COMMENT.finditer(line))[0].rstrip()


def _cells(line: str) -> list[str]:
    """The values between commas."""
    if not _SPECIAL.search(line):
        return line.split(",")
    return [_unquoted(cell.strip()) for cell in _CELL.findall(line + ",")[:-1]]


def _unquoted(word: str) -> str:
    if len(word) > 1 and word[0] == word[-1] and word[0] in "'\"":
        word = word[1:-1].replace(2 * word[0], word[0])
    return re.sub(r"\\(.)", lambda found: _ESCAPES.get(found[1], found[1]), word)
