"""Columns that are not what they seem: row numbers, codes, names, and numbers with odd cells."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from torch_srnl.tabular import some
from torch_srnl.tabular.column import Column
from torch_srnl.tabular.labels import spelling_groups
from torch_srnl.tabular.numeric_dates import could_be_serials
from torch_srnl.tabular.units import symbol_of

MAX_CATEGORIES = 100

MOST_SPELLINGS = 20 * MAX_CATEGORIES
"""More distinct cells than this are not worth comparing as labels."""

_NEARLY_ALL = 0.9
"""An identifier fills at least this share of the rows."""

_FEW_CATEGORIES = 10
"""So few different values are never taken for names."""

_LONG_CODE = 6
"""Under a name that ends in "id", numbers that all have this many digits or more are codes."""

_LONGEST_SERIES = 200
"""Up to this many consecutive numbers that start anywhere may be years or ages."""

_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|index|key|uuid|row|rowid|rownames|unnamed: 0|#))$"
    r"|[a-z](Id|ID)$|(?i:^id[\W_])"
)
_COUNTER = re.compile(r"(?i)(^|[\W_])(no|nr|num|number|obs|case|record|order|serial|seq)\.?$|^X$")
_CODE = re.compile(
    r"(?i:(^|(?<!of)[\W_])(id|code|zip|zipcode|postcode|fips|phone))$|[a-z](Id|ID|Code)$"
)
_DATE_KEY = re.compile(r"(?i)date|day|month|time")
_NAMED_DATE = re.compile(r"(?i)^date|(?<!to)[\W_]date$|yymm|ddmm|mmdd")
_SENTINEL = re.compile(r"-?9{2,}")


def identifier(column: Column, values: np.ndarray, unnamed: bool) -> str | None:
    """Why a column of numbers only tells the rows apart, if it does.

    Args:
        unnamed: whether it comes first, and the header has no name for it.
    """
    present = values[~np.isnan(values)]
    if not len(present) or (present % 1).any() or column.unit:
        return None
    if not len(np.unique(present)) == len(present) >= _NEARLY_ALL * len(values):
        return None
    consecutive = np.ptp(present) == len(present) - 1
    counting = consecutive and (present.min() in (0, 1) or len(present) > _LONGEST_SERIES)
    if counting or unnamed or (_rises(present) and _COUNTER.search(column.name)):
        return "an identifier: it numbers the rows"
    long_code = _code_length(column) >= _LONG_CODE and column.name.lower().endswith("id")
    if long_code or _IDENTIFIER.search(column.name) or is_code(column, values):
        return "an identifier: a different whole number in each row"
    return None


def is_code(column: Column, values: np.ndarray) -> bool:
    """Whether whole numbers stand for things, as their name or their leading zeros show."""
    present = values[~np.isnan(values)]
    if (present % 1).any() or column.unit or len(np.unique(present)) <= 2:
        return False
    padded = _code_length(column) > 3 and any(cell[0] == "0" for cell in column.sample)
    return bool(_CODE.search(column.name)) or (padded and "time" not in column.name.lower())


def is_named_as_a_code(column: Column) -> bool:
    """Whether its name is that of an identifier, and not that of a date's key."""
    name = column.name
    return bool(_CODE.search(name) or _IDENTIFIER.search(name)) and not _DATE_KEY.search(name)


def resolve_case(column: Column) -> list[str]:
    """Keep labels apart that are units such as mW and MW. Of any others that merge, say so."""
    if column.conventions.verbatim or len(column.cells) > MOST_SPELLINGS:
        return []
    groups = spelling_groups(column.cells.to_pylist())
    if any(len({*map(symbol_of, group)} - {""}) > 1 for group in groups):
        column.follow(verbatim=True)
        return []
    return [
        f"{column.name!r}: spellings such as {some([*map(repr, group)])} are read as one label "
        "(--verbatim keeps them apart)"
        for group in groups[:1]
    ]


def not_categories(distinct: int, filled: int, rows: int) -> str | None:
    """Why a column of labels has too many to learn from, if it has."""
    if distinct > MAX_CATEGORIES or distinct > max(filled / 2, min(_FEW_CATEGORIES, rows - 1)):
        return f"an identifier, a name or free text: {distinct:,} different values in {filled:,}"
    return None


def doubts_about_numbers(column: Column, values: np.ndarray, first: bool) -> Iterator[str]:
    """Notes on a column that is used as numbers."""
    present = values[~np.isnan(values)]
    if first and len(present) > _FEW_CATEGORIES and _rises(present) and not (present % 1).any():
        yield f"{column.name!r} rises with every row; if it only numbers them, --drop it"
    if _NAMED_DATE.search(column.name):
        yield f"{column.name!r} is read as numbers; if it holds dates, write them as 2024-01-31"
    elif len(present) and not column.unit and could_be_serials(present):
        yield (
            f"{column.name!r} is read as numbers; if they are a spreadsheet's dates, format them "
            "as dates or put 'date' in the column's name"
        )
    for end in (present.min(), present.max()) if len(present) else ():
        rest = present[present != end]
        if (
            _SENTINEL.fullmatch(f"{end:.15g}")
            and len(rest)
            and np.abs(rest - end).min() > np.ptp(rest)
        ):
            yield (
                f"{column.name!r} holds {end:.15g}, far from its other values; if that marks a "
                f"gap, pass --missing {end:.15g}"
            )


def doubts_about_labels(column: Column) -> Iterator[str]:
    """Notes on a column that is used as categories."""
    if column.words and column.share(column.words) < 1 / 2:
        yield (
            f"{column.name!r} is read as categories, as it has {column.words[0]!r} among its "
            "numbers; if that marks a gap, name it with --missing"
        )


def _rises(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all())


def _code_length(column: Column) -> int:
    """The number of digits, if all cells have the same and nothing else; otherwise 0."""
    lengths = {len(cell) if cell.isdecimal() else 0 for cell in column.sample}
    return lengths.pop() if len(lengths) == 1 else 0
