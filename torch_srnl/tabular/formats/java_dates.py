"""Dates in a format of Java's SimpleDateFormat, which is how ARFF declares them."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from datetime import date, timedelta

from torch_srnl.tabular.dates import MONTHS

_TOKEN = re.compile(r"'((?:[^']|'')*)'|([A-Za-z])\2*|.")
_ZONE = r"(?P<zone>[A-Z]{0,5}(?:[-+]\d\d:?(?:\d\d)?)?)"
_FIELDS = {
    "y": r"(?P<year>\d{4}|\d\d)",
    "yy": r"(?P<year>\d\d|\d{4})",
    "M": r"(?P<month>\d\d?|[a-z]{3,9})",
    "d": r"(?P<day>\d\d?)",
    "D": r"(?P<day_of_year>\d{1,3})",
    "E": r"[a-z]+",
    "m": r"(?P<minute>\d\d?)",
    "s": r"(?P<second>\d\d?)",
    "S": r"\d+",
    "a": r"(?P<half>[ap]m)",
    **dict.fromkeys("HkKh", r"(?P<hour>\d\d?)"),
    **dict.fromkeys("zZX", _ZONE),
}
"""The text that each of Java's pattern letters stands for."""

_DATES_CACHED = 4096


def date_reader(java_format: str) -> Callable[[str], str]:
    """A function that rewrites such a date with its month by name, so that it has one meaning.

    A year keeps its two digits, as the whole column decides the century. A cell that does not fit
    the format stays as it is.
    """
    parts = [
        _FIELDS.get(token[0]) or _FIELDS.get(token[2], r"\w+")
        if token[2]
        else re.escape(token[0] if token[1] is None else token[1].replace("''", "'") or "'")
        for token in _TOKEN.finditer(java_format)
    ]
    try:
        pattern = re.compile("".join(parts), re.IGNORECASE)
    except re.error:  # a field occurs twice
        return str

    @functools.lru_cache(_DATES_CACHED)
    def read(cell: str) -> str:
        found = pattern.fullmatch(cell)
        try:
            return _written_out(**found.groupdict()) if found else cell
        except (ValueError, KeyError):
            return cell

    return read


def _written_out(
    year: str = "1970",
    month: str = "1",
    day: str = "1",
    day_of_year: str = "1",
    hour: str = "0",
    minute: str = "0",
    second: str = "0",
    half: str = "",
    zone: str = "",
) -> str:
    number = int(month) if month.isdecimal() else MONTHS.index(month[:3].lower()) + 1
    when = date(int(year if len(year) > 2 else f"20{year}"), number, int(day))
    when += timedelta(int(day_of_year) - 1)
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour) % 24
    time = f"{hours:02}:{minute:0>2}:{second:0>2} {zone.upper()}".rstrip()
    return f"{when.day} {MONTHS[when.month - 1].title()} {year} {time}"
