"""Numbers as people write them: with thousands marks, currencies, percent signs and units.

A value means the same in every format. ``26%`` is 0.26, as a spreadsheet stores it, and a duration
is in seconds. ``12 kg`` is 12: nothing is converted, so a column may have only one unit.

Times of day such as ``08:30:00`` are labels if there are up to ten and one is from 06:00 on, or up
to 96 that recur and one is from 16:00 on. Otherwise they are durations.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

from torch_srnl.tabular.numeric_dates import SECONDS_A_DAY

PERCENT = "%"
SIGNS = frozenset({"", PERCENT, *"$€£¥"})
"""The units that are no words, and so cannot be part of a label such as 2nd or 10b."""

_LONGEST_NUMBER = 80
_CURRENCIES = {"usd": "$", "eur": "€", "gbp": "£", "jpy": "¥", "percent": PERCENT, "pct": PERCENT}
_BEFORE = r"[$€£¥₹]|(?:us|r|a|c)\$|usd|eur|gbp|jpy|chf|cad|aud|inr|cny|sek|nok|dkk|pln"
_AFTER = r"[%$€£¥₹‰]|(?:[^\W\d_]|°)(?:[^\W\d_]|[°/.]| (?=[^\W\d_])){0,11}[23]?"
_DECORATED = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_BEFORE})? ?"
    rf"(?P<digits>[-+]?[\d.,][\d.,'\u2019 ]*(?:e[-+]?\d+)?) ?(?P<after>{_AFTER})?(?P<trailing>-?)"
)
_DURATION = re.compile(
    r"(?:(?P<days>-?\d+) days?,? \+?)?(?P<minus>-?)"
    r"(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:(?P<mark>[.,])\d+)?)"
)
_CENSORED = re.compile(r"[<>≤≥~≈]=? ?[\d.,]+.*|[\d.,]+\+")
_TIME_OF_DAY = re.compile(r"([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.0+)?")
_MORNING = "06:00:00"
_LATE_AFTERNOON = "16:00:00"

_MOST_SHIFTS = 10
"""Up to this many different times may be the starts of shifts."""

_MOST_SLOTS = 96
"""A day has this many quarters of an hour."""


class Quantity(NamedTuple):
    """The number as it is written, and its unit, which may be empty."""

    number: float
    unit: str

    @property
    def value(self) -> float:
        """A percentage is a fraction, as a spreadsheet stores it."""
        return float(Decimal(repr(self.number)) / 100) if self.unit == PERCENT else self.number


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{group}'\u2019 ]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    whole = rf"(?:\d+|{thousands}|{lakhs})"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_quantity(cell: str, decimal: str) -> Quantity | None:
    """The cell under this decimal mark, or None if it is not a number so written."""
    text = unicodedata.normalize("NFKC", cell).lower().replace("\u2212", "-").replace("\u2013", "-")
    if text.lstrip("+-") in ("inf", "infinity"):
        return Quantity(math.inf, "")
    if ":" in text:
        return _duration(text, decimal)
    text = text.removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    bracketed = text.startswith("(") and text.endswith(")")  # an accountant's minus
    if len(text) >= _LONGEST_NUMBER:
        return None
    match = _DECORATED.fullmatch(text[1:-1] if bracketed else text)
    if match is None or not _PATTERNS[decimal].fullmatch(digits := match["digits"].strip()):
        return None
    number = float(re.sub(rf"[^\de+\-{decimal}]", "", digits).replace(",", "."))
    negative = bracketed or "-" in (match["sign"], match["trailing"])
    return Quantity(-number if negative else number, _unit(match["before"], match["after"]))


def _duration(text: str, decimal: str) -> Quantity | None:
    """In seconds, from 1:30:00 or "2 days 01:30:00", as spreadsheets and pandas write one."""
    found = _DURATION.fullmatch(text)
    if found is None or found["mark"] not in (None, decimal) or len(text) >= _LONGEST_NUMBER:
        return None
    seconds = 3600 * int(found["hours"]) + 60 * int(found["minutes"])
    clock = seconds + float(found["seconds"].replace(",", "."))
    return Quantity(
        SECONDS_A_DAY * int(found["days"] or 0) + (-clock if found["minus"] else clock), "s"
    )


def _unit(before: str | None, after: str | None) -> str:
    """One spelling for "day" and "days", or for "$" and "USD"."""
    words = [word.rstrip(".") for word in (before, after) if word]
    singular = [word.removesuffix("s") if len(word) > 2 else word for word in words]
    return " ".join(dict.fromkeys(_CURRENCIES.get(word, word) for word in singular))


def unit_of(cell: str) -> str | None:
    """The cell's unit, which may be empty. It is None if the cell is not a number."""
    if cell.removeprefix("-").replace(".", "", 1).isdecimal():
        return ""
    found = parse_quantity(cell, ".") or parse_quantity(cell, ",")
    return None if found is None else found.unit


def looks_numeric(cell: str) -> bool:
    """Whether it is a number with no word attached."""
    return unit_of(cell) in SIGNS


def is_censored(cell: str) -> bool:
    """Whether it gives a number only roughly, as <0.5 and 3+ do."""
    return bool(_CENSORED.fullmatch(cell))


def are_times_of_day(counts: Mapping[str, int]) -> bool:
    """Whether cells like 08:30:00 are a few shifts or a day's recurring slots, and no durations."""
    if not all(map(_TIME_OF_DAY.fullmatch, counts)):
        return False
    if len(counts) <= _MOST_SHIFTS:
        return max(counts) >= _MORNING
    recur = len(counts) <= min(_MOST_SLOTS, sum(counts.values()) / 2)
    return recur and max(counts) >= _LATE_AFTERNOON


def decimal_evidence(cell: str) -> str | None:
    """The decimal mark that this cell proves, if it is a number under one only."""
    fits = [decimal for decimal in _PATTERNS if parse_quantity(cell, decimal) is not None]
    return fits[0] if len(fits) == 1 else None
