"""Weka's and OpenML's ARFF: declarations, and then CSV.

scipy's reader refuses string attributes and text that is not ASCII, so the CSV reader serves.
"""

from __future__ import annotations

import re

from torch_srnl.tabular import InputError
from torch_srnl.tabular.formats.delimited import split
from torch_srnl.tabular.rows import Rows

_FLAGS = re.IGNORECASE | re.MULTILINE
_COMMENT = re.compile(r"^[ \t]*%.*", _FLAGS)
_START = re.compile(r"(\s*%.*\n)*\s*@relation\b", _FLAGS)
_DATA = re.compile(r"^[ \t]*@data\b", _FLAGS)
_ATTRIBUTE = re.compile(
    r"""^[ \t]*@attribute\s+('(?:\\.|[^'])*'|"[^"]*"|[^\s{]+)\s*(\{?)""", _FLAGS
)


def is_arff(text: str) -> bool:
    return bool(_START.match(text))


def read_arff(text: str, notes: list[str]) -> tuple[list[str], set[int], Rows]:
    """The columns' names, the indices of the nominal ones, and the rows of data."""
    text = _COMMENT.sub("", text)
    data = _DATA.search(text)
    if data is None:
        raise InputError("this ARFF file has no @data line")
    declarations, body = text[: data.end()], text[data.end() :]
    if body.lstrip().startswith("{"):
        raise InputError("this is a sparse ARFF file; save it as a dense one, or as CSV")
    attributes = _ATTRIBUTE.findall(declarations)
    quote = max("'\"", key=lambda mark: len(re.findall(rf"(?m)(?:^|,)\s*{mark}", body)))
    in_place = "\n" * declarations.count("\n") + body  # so that the lines keep their numbers
    notes.append("ARFF")
    return (
        [re.sub(r"\\(.)", r"\1", name.strip("'\"")) for name, _ in attributes],
        {index for index, (_, brace) in enumerate(attributes) if brace},
        Rows.of(split(in_place, ",", quotechar=quote, escapechar="\\")),
    )
