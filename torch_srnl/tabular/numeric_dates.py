"""Dates that are written as numbers: 20240131, and the serial numbers of spreadsheets.

A serial number such as 45322 is a date only under a name like ``date``, and only if some of the
column's numbers fall in 1970-2039.
"""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

SECONDS_A_DAY = 86_400

_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[012])(?:(0[1-9]|[12]\d|3[01])"
    r"(?:[T _]?([01]\d|2[0-3])(?::?([0-5]\d)(?::?([0-5]\d))?)?Z?)?)?(?:\.0+)?"
)
"""A year and a month, and then perhaps a day, an hour, a minute and a second."""

_FEWEST_COMPACT_DAYS = 3
"""So many different numbers are hardly all valid as YYYYMMDD by chance."""

_FEWEST_COMPACT_MONTHS = 13
"""So many different numbers are hardly all valid as YYYYMM by chance."""

_SERIAL_OF_1970 = 25_569
"""Spreadsheets count days from the end of 1899."""

_SERIALS = range(10_000, 73_051)
"""The serial numbers of 1927 to 2099. A smaller number is more likely a year or a count."""

_RECENT_SERIALS = range(32_874, 51_136)
"""The serial numbers of 1990 to 2039."""

_TELLING_SERIALS = range(_SERIAL_OF_1970, _RECENT_SERIALS.stop)
"""A column needs one of these. Today's dates are lower in R, SAS and Stata, and higher as MJDs."""

_ABOUT_TIME = re.compile(r"(?i)date|day|month|time|period|yyyy")
_A_DATE = re.compile(
    r"(?i)(?<!to[ _-])(?<!to)(?<!candi)(?<!up)(?<!vali)(?<!man)dates?(?![a-z])|^date|datum|fecha"
    r"|^dob$|^day$|timestamp|ed[ _](at|on)$"
)
"""Only under such a name are numbers near 45,000 taken for serial numbers."""


def dates_among(cells: Collection[str], name: str) -> list[str]:
    """Those of a column's different cells that are dates, as far as they and its name tell."""
    compact = [cell for cell in cells if _COMPACT.fullmatch(cell)]
    months = all(len(cell.partition(".")[0]) == len("YYYYMM") for cell in compact)
    fewest = _FEWEST_COMPACT_MONTHS if months else _FEWEST_COMPACT_DAYS
    found = compact if len(compact) >= fewest or _ABOUT_TIME.search(name) else []
    if months and _could_be_quarters(compact):
        found = []
    if _A_DATE.search(name):
        numbers = (cell for cell in cells if re.fullmatch(r"\d{5}([.,]\d+)?", cell))
        serials = [cell for cell in numbers if int(cell[:5]) in _SERIALS]
        found += serials if any(int(cell[:5]) in _TELLING_SERIALS for cell in serials) else []
    return found


def _could_be_quarters(cells: Collection[str]) -> bool:
    """Whether numbers like 202401 span several years, and none ends in more than 04."""
    return len({cell[:4] for cell in cells}) > 1 and all(cell[4:6] <= "04" for cell in cells)


def are_named_compact_days(cells: Collection[str], name: str) -> bool:
    """Whether all are like 20240131, under a name with "date" in it. That leaves no doubt."""
    days = (len(cell) == len("YYYYMMDD") and _COMPACT.fullmatch(cell) for cell in cells)
    return "date" in name.lower() and all(days)


def expanded(cell: str) -> str:
    """A compact date with its separators. Any other cell stays as it is."""
    if not (found := _COMPACT.fullmatch(cell)):
        return cell
    year, month, _, hour, minute, second = found.groups("00")
    return f"{year}-{month}-{found[3] or '01'} {hour}:{minute}:{second}"


def from_serials(numbers: np.ndarray, name: str) -> np.ndarray:
    """Days since 1970, with NaN where the number or the column's name makes a date unlikely."""
    days = np.round((numbers - _SERIAL_OF_1970) * SECONDS_A_DAY) / SECONDS_A_DAY
    likely = (_SERIALS.start <= numbers) & (numbers < _SERIALS.stop) & bool(_A_DATE.search(name))
    return np.where(likely, days, np.nan)


def could_be_serials(numbers: np.ndarray) -> bool:
    return bool(_RECENT_SERIALS.start <= numbers.min() and numbers.max() < _RECENT_SERIALS.stop)
