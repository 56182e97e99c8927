"""Dates: telling them from other text, reading them with pandas, and the features they give.

A date may be in ISO's order, have its day or its month first, or name its month. It may come with a
weekday, a time and a zone, or as a log writes it. ``Jan-15`` could end in a day or in a year, so it
is a label. `numeric_dates` has the dates that look like numbers, and `centuries` the rule for
two-digit years.

A time is that of the clock as written, whatever its zone, so weekends and hours are local.

A date gives a trend, in years since 1970. It also gives a yearly cycle if the dates span about two
years, a weekend indicator if some are less than a week apart, and a daily cycle if they have times.
`repeats` leaves out a part that other columns already give.
"""

from __future__ import annotations

import calendar
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_srnl.tabular.centuries import in_full
from torch_srnl.tabular.numeric_dates import SECONDS_A_DAY, expanded

DAY_FIRST = "day-first"
MONTH_FIRST = "month-first"
YEAR_FIRST = "year-first"
TREND = "years"
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_YEAR = r"[12]\d{3}"
_TIME = r"(?:,?[ t]+\d\d?:\d\d.*)?"
_YEAR_LAST = rf"(\d\d?)[-/.](\d\d?)[-/.]({_YEAR}|\d\d)\b"
_FORMS = (
    rf"{_YEAR}[-/.]\d\d?[-/.]\d\d?",
    rf"{_YEAR}-(?:0\d|1[012])",
    rf"(?!\d\.\d\d?\.\d\d$|\d\d\.\d\.\d\d$){_YEAR_LAST}",  # 1.2.24 is a version
    rf"{_DAY}\.?[-/ ]?{_MONTH}[-/, ]*(?:{_YEAR}|\d\d)",
    rf"{_MONTH}[-/ ](?:{_DAY}[-/, ]+)?{_YEAR}",
)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?"
_BEFORE = rf"{_WEEKDAY},? +"
_AFTER = rf",? +\(?{_WEEKDAY}\)?"
_DATE = re.compile(rf"(?:{_BEFORE})?(?:{'|'.join(_FORMS)})(?:{_AFTER})?{_TIME}", re.IGNORECASE)
_WEEKDAYS = re.compile(rf"^{_BEFORE}|{_AFTER}", re.IGNORECASE)
_IN_DIGITS = re.compile(rf"{_YEAR_LAST}(.*)")
_NAMED_MONTH = re.compile(rf"(\D*)([0-2]?\d|3[01])(\D*?{_MONTH}[-/, ]*)(\d\d)\b(.*)", re.IGNORECASE)
"""A date with a named month and a two-digit year, as in 5-Jan-24."""

_CTIME = re.compile(
    rf"(?:{_BEFORE})?({_MONTH}) +(\d\d?) (\d\d?:\d\d\S*(?: \S+){{0,2}}) ({_YEAR})", re.IGNORECASE
)
"""A time as Unix and Java write it: Tue Feb 28 19:00:00 EST 2023."""

_LOGGED = re.compile(rf"\[?(\d\d?)/({_MONTH})/({_YEAR}):(\d\d:[^\]]*)\]?", re.IGNORECASE)
"""A time as web servers write it: 01/Mar/2023:00:00:00 -0700."""

_MONTH_AND_TWO_DIGITS = re.compile(rf"{_MONTH}[-/ ]\d\d", re.IGNORECASE)

_PLAIN_ISO = r"\d{4}-\d\d-\d\d([T ][\d:.]+)?"
_ZONED = re.compile(
    r"(.*?\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp]\.?[Mm]\.?)?) ?(?![AP]M)"
    r"(?:(?:UTC|GMT)? ?([-+]\d\d?)(?::?(\d\d))?|([Zz]|[A-Z]{2,5}|\w+/[\w/]+))"
    r"(?: [A-Z]{2,5}| ?[(\[].*[)\]])?"
)
"""A time, and then its offset's hours and minutes or its zone's name."""

DAYS_A_YEAR = 365.2425

_LATEST_IN_DIGITS_IN_VERSION_2 = 2068
"""In a run of version 2, this is the last year that 31/12/68 and its like stand for."""

_LATEST_BY_NAME_IN_VERSION_2 = 2075
"""The same for 31-Dec-75."""

_SHORTEST_MONTH = 28

