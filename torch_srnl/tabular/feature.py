"""The rule that turns a column into features, and what it notices in new rows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from torch_srnl.tabular import counted, dates
from torch_srnl.tabular.column import Column
from torch_srnl.tabular.numbers import PERCENT

_SDS_IN_A_RANGE = 3.0
"""A run of version 1 has no range. It is taken to reach this far from the mean."""

_ANOTHER_UNIT = 10.0
"""A positive value this many times smaller than any in training may be in another unit."""


@dataclass(frozen=True)
class Feature:
    """The rule that encodes a column, or one part of a date.

    Numbers have their gaps filled, and are centred and scaled. Categories get indicators.

    Attributes:
        name: of the column.
        levels: the categories. The first, the commonest, has no indicator. None is the missing one.
        low, high: the range of the training rows.
        unit: that which the cells had.
        part: for a date, a key of `dates.PARTS`.
        symbol: the unit in its proper case, if that could matter.
        verbatim: whether labels that differ only in case are different.
        latest_year: for a date, the last year that two digits stand for.
        offsets: for a time, the hours from UTC that the training rows stated.
    """

    name: str
    fill: float = 0.0
    mean: float = 0.0
    scale: float = 1.0
    levels: list[str | None] = field(default_factory=list)
    spellings: list[str] = field(default_factory=list)
    low: float | None = None
    high: float | None = None
    unit: str = ""
    part: str | None = None
    symbol: str = ""
    verbatim: bool = False
    latest_year: int | None = None
    offsets: list[float] = field(default_factory=list)

    @property
    def labels(self) -> list[str]:
        """The names of the features that it makes."""
        if self.levels:
            return [f"{self.name}={spelling}" for spelling in self.spellings[1:]]
        return [f"{self.name} ({self.part})" if self.part else self.name]

    @property
    def is_cycle(self) -> bool:
        """Whether it is a part of a date other than the trend."""
        return self.part not in (None, dates.TREND)

    def apply_conventions(self, column: Column) -> None:
        """Have a column of new rows read as the training column was, unless the user says how."""
        column.follow(
            verbatim=self.verbatim, latest_year=column.conventions.latest_year or self.latest_year
        )

    def encode(
        self, column: Column, notes: list[str], rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The features of these rows, shaped ``(rows, len(labels))``."""
        if self.levels:
            codes = column.coded(self.levels)[rows]
            if unseen := int((codes < 0).sum()):
                notes.append(
                    f"{self.name!r}: {unseen} not among the training categories, "
                    f"taken as {self.spellings[0]!r}"
                )
            return codes[:, None] == np.arange(1, len(self.levels))
        values = self._values(column)[rows]
        if (gaps := int(np.isnan(values).sum())) and not self.is_cycle:
            median = self._shown(self.fill)
            notes.append(f"{self.name!r}: {gaps} missing, filled with the training median {median}")
        return ((np.nan_to_num(values, nan=self.fill) - self.mean) / self.scale)[:, None]

    def novelty_warnings(self, column: Column) -> Iterator[str]:
        """Warnings about new rows that are unlike those of training."""
        if self.levels:
            if (column.coded(self.levels) < 0).mean() > 1 / 2:
                yield f"most values of {self.name!r} are not among the training categories"
            return
        if self.is_cycle:
            return
        values, reach = self._values(column), _SDS_IN_A_RANGE * self.scale
        low = self.mean - reach if self.low is None else self.low
        high = self.mean + reach if self.high is None else self.high
        far = np.maximum(low - values, values - high) > high - low
        if self.low is not None and self.low > 0 and not self.part:
            far |= (values != 0) & (values < low / _ANOTHER_UNIT) & (low - values > self.scale / 2)
        if far.any():
            row = int(far.argmax())
            yield (
                f"{self.name!r} lies far outside its training range, {self._shown(low)} to "
                f"{self._shown(high)}, in {counted(int(far.sum()), 'row')}, such as "
                f"{column.cell(row)!r} on line {column.lines[row]}; check its unit"
            )

    def other_zone(self, column: Column) -> str | None:
        """A warning if a weekend or an hour is read from a clock unlike those of training."""
        if not (self.offsets and self.is_cycle and "season" not in str(self.part)):
            return None
        for offset in column.offsets:
            summer_time = 1 if offset else 0
            if min(abs(offset - known) for known in self.offsets) > summer_time:
                return (
                    f"{self.name!r} has times in UTC{offset:+g}, but the run was fitted in "
                    f"UTC{self.offsets[0]:+g}; weekends and hours are those of the clock as written"
                )
        return None

    def _values(self, column: Column) -> np.ndarray:
        if self.part:
            return dates.PARTS[self.part](column.days)
        values = column.numbers()
        if self.low is not None and column.unit not in ("", self.unit):
            self._check_unit(column, values)
        if self.symbol and column.symbol not in ("", self.symbol):
            cell = column.cell(int(np.argmax(~np.isnan(values))))
            column.refuse(
                cell, f"is in {column.symbol!r}, but the run was fitted in {self.symbol!r}"
            )
        return values

    def _check_unit(self, column: Column, values: np.ndarray) -> None:
        """Refuse new cells whose unit is not that of training.

        Percentages pass for the bare numbers of training only if those were fractions.
        """
        cell, size = (
            column.cell(int(np.argmax(~np.isnan(values)))),
            math.hypot(self.mean, self.scale),
        )
        if self.unit:
            column.refuse(cell, f"is in {column.unit!r}, but the run was fitted in {self.unit!r}")
        if column.unit == PERCENT and size > max(1, _ANOTHER_UNIT * np.nanmean(np.abs(values))):
            column.refuse(
                cell,
                f"is a percentage, and so a fraction, but the run was fitted to numbers near "
                f"{self.mean:.3g}; write it as the training file does",
            )

    def _shown(self, value: float) -> str:
        return dates.describe_day(round(value * dates.DAYS_A_YEAR)) if self.part else f"{value:.6g}"
