"""A table's columns, each with the conventions that it, the file or an earlier run shows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from torch_srnl.tabular import counted, some_lines
from torch_srnl.tabular.column import Column, Conventions
from torch_srnl.tabular.dates import YEAR_FIRST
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
        table.notes.append(
            f"{counted(len(totals), 'row')} of totals or averages skipped "
            f"({some_lines(table.lines[totals])}; --all-rows keeps such rows)"
        )
        columns, conventions = _columns(table.without(totals), reading, run or Conventions())
    table.notes += ["decimal commas"] * (conventions.decimal == ",")
    if any(column.kind == "dates" and column.date_orders.doubtful for column in columns):
        table.notes += [f"dates {conventions.dates}"] * bool(conventions.dates)
    return columns, conventions


def _columns(table: Table, reading: Reading, run: Conventions) -> tuple[list[Column], Conventions]:
    """The user's choice comes first, then the column's own evidence, the file's, and the run's."""
    shared = replace(
        run,
        missing=(*run.missing, *reading.missing),
        not_missing=(*run.not_missing, *reading.not_missing),
        latest_year=reading.latest_year,
    )
    pairs = zip(table.names, table.columns, strict=True)
    columns = [Column(name, cells, table.lines, shared) for name, cells in pairs]
    marks = [column.decimal_marks for column in columns if column.could_be_numbers]
    orders = [_date_orders(column, run) for column in columns]
    stored = table.decimal if run.version > 1 else None
    shared = replace(
        shared,
        decimal=reading.decimal or _agreed(marks, stored or run.decimal),
        dates=reading.dates or _agreed(orders, run.dates),
    )
    for column in columns:
        own_marks = [mark for mark, _ in column.decimal_marks.most_common(1)]
        own_orders = sorted(_date_orders(column, run))
        column.conventions = replace(
            shared,
            decimal=reading.decimal or next(iter(own_marks), shared.decimal),
            dates=reading.dates or next(iter(own_orders), shared.dates),
        )
    return columns, shared


def _date_orders(column: Column, run: Conventions) -> set[str]:
    """Those that it proves. The 24 of 24-01-15 proves nothing to a run that read the year first."""
    if column.kind != "dates":
        return set()
    if run.dates == YEAR_FIRST and column.date_orders.could_be_year_first:
        return {YEAR_FIRST}
    return column.date_orders.orders


def _agreed(evidence: Iterable[Iterable[str]], default: str | None) -> str | None:
    """What all the evidence shows, None if it conflicts, and the default if there is none."""
    shown = {each for column in evidence for each in column}
    return None if len(shown) > 1 else next(iter(shown), default)
