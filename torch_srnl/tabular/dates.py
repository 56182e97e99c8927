"""Dates: telling them from other text, reading them with pandas, and the features they give."""

from __future__ import annotations

import calendar
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

DAY_FIRST, MONTH_FIRST = "day-first", "month-first"
TREND = "years"

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_DAY, _YEAR, _TIME = r"\d\d?(?:st|nd|rd|th)?", r"[12]\d{3}", r"(?:,?[ t]+\d\d?:\d\d.*)?"
_YEAR_LAST = rf"(\d\d?)[-/.](\d\d?)[-/.]({_YEAR}|\d\d)\b"
_FORMS = (
    rf"{_YEAR}[-/.]\d\d?[-/.]\d\d?",
    rf"{_YEAR}-(?:0\d|1[012])",
    rf"(?!\d\.\d\d?\.\d\d$|\d\d\.\d\.\d\d$){_YEAR_LAST}",  # 1.2.24 is a version
    rf"{_DAY}\.?[-/ ]?{_MONTH}[-/, ]*(?:{_YEAR}|\d\d)",
    rf"{_MONTH}[-/ ](?:{_DAY}[-/, ]+)?{_YEAR}",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATE = re.compile(rf"{_WEEKDAY}(?:{'|'.join(_FORMS)}){_TIME}", re.IGNORECASE)
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[012])(?:0[1-9]|[12]\d|3[01])")

_SECONDS_A_DAY, DAYS_A_YEAR = 86_400, 365.2425
_PIVOT_YEAR = 69
"""Two digits from here on stand for the 1900s, as in POSIX."""

_THURSDAY = calendar.THURSDAY
"""The weekday of day zero, 1 January 1970."""

_DAYS_FOR_A_SEASON, _DAYS_FOR_A_WEEKEND, _WEEKLY_GAP = 700, 13, 7
"""Within about two cycles, a cycle cannot be told from the trend."""


def looks_like_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def looks_like_compact_date(cell: str) -> bool:
    """As 20240131, which could be a number."""
    return bool(_COMPACT.fullmatch(cell))


def _day_and_month(cells: pd.Series) -> pd.DataFrame:
    return cells.str.extract(f"^{_YEAR_LAST}(.*)").dropna()


def order_evidence(cells: pd.Series) -> tuple[set[str], str | None]:
    """The orders that the cells prove, and a cell whose meaning depends on the order."""
    parts = _day_and_month(cells)
    first, second = parts[0].astype(int), parts[1].astype(int)
    proofs = {DAY_FIRST: first, MONTH_FIRST: second}
    doubtful = cells[parts.index[first != second]]
    proven = {order for order, days in proofs.items() if (days > 12).any()}
    return proven, doubtful.iloc[0] if len(doubtful) else None


def parse_dates(cells: pd.Series, order: str | None) -> np.ndarray:
    """Days since 1970, in UTC if the cells have a zone; NaN for what is no date."""
    parts = _day_and_month(cells)
    month, day = (parts[k].str.zfill(2) for k in ((0, 1) if order == MONTH_FIRST else (1, 0)))
    year = parts[2].astype(int)
    year = year.where(year >= 100, year + np.where(year < _PIVOT_YEAR, 2000, 1900))
    cells = cells.copy()
    if len(parts):
        cells[parts.index] = year.astype(str) + "-" + month + "-" + day + parts[3]
    days = _days(cells, "ISO8601")
    rest = [k for k in np.flatnonzero(np.isnan(days)) if _needs_guessing(cells.iloc[k])]
    days[rest] = _days(cells.iloc[rest], "mixed")
    numbers = cells.str.fullmatch(r"[-+]?\d{0,7}(\.\d*)?").to_numpy(bool)  # 2024 is no date
    return np.where(numbers, np.nan, days)


def _needs_guessing(cell: str) -> bool:
    """pandas would swap a thirteenth month with its day."""
    return looks_like_date(cell) and not re.match(rf"{_YEAR}[-/.](1[3-9]|[2-9]\d)", cell)


def _days(cells: pd.Series, form: str) -> np.ndarray:
    times = pd.to_datetime(cells, format=form, errors="coerce", utc=True).dt.tz_localize(None)
    seconds = times.to_numpy().astype("datetime64[s]")
    return np.where(np.isnat(seconds), np.nan, seconds.astype(np.int64) / _SECONDS_A_DAY)


def describe_day(days: float) -> str:
    return str(np.datetime64(round(days * _SECONDS_A_DAY), "s")).removesuffix("T00:00:00")


def _weekend(days: np.ndarray) -> np.ndarray:
    weekend = (np.floor(days) + _THURSDAY) % 7 >= calendar.SATURDAY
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
    if span >= _DAYS_FOR_A_WEEKEND and np.diff(distinct).min() < _WEEKLY_GAP:
        parts += ["weekend"]
    return parts + ["hour sin", "hour cos"] * (times > 2)
