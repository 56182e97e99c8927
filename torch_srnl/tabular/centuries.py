"""The century of two-digit years. The years themselves decide it, and never today's date.

They are put as close as they can be to each other and to 1940-2030, or to 1900-2030 under a name
like ``born``. The report gives their range, and ``--latest-year`` overrules it.
"""

from __future__ import annotations

import re
from collections.abc import Collection

_USUAL_YEARS = range(1940, 2031)
"""Where most dates in tables lie."""

_BIRTH_YEARS = range(1900, _USUAL_YEARS.stop)
_BIRTH = re.compile(r"birth|born|(?<![a-z])dob|geburt|naissance|nacimiento", re.IGNORECASE)


def in_full(year: int, latest: int) -> int:
    """The last year up to ``latest`` that ends in these two digits."""
    return latest - (latest - year) % 100


def likely_years(short: Collection[int], name: str) -> list[int]:
    """A column's two-digit years in full: as close together, and to the usual years, as can be.

    So 45 to 99 are 1945 to 1999, and 24 to 41 are 2024 to 2041. The later century wins a tie.
    """
    usual = _BIRTH_YEARS if _BIRTH.search(name) else _USUAL_YEARS

    def oddness(years: list[int]) -> int:
        first, last = min(years), max(years)
        return last - first + max(usual[0] - first, 0) + max(last - usual[-1], 0)

    ends = [*(2000 + year for year in sorted(short, reverse=True)), 1999]
    return min(([in_full(year, end) for year in short] for end in ends), key=oddness)


def latest_year(first: int, last: int, name: str) -> int:
    """The end of the hundred years that are nearest to a column's own."""
    end = (first + last) // 2 + 50
    return max(min(end, _BIRTH_YEARS[-1]) if _BIRTH.search(name) else end, last)
