"""Names, labels and missing values as people write them.

A cell is missing if it is empty, or is ``?``, ``NA``, ``N/A``, ``NaN`` or ``null`` in any case.
Among numbers and dates, so is a dash, ``none``, ``missing`` or a spreadsheet's error. ``--missing``
adds a code, and ``--not-missing NA`` takes one away.

Case, spacing and a final full stop do not tell labels apart, except in levels that the file
declares and under ``--verbatim``.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable

MISSING = frozenset({"", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n"})

DASHES = {"-", "--", "\u2013", "\u2014", "."}
_ERRORS = {"#div/0!", "#value!", "#num!"}
MISSING_NUMBER = MISSING | {"none", "missing", "nat"} | DASHES | _ERRORS
"""These mean no value among numbers or dates, but could be a category among words."""


def canonical(text: str) -> str:
    """The form under which spellings of a name or a label count as one."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".") or text


def spelling_groups(cells: Iterable[str]) -> list[list[str]]:
    """The cells that `canonical` makes one, though they differ in more than their spacing."""
    groups: dict[str, dict[str, None]] = {}
    for cell in cells:
        if cell.casefold() not in MISSING:
            groups.setdefault(canonical(cell), {})[" ".join(cell.split())] = None
    return [list(group) for group in groups.values() if len(group) > 1]
