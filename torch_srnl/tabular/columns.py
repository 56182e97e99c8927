"""A table's columns, each with the conventions that it, the file or an earlier run shows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from torch_srnl.tabular import counted
from torch_srnl.tabular.column import Column, Conventions
from torch_srnl.tabular.options import Reading
from torch_srnl.tabular.table import Table
from torch_srnl.tabular.totals import find_totals


def read_columns(
    table: Table, reading: Reading, run: Conventions | None = None
) -> tuple[list[Column], Conventions]:
    """The columns without rows of totals, and the file's conventions. It adds to the table's notes.

    Args:
        run: the conventions of the training file, if this one holds rows to predict.
    """
    columns, conventions = _columns(table, reading, run or Conventions())
    totals = [] if reading.all_rows else find_totals(columns, by_arithmetic=run is None)
    if totals:
        lines = ", ".join(map(str, table.lines[totals[:5]])) + ", ..." * (len(totals) > 5)
        table.notes.append(
            f"{counted(len(totals), 'row')} of totals or averages skipped "
            f"(line {lines}; --all-rows keeps such rows)"
        )
        columns, conventions = _columns(table.without(totals), reading, run or Conventions())
    table.notes += ["decimal commas"] * (conventions.decimal == ",")
    if any(column.kind == "dates" and column.date_orders[1] for column in columns):
        table.notes += [f"dates {conventions.dates}"] * bool(conventions.dates)
    return columns, conventions


def _columns(table: Table, reading: Reading, run: Conventions) -> tuple[list[Column], Conventions]:
    """The user's choice comes first, then the column's own evidence, the file's, and the run's."""
    shared = replace(
        run,
        missing=(*run.missing, *reading.missing),
        not_missing=(*run.not_missing, *reading.not_missing),
    )
    pairs = zip(table.names, table.columns, strict=True)
    columns = [Column(name, cells, table.lines, shared) for name, cells in pairs]
    marks = [column.decimal_marks for column in columns if column.kind == "numbers"]
    orders = [column.date_orders[0] for column in columns if column.kind == "dates"]
    stored = table.decimal if run.version > 1 else None
    shared = replace(
        shared,
        decimal=reading.decimal or _agreed(marks, stored or run.decimal),
        dates=reading.dates or _agreed(orders, run.dates),
    )
    for column in columns:
        own_marks = [mark for mark, _ in column.decimal_marks.most_common(1)]
        own_orders = sorted(column.date_orders[0]) if column.kind == "dates" else []
        column.conventions = replace(
            shared,
            decimal=reading.decimal or next(iter(own_marks), shared.decimal),
            dates=reading.dates or next(iter(own_orders), shared.dates),
        )
    return columns, shared


def _agreed(evidence: Iterable[Iterable[str]], default: str | None) -> str | None:
    """What all the evidence shows, None if it conflicts, and the default if there is none."""
    shown = {each for column in evidence for each in column}
    return None if len(shown) > 1 else next(iter(shown), default)