_THURSDAY = calendar.THURSDAY
"""The weekday of day zero, 1 January 1970."""

_DAYS_FOR_A_SEASON = 700
"""The least span for a yearly cycle. Within two periods, a cycle cannot be told from the trend."""

_DAYS_FOR_A_WEEKEND = 13
"""The least span for a weekend indicator, which is likewise about two periods."""

_DAYS_A_WEEK = 7


def looks_like_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def is_readable(cell: str, version: int) -> bool:
    """Whether a run of this version takes it for a date."""
    return looks_like_date(_date_before_time(cell) if version > 2 else cell)


def lacks_day_or_year(cell: str) -> bool:
    """Whether the cell is like Jan-15, which is a month of 2015 or a day of January."""
    return bool(_MONTH_AND_TWO_DIGITS.fullmatch(cell))


def _date_before_time(cell: str) -> str:
    """The time of a log in the form 28 Feb 2023 19:00:00. Any other cell stays as it is."""
    if found := _CTIME.fullmatch(cell):
        return found.expand(r"\2 \1 \4 \3")
    return found.expand(r"\1 \2 \3 \4") if (found := _LOGGED.fullmatch(cell)) else cell


def has_weekday_before_digits(cell: str) -> bool:
    """Whether the cell is like "Mon 03/04/2023"."""
    return bool(re.match(_BEFORE + _YEAR_LAST, cell, re.IGNORECASE))


class OrderEvidence(NamedTuple):
    """What a column's dates in digits show about the order of their parts.

    Attributes:
        orders: those that some cells prove.
        doubtful: a cell whose meaning depends on the order.
        could_be_year_first: whether no year has four digits.
    """

    orders: set[str]
    doubtful: str | None
    could_be_year_first: bool = False


class Dates:
    """The distinct cells of a column of dates.

    A time is that of the clock where it was written, so a zone changes nothing. A run of version 2
    reads it in UTC, and has fixed centuries for two-digit years.

    Attributes:
        offsets: from UTC in hours, of the cells that state one.
    """

    def __init__(self, cells: pd.Series, version: int) -> None:
        self._cells, self._run_version = cells, version
        self.offsets: set[float] = set()
        irregular = np.flatnonzero(~cells.str.fullmatch(_PLAIN_ISO).to_numpy(bool))
        texts = cells.iloc[irregular].tolist()
        texts = list(map(self._without_weekday_or_zone, texts)) if version > 2 else texts
        self._texts = dict(zip(irregular.tolist(), texts, strict=True))
        self._in_digits = {k: m for k, text in self._texts.items() if (m := _IN_DIGITS.match(text))}

    def evidence(self) -> OrderEvidence:
        if not self._in_digits:
            return OrderEvidence(set(), None)
        places = list(self._in_digits)
        first, second, third = np.array([m.groups()[:3] for m in self._in_digits.values()], int).T
        # Few "days", and many "years" that end at about 31: 24-01-15 may be in 2024.
        like_days = third.min() > 0 and _SHORTEST_MONTH <= third.max() <= 31 and second.max() <= 12
        if self._run_version > 2 and like_days and len(set(third)) > 2 * len(set(first)):
            return OrderEvidence(set(), self._cells.iloc[places[0]], could_be_year_first=True)
        proofs = {DAY_FIRST: first, MONTH_FIRST: second}
        orders = {order for order, days in proofs.items() if days.max() > 12}
        doubtful = (self._cells.iloc[places[k]] for k in np.flatnonzero(first != second))
        return OrderEvidence(
            orders, next(doubtful, None), could_be_year_first=bool(third.max() < 100)
        )

    def short_years(self, order: str | None) -> set[int]:
        """The years that are written with two digits."""
        years = {_fields(found, order)[0] for found in self._in_digits.values()}
        named = filter(None, map(_NAMED_MONTH.fullmatch, self._texts.values()))
        years |= {found[2 if order == YEAR_FIRST else 4] for found in named}
        return {int(year) for year in years if len(year) <= 2}

    def days(self, order: str | None, latest_year: int | None) -> np.ndarray:
        """Days since 1970; NaN for what is no date."""
        cells = self._cells.to_numpy(object, copy=True)
        for k, text in self._texts.items():
            cells[k] = self._unambiguous(text, order, latest_year)
        days = _days(cells, "ISO8601")
        rest = [k for k in np.flatnonzero(np.isnan(days)) if _needs_guessing(cells[k])]
        days[rest] = _days(cells[rest], "mixed")
        numbers = [k for k in self._texts if re.fullmatch(r"[-+]?\d{0,7}(\.\d*)?", cells[k])]
        days[numbers] = np.nan  # 2024 is no date
        return days

    def _without_weekday_or_zone(self, cell: str) -> str:
        cell = re.sub(r"(?<=\d)[Tt](?=\d\d?:)", " ", _WEEKDAYS.sub("", _date_before_time(cell)))
        if not (zoned := _ZONED.fullmatch(cell)):
            return cell
        time, hours, minutes, name = zoned.groups()
        if hours:
            self.offsets.add(int(hours) + int(hours[0] + (minutes or "0")) / 60)
        elif name.upper() in ("Z", "UTC", "GMT"):
            self.offsets.add(0.0)
        return time

    def _unambiguous(self, text: str, order: str | None, latest: int | None) -> str:
        """The date with four digits for its year, and in ISO's order unless its month is named."""
        if found := _IN_DIGITS.match(text):
            year, month, day = _fields(found, order)
            if len(year) <= 2:
                year = str(in_full(int(year), latest or _LATEST_IN_DIGITS_IN_VERSION_2))
            return f"{year}-{month:0>2}-{day:0>2}{found[4]}"
        if found := _NAMED_MONTH.fullmatch(text):
            weekday, day, month, year, time = found.groups()
            day, year = (year, day) if order == YEAR_FIRST else (day, year)
            full = in_full(int(year), latest or _LATEST_BY_NAME_IN_VERSION_2)
            return f"{weekday}{day}{month}{full}{time}"
        return expanded(text) if self._run_version > 2 else text


