"""From a user's table to a run folder: what the command line does.

Only `sampling`, `constraint` and `plots` import torch, so a bad file is refused without it.

A file passes through these stages:

1. `formats` splits it into rows of text.
2. `table` finds the header and the rows of data, with `header` and `body`.
3. `columns` reads each `column` as numbers, dates or labels, and drops `totals`.
4. `design` reads the `target`, and has `encoding` learn each `feature`.
5. `sampling` fits an estimator, and fills the folder that `run` describes.

`predict` takes new rows through the first three, and then applies the stored features.
"""

from collections.abc import Collection
from itertools import islice

_ITEMS_SHOWN = 5


class InputError(ValueError):
    """A fault in the user's file or options, which one line explains."""


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(items: Collection[object], most: int = _ITEMS_SHOWN) -> str:
    """The first few, as in "1, 2, 3, ..."."""
    return ", ".join(map(str, islice(items, most))) + ", ..." * (len(items) > most)


def some_lines(lines: Collection[object]) -> str:
    """The first few line numbers, as in "line 3, 7"."""
    return f"line {some(lines)}"


def skipping(line: int) -> str:
    """The advice for a line that cannot be read."""
    return f"leave the line out with --skip-lines {line}-{line}"
