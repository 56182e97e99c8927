"""Numbers and missing values as people write them."""

from __future__ import annotations

import math
import re
import unicodedata

MISSING = frozenset({"", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n"})
MISSING_NUMBER = MISSING | {
    "none",
    "missing",
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "#div/0!",
    "#value!",
    "#num!",
}
"""These mean no value among numbers, but could be a category among words."""

_DECORATED = re.compile(
    r"([-+]?) ?[$€£¥]? ?([-+]?[\d.,][\d.,'\u2019 ]*(?:e[-+]?\d+)?) ?[%$€£¥]?(-?)"
)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{group}'\u2019 ]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    whole = rf"(?:\d+|{thousands}|{lakhs})"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(cell: str, decimal: str) -> float | None:
    """The cell's value under this decimal mark, or None if it is not a number so written.

    Thousands marks, currency and percent signs, and accountants' brackets are understood.
    """
    text = unicodedata.normalize("NFKC", cell).lower().replace("\u2212", "-").replace("\u2013", "-")
    if text.lstrip("+-") in ("inf", "infinity"):
        return math.inf
    text = text.removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    bracketed = text.startswith("(") and text.endswith(")")
    match = _DECORATED.fullmatch(text[1:-1] if bracketed else text) if len(text) < 80 else None
    if match is None or not _PATTERNS[decimal].fullmatch(body := match[2].strip()):
        return None
    value = float(re.sub(rf"[^\de+\-{decimal}]", "", body).replace(",", "."))
    return -value if bracketed or "-" in (match[1], match[3]) else value


def looks_numeric(cell: str) -> bool:
    """Whether it is a number under either decimal mark."""
    return any(parse_number(cell, decimal) is not None for decimal in _PATTERNS)


def decimal_evidence(cell: str) -> str | None:
    """The decimal mark that this cell proves, if it is a number under one only."""
    fits = [decimal for decimal in _PATTERNS if parse_number(cell, decimal) is not None]
    return fits[0] if len(fits) == 1 else None
