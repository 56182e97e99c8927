"""One column's cells as numbers, dates or labels. Each distinct cell is read once."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_srnl.tabular import InputError, centuries, dates, numeric_dates, skipping
from torch_srnl.tabular.labels import MISSING, MISSING_NUMBER, canonical
from torch_srnl.tabular.numbers import (
    PERCENT,
    SIGNS,
    Quantity,
    are_times_of_day,
    decimal_evidence,
    is_censored,
    looks_numeric,
    parse_quantity,
    unit_of,
)
from torch_srnl.tabular.options import VERSION
from torch_srnl.tabular.rows import as_numpy
from torch_srnl.tabular.units import symbol_of

Kind = Literal["numbers", "dates", "labels"]

_SAMPLE_VALUES = 300
"""About this many different cells show what a column holds."""

_CELLS_OF_EVIDENCE = 25
"""This many cells vote on the decimal mark."""

_LONGEST_QUOTE = 40
"""A message shows this many characters of a cell."""

_FEWEST_NUMBERS = 10
"""A column with words, and with no more different numbers than this, holds labels."""

_FEW_WORDS = 3
"""Among more numbers, up to this many different words are strays."""

_STRAY_VALUES = 0.05
"""Words are also strays if they make up at most this share of the different cells."""

_STRAY_CELLS = 0.1
"""Words are also strays if they fill at most this share of the rows."""

_MOSTLY_DATES = 0.8
"""A column holds dates if this share of it does."""

_LARGEST_NUMBER = 1e100
"""A number must be smaller than this, or sums of squares could overflow."""

_MULTIPLIER = re.compile(r"(. )?(k|m|b|t|mn|mm|bn|mio|thousand|million|billion|lakh|crore)")
"""Beside such a unit, a bare number is on another scale."""


class StrayCell(InputError):
    """A cell is not of its column's kind. ``row`` is the index of the first row that has it."""

    row: int


@dataclass(frozen=True)
class Conventions:
    """How cells are written, where that is known.

    Attributes:
        decimal, dates, missing, not_missing, latest_year: as in `Reading`.
        version: of the run folder. In version 1, 26% is 26, and a date is text.
        verbatim: whether labels that differ only in case are different.
    """

    decimal: str | None = None
    dates: str | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    version: int = VERSION
    latest_year: int | None = None
    verbatim: bool = False