def _fields(found: re.Match[str], order: str | None) -> tuple[str, str, str]:
    """The year, the month and the day of a date in digits."""
    first, second, third = found.groups()[:3]
    if order == YEAR_FIRST:
        return first, second, third
    return (third, first, second) if order == MONTH_FIRST else (third, second, first)


def _needs_guessing(cell: str) -> bool:
    """Whether pandas may guess this date's format. It would swap a thirteenth month with its
    day."""
    return looks_like_date(cell) and not re.match(rf"{_YEAR}[-/.](1[3-9]|[2-9]\d)", cell)


def _days(cells: np.ndarray, form: str) -> np.ndarray:
    times = pd.to_datetime(cells, format=form, errors="coerce", utc=True).tz_localize(None)
    seconds = times.to_numpy().astype("datetime64[s]")
    return np.where(np.isnat(seconds), np.nan, seconds.astype(np.int64) / SECONDS_A_DAY)


def year_of(days: float) -> int:
    return int(describe_day(days)[:4])


def describe_day(days: float) -> str:
    return str(np.datetime64(round(days * SECONDS_A_DAY), "s")).removesuffix("T00:00:00")


def _weekend(days: np.ndarray) -> np.ndarray:
    weekend = (np.floor(days) + _THURSDAY) % _DAYS_A_WEEK >= calendar.SATURDAY
    return np.where(np.isnan(days), np.nan, weekend)


PARTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    TREND: lambda days: days / DAYS_A_YEAR,
    "season sin": lambda days: np.sin(2 * np.pi * days / DAYS_A_YEAR),
    "season cos": lambda days: np.cos(2 * np.pi * days / DAYS_A_YEAR),
    "weekend": _weekend,
    "hour sin": lambda days: np.sin(2 * np.pi * (days % 1)).round(9),
    "hour cos": lambda days: np.cos(2 * np.pi * (days % 1)).round(9),
}
"""The features of a date, as functions of the days since 1970."""


def useful_parts(days: np.ndarray) -> list[str]:
    """The trend, and the cycles that these dates cover and resolve."""
    distinct, parts = np.unique(days), [TREND]
    span, times = np.ptp(distinct), len(np.unique((distinct % 1).round(6)))
    if span >= _DAYS_FOR_A_SEASON and len(np.unique(distinct % DAYS_A_YEAR // 30)) > 3:
        parts += ["season sin", "season cos"]
    if span >= _DAYS_FOR_A_WEEKEND and np.diff(distinct).min() < _DAYS_A_WEEK:
        parts += ["weekend"]
    return parts + ["hour sin", "hour cos"] * (times > 2)
