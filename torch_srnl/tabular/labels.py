"""Names, labels and missing values as people write them."""

from __future__ import annotations

import unicodedata

MISSING = frozenset({"", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n"})

_DASHES, _ERRORS = {"-", "--", "\u2013", "\u2014", "."}, {"#div/0!", "#value!", "#num!"}
MISSING_NUMBER = MISSING | {"none", "missing", "nat"} | _DASHES | _ERRORS
"""These mean no value among numbers or dates, but could be a category among words."""


def canonical(text: str) -> str:
    """The form under which spellings of a name or a label count as one."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".") or text
