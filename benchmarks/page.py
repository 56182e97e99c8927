"""Make the tables of ``docs/benchmarks.md`` from the files in ``results/``.

In the page, a table stands between ``<!-- table: NAME -->`` and ``<!-- end -->``. NAME is a
function of `page_tables`, and everything between the two marks is replaced.
"""

from __future__ import annotations

import re
from pathlib import Path

import page_tables
import pandas as pd

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"

MARKED = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.S)


def markdown(table: pd.DataFrame) -> str:
    """The index becomes the first columns, and a number gets `page_tables.figure`'s digits."""
    table = table.reset_index()
    rows = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    rows += [[page_tables.figure(cell) for cell in row] for row in table.to_numpy(object)]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def filled(text: str) -> str:
    """The page's text with every table made anew."""

    def replace(found: re.Match[str]) -> str:
        try:
            table = markdown(getattr(page_tables, found[2])())
        except FileNotFoundError:
            table = "No results are stored for this table.\n"
        return f"{found[1]}\n{table}\n{found[3]}"

    return MARKED.sub(replace, text)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8")
