"""A table's columns, each with the conventions that it, the file or an earlier run shows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from torch_srnl.tabular import InputError, counted, skipping, some_lines
from torch_srnl.tabular.column import Column, Conventions, StrayCell
from torch_srnl.tabular.dates import YEAR_FIRST
from torch_srnl.tabular.options import Reading
from torch_srnl.tabular.table import Table
from torch_srnl.tabular.totals import Totals, find_totals


def read_columns(
    table: Table, reading: Reading, run: Conventions | None = None
) -> tuple[list[Column], Conventions]:
    """The columns without rows of totals, and the file's conventions. It adds to the table's notes.

    Args:
        run: the conventions of the training file, if this one holds rows to predict.
    """
    columns, conventions = _columns(table, reading, run or Conventions())
    totals, doubtful = Totals([], []) if reading.all_rows else find_totals(columns, run is None)
    if doubtful:
        lines = table.lines[doubtful]
        table.doubts.append(
            f"the data include {counted(len(lines), 'row')} at the end that may belong to a "
            f"summary ({some_lines(lines)}); if so, pass --skip-lines {lines[0]}-"
        )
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


@contextmanager
def blaming_headings(table: Table, columns: list[Column]) -> Iterator[None]:
    """Refuse a stray cell's whole row, if that has words in most of the columns of numbers."""
    try:
        yield
    except StrayCell as stray:
        row, line = stray.row, int(columns[0].lines[stray.row])
        numeric = [column for column in columns if column.kind == "numbers" and column.filled[row]]
        words = [column for column in numeric if column.is_word(row)]
        if len(words) < 2 or 2 * len(words) <= len(numeric):
            raise
        cells = [column.cell(row) for column in words]
        if set(cells) <= set(table.names) and cells != [column.name for column in words]:
            raise InputError(
                f"line {line} names the columns in another order; give all rows one order, or "
                f"leave out the rest with --skip-lines {line}-"
            ) from stray
        for column in words:
            above = table.headings.get(column.name)
            if above and column.cell(row) not in above and row:
                raise InputError(
                    f"line {line} looks like units or names, and has {column.cell(row)!r} for "
                    f"{column.name!r}, which is headed {above[-1]!r}. Nothing is converted, so "
                    f"leave out the rest with --skip-lines {line}- or, once the rows below it are "
                    f"in the same units, only that line with --skip-lines {line}-{line}"
                ) from stray
        raise InputError(
            f"line {line} looks like units or names, as {words[0].cell(row)!r} in column "
            f"{words[0].name!r} is not a number; correct it, or {skipping(line)}"
        ) from stray


def _columns(table: Table, reading: Reading, run: Conventions) -> tuple[list[Column], Conventions]:
    """The columns, each with its conventions, and the conventions of the whole file.

    The user's choice comes first, then the column's own evidence, the file's, and the run's.
    """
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
    """The orders of day, month and year that the column proves.

    The 24 of 24-01-15 proves nothing to a run that read the year first.
    """
    if column.kind != "dates":
        return set()
    if run.dates == YEAR_FIRST and column.date_orders.could_be_year_first:
        return {YEAR_FIRST}
    return column.date_orders.orders


def _agreed(evidence: Iterable[Iterable[str]], default: str | None) -> str | None:
    """What all the evidence shows, None if it conflicts, and the default if there is none."""
    shown = {each for column in evidence for each in column}
    return None if len(shown) > 1 else next(iter(shown), default)