class Column:
    """A column, and what it is meant to hold.

    Attributes:
        cells: the distinct ones.
        codes: each row's index among those.
        conventions: `read_columns` settles them once it has seen the whole file.
        droppable: whether ``--drop`` is a way out of a fault in it.
    """

    def __init__(
        self, name: str, cells: pa.Array, lines: np.ndarray, conventions: Conventions
    ) -> None:
        encoded = cells.dictionary_encode()
        self.name, self.lines, self.conventions = name, lines, conventions
        self.cells, self.codes = encoded.dictionary, as_numpy(encoded.indices)
        self.counts, self.droppable = np.bincount(self.codes), True
        codes = MISSING_NUMBER | {code.lower() for code in conventions.missing}
        absent = pc.is_in(pc.utf8_lower(self.cells), pa.array(codes, pa.large_string()))
        self._present = np.flatnonzero(~as_numpy(absent))

    def follow(self, **conventions: Any) -> None:
        """Change some conventions, before its dates or its labels are read."""
        self.conventions = replace(self.conventions, **conventions)

    @cached_property
    def filled(self) -> np.ndarray:
        """Flags for the rows that hold a value."""
        return np.isin(self.codes, self._present)

    @cached_property
    def sample(self) -> dict[str, int]:
        """Some of the cells that hold a value, with their counts."""
        chosen = self._present[:: max(1, len(self._present) // _SAMPLE_VALUES)]
        return dict(zip(self.cells.take(chosen).to_pylist(), self.counts[chosen], strict=True))

    @cached_property
    def words(self) -> list[str]:
        """The sample's cells that are not numbers.

        Letters after digits are a unit only if most numbers have it. So 1st, 2nd and seat 12C are
        words.
        """
        units = {cell: unit_of(cell) for cell in self.sample}
        numbers = [unit for unit in units.values() if unit is not None]
        spelt = [unit for unit in numbers if unit not in SIGNS]
        most = _FEW_WORDS if len(numbers) > _FEWEST_NUMBERS else 1
        allowed = SIGNS | set(spelt if 2 * len(spelt) > len(numbers) else ())
        allowed = allowed if len(set(spelt)) <= most else SIGNS
        return [cell for cell, unit in units.items() if unit not in allowed]

    @cached_property
    def kind(self) -> Kind:
        """What the column is meant to hold, a few stray cells aside."""
        sample, words = self.sample, self.words
        if not sample:
            return "labels"
        written = [word for word in words if dates.is_readable(word, self.conventions.version)]
        if self.share(written) >= _MOSTLY_DATES:
            return "dates"
        if self._named_compact_dates or self._mostly_dates_in_numbers():
            return "dates"
        if words and len(sample) - len(words) <= _FEWEST_NUMBERS:
            return "labels"
        if are_times_of_day(sample):
            return "labels"
        kinds = len({"<" if is_censored(word) else word for word in words})
        few = kinds <= max(_FEW_WORDS, _STRAY_VALUES * len(sample))
        return "numbers" if few or self.share(words) <= _STRAY_CELLS else "labels"

    @property
    def could_be_numbers(self) -> bool:
        """Whether it holds numbers, or dates that only their values tell from numbers."""
        if self.kind != "dates":
            return self.kind == "numbers"
        return not (self.words or self._named_compact_dates)

    @property
    def _named_compact_dates(self) -> bool:
        return numeric_dates.are_named_compact_days(self.sample, self.name)

    def _mostly_dates_in_numbers(self) -> bool:
        """Whether most of its different cells are dates, counting 20240131 and serial numbers."""
        found = numeric_dates.dates_among(self.sample, self.name)
        other_numbers = len(self.sample) - len(self.words) - len(found)
        if other_numbers > max(_FEW_WORDS, _STRAY_VALUES * len(self.sample)):
            return False  # too many for strays
        written = sum(map(dates.looks_like_date, self.words))
        return bool(found) and len(found) + written >= _MOSTLY_DATES * len(self.sample)

    def share(self, cells: list[str]) -> float:
        """The share of the sample's rows that hold one of these cells."""
        return sum(self.sample[cell] for cell in cells) / max(sum(self.sample.values()), 1)

    @cached_property
    def decimal_marks(self) -> Counter[str]:
        """The decimal marks that the column's own cells prove, with their counts."""
        marked = self.cells.filter(pc.match_substring_regex(self.cells, r"\d[.,]|[.,]\d"))
        unsure = pc.match_substring_regex(marked, r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$")
        cells = (cell.as_py() for cell in marked.filter(pc.invert(unsure)))
        proofs = filter(None, map(decimal_evidence, itertools.islice(cells, 10 * _SAMPLE_VALUES)))
        return Counter(itertools.islice(proofs, _CELLS_OF_EVIDENCE))

    @cached_property
    def _dates(self) -> dates.Dates:
        return dates.Dates(self.cells.take(self._present).to_pandas(), self.conventions.version)

    @cached_property
    def date_orders(self) -> dates.OrderEvidence:
        """What its own cells show about the order of day and month."""
        return self._dates.evidence()

    @property
    def offsets(self) -> list[float]:
        """The hours from UTC that its times state."""
        return sorted(self._dates.offsets)

    @cached_property
    def short_years(self) -> list[int]:
        """The years, in full and in order, that its dates give with two digits."""
        short = self._dates.short_years(self.conventions.dates)
        latest = self.conventions.latest_year
        if not short or (latest is None and self.conventions.version < 3):
            return []
        if latest is None:
            return sorted(centuries.likely_years(short, self.name))
        return sorted(centuries.in_full(year, latest) for year in short)

    @property
    def latest_year(self) -> int | None:
        """The last year that two digits stand for, if that was given or its dates need it."""
        if self.conventions.latest_year is None and (years := self.short_years):
            return centuries.latest_year(years[0], years[-1], self.name)
        return self.conventions.latest_year

    @cached_property
    def _distinct_days(self) -> np.ndarray:
        days = np.full(len(self.cells), np.nan)
        days[self._present] = self._dates.days(self.conventions.dates, self.latest_year)
        return days

    @cached_property
    def _quantities(self) -> tuple[np.ndarray, np.ndarray]:
        """Each distinct cell's value or NaN, and its unit. pyarrow reads the plain numbers."""
        mark, size = self.conventions.decimal or ".", len(self.cells)
        values, units = np.full(size, np.nan), np.full(size, "", object)
        cells = self.cells.take(self._present)
        pattern = rf"^-?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d{{1,2}})?$"
        plain = as_numpy(pc.match_substring_regex(cells, pattern))
        pointed = pc.replace_substring(cells.filter(pa.array(plain)), ",", ".")
        values[self._present[plain]] = as_numpy(pointed.cast(pa.float64()))
        for index, cell in zip(
            self._present[~plain], cells.filter(pa.array(~plain)).to_pylist(), strict=True
        ):
            if found := parse_quantity(cell, mark):
                values[index], units[index] = self._value(found), found.unit
        return values, units

    def _value(self, quantity: Quantity) -> float:
        return quantity.number if self.conventions.version == 1 else quantity.value

    @property
    def distinct_numbers(self) -> np.ndarray:
        """Each distinct cell's number, with NaN for whatever is none."""
        return self._quantities[0]

    def numbers(self) -> np.ndarray:
        """Each row's number, with NaN where it is missing. Any other cell is an error."""
        values, units = self._quantities
        for cell in self.sample if self.conventions.decimal is None else ():
            if "," in cell and unit_of(cell) is not None:
                self.refuse(cell, "could have a decimal or a thousands comma; pass --decimal")
        spelt = any(unit_of(cell) not in SIGNS for cell in self.sample.keys() - set(self.words))
        odd = ~(np.abs(values) < _LARGEST_NUMBER)
        if not spelt:
            odd[units != ""] |= ~np.isin(units[units != ""], list(SIGNS))
        for index in self._present[odd[self._present]][:1]:
            self._refuse_as_number(self.cells[index].as_py(), values[index])
        codes = [parse_quantity(code, ".") for code in self.conventions.missing]
        values = np.where(np.isin(values, [code.value for code in codes if code]), np.nan, values)
        if self.conventions.version > 1:
            self._require_one_scale(values, units)
        return values[self.codes]

    def _refuse_as_number(self, cell: str, value: float) -> NoReturn:
        fault = "is not a number"
        if looks_numeric(cell):
            other_mark = "has another decimal mark than the rest"
            fault = other_mark if np.isnan(value) else "is infinite or too large"
        self._refuse_stray(cell, fault)

    def _refuse_stray(self, cell: str, fault: str) -> NoReturn:
        drop, line = "--drop the column, " * self.droppable, self.line_of(cell)
        advice = f"correct it, name it with --missing, {drop}or {skipping(line)}"
        stray = StrayCell(self._about(cell, f"{fault}; {advice}"))
        stray.row = int(np.argmax(self.lines == line))
        raise stray

    def is_word(self, row: int) -> bool:
        """Whether this row's cell is neither missing nor a number, exact or censored."""
        code = self.codes[row]
        unread = code in self._present and np.isnan(self.distinct_numbers[code])
        return bool(unread) and not (looks_numeric(self.cell(row)) or is_censored(self.cell(row)))

    @cached_property
    def unit(self) -> str:
        """The commonest unit among its numbers, or an empty string if none has one."""
        return _commonest(self._quantities[1])

    @cached_property
    def _symbols(self) -> np.ndarray:
        """Each distinct cell's unit symbol. A run of version 2 ignores case, and so has none."""
        symbols = np.full(len(self.cells), "", object)
        if self.unit not in SIGNS and self.conventions.version > 2:
            cells = self.cells.take(self._present).to_pylist()
            symbols[self._present] = list(map(symbol_of, cells))
        return symbols

    @property
    def symbol(self) -> str:
        """Its unit as the standard spells it, if its cells do so and the unit has a prefix."""
        return _commonest(self._symbols)

    def _require_one_scale(self, values: np.ndarray, units: np.ndarray) -> None:
        if not self.unit:
            return
        bare, usual = (units == "") & (np.abs(values) > 0), units == self.unit
        other = ((units != "") & ~usual) | ((self._symbols != "") & (self._symbols != self.symbol))
        if _MULTIPLIER.fullmatch(self.unit):
            other |= bare
        elif self.unit == PERCENT:  # 45 beside 45% has lost its sign, whereas 0.45 is a fraction
            other |= bare & (np.abs(values) > max(1, 10 * np.nanmax(np.abs(values[usual]))))
        for index in np.flatnonzero(other)[:1]:
            self.refuse(
                self.cells[index].as_py(),
                f"is not in {self.symbol or self.unit!r}, as other cells are; give the column one "
                "unit, or pass --categorical or --drop",
            )

    @cached_property
    def days(self) -> np.ndarray:
        """Each row's date in days since 1970, with NaN where it is missing."""
        doubtful, order = self.date_orders.doubtful, self.conventions.dates
        if doubtful and order is None:
            by_year = ", or --dates year-first" * self.date_orders.could_be_year_first
            self.refuse(
                doubtful,
                "could have its day or its month first; pass --dates day-first or "
                f"--dates month-first{by_year}",
            )
        days = self._distinct_days
        if np.isnan(days[self._present]).any():
            serials = numeric_dates.from_serials(self.distinct_numbers, self.name)
            days = np.where(np.isnan(days), serials, days)
        for index in self._present[np.isnan(days[self._present])][:1]:
            fault = f"is not a {order + ' ' if doubtful and order else ''}date"
            if self._fits_year_first():
                advice = "every cell fits --dates year-first, so pass that if the year comes first"
                self.refuse(self.cells[index].as_py(), f"{fault}; {advice}, or else correct it")
            self._refuse_stray(self.cells[index].as_py(), fault)
        return days[self.codes]

    def _fits_year_first(self) -> bool:
        possible = self.date_orders.could_be_year_first
        return possible and not np.isnan(self._dates.days(dates.YEAR_FIRST, None)).any()

    @cached_property
    def labels(self) -> list[str | None]:
        """Each distinct cell in a form that ignores case, spacing and how a number is written."""
        conventions = self.conventions
        missing = set(MISSING if self.kind == "labels" else MISSING_NUMBER)
        missing -= {code.casefold() for code in conventions.not_missing}
        codes = {self._label(code) for code in conventions.missing}
        cells = self.cells.to_pylist()
        forms = [None if cell.casefold() in missing else self._label(cell) for cell in cells]
        if self.kind == "dates" and not self.could_be_numbers and conventions.version > 1:
            pairs = zip(forms, self._distinct_days, strict=True)
            forms = [form if np.isnan(day) else dates.describe_day(day) for form, day in pairs]
        return [None if form in codes else form for form in forms]

    def _label(self, cell: str) -> str:
        found = parse_quantity(cell, self.conventions.decimal or ".")
        if found is None or found.unit not in SIGNS:
            return " ".join(cell.split()) if self.conventions.verbatim else canonical(cell)
        number = self._value(found)
        return f"{number + 0.0:.17g}" if number % 1 == 0 else repr(number)

    def label_counts(self, rows: np.ndarray | slice = slice(None)) -> Counter[str | None]:
        counts: Counter[str | None] = Counter()
        for code, count in zip(*np.unique(self.codes[rows], return_counts=True), strict=True):
            counts[self.labels[code]] += int(count)
        return counts

    def coded(self, levels: list[str | None]) -> np.ndarray:
        """Each row's index among these labels, or -1."""
        indices = {level: index for index, level in enumerate(levels)}
        codes = np.array([indices.get(label, -1) for label in self.labels])
        if self.kind != "labels":  # the few rows here may only look like numbers or dates
            for index, cell in enumerate(self.cells.to_pylist()):
                if cell.casefold() not in MISSING:
                    codes[index] = indices.get(self._label(cell), codes[index])
        return codes[self.codes]

    def spellings(self) -> dict[str | None, str]:
        """The commonest way in which each label is written."""
        rarest_first = np.argsort(-self.counts, kind="stable")[::-1]
        return {self.labels[index]: self.cells[index].as_py() for index in rarest_first}

    def cell(self, row: int) -> str:
        return self.cells[self.codes[row]].as_py()

    def refuse(self, cell: str, fault: str) -> NoReturn:
        raise InputError(self._about(cell, fault))

    def _about(self, cell: str, fault: str) -> str:
        line = self.line_of(cell)
        return f"line {line}: {cell[:_LONGEST_QUOTE]!r} in column {self.name!r} {fault}"

    def line_of(self, cell: str) -> int:
        """The first line that has this cell."""
        return int(self.lines[np.argmax(self.codes == self.cells.index(cell).as_py())])


def _commonest(texts: np.ndarray) -> str:
    """The commonest text that is not empty, if there is one."""
    return next(iter(Counter(texts[texts != ""]).most_common(1)), ("", 0))[0]
