"""What the user asked for. This imports nothing slow, as ``--help`` needs it."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from torch_srnl.tabular import InputError

VERSION = 3
"""The version of a run folder. It also names the rules by which the run's files are read.

Version 2 brought dates, units and percentages as fractions. Version 3 brought local times,
centuries that follow the data, merged cells, durations in seconds and case in units.
"""

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
SETS = "ball:R, l1:R, box:R, box:LOW:HIGH, nonnegative, simplex[:TOTAL], ordered or none"
SAMPLERS = ("auto", "ReflectedHMC", "ReflectedSGHMC", "SRNSGLD", "PSGLD")


@dataclass(frozen=True)
class Reading:
    """How to read a file; None leaves the choice to the reader.

    Attributes:
        dates: "day-first", "month-first" or "year-first".
        missing: further codes for a missing value.
        not_missing: usual codes that are labels here.
        all_rows: whether rows that look like totals are data.
        latest_year: the last year that two digits can stand for.
        header_line: the header's line in the file, from 1.
        skip_lines: a number of lines at the top, or a list of lines such as "2-3,40,100-".
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    dates: str | None = None
    missing: Sequence[str] = ()
    not_missing: Sequence[str] = ()
    all_rows: bool = False
    latest_year: int | None = None
    header_line: int | None = None
    skip_lines: str | None = None

    def __post_init__(self) -> None:
        if self.latest_year is not None and not 1800 <= self.latest_year <= 2200:
            raise InputError("--latest-year must be from 1800 to 2200")
        spans, line = self._asked_spans(), self.header_line
        if line is not None and (line < 1 or self.header is False):
            raise InputError("--header-line counts from 1, and cannot go with --no-header")
        if line is not None and any(line in span for span in spans):
            raise InputError(
                f"--skip-lines {self.skip_lines} takes the header on line {line} too. Both options "
                f"count from the top of the file: to skip two lines below the header, pass "
                f"--skip-lines {line + 1}-{line + 2}"
            )

    @property
    def skipped(self) -> list[range]:
        """The numbers of the lines that are not to be read, with those above the header."""
        return [span for span in (range(1, self.header_line or 1), *self._asked_spans()) if span]

    def _asked_spans(self) -> list[range]:
        text = "".join(str(self.skip_lines or 0).split())
        if text.isdecimal():
            return [range(1, min(int(text) + 1, sys.maxsize))]
        spans = []
        for part in text.removesuffix(",").split(","):
            found = re.fullmatch(r"([1-9]\d{0,11})(-?)(\d{0,12})", part)
            last = found and int(found[3] or (sys.maxsize - 1 if found[2] else found[1]))
            if not (found and last and int(found[1]) <= last):
                raise InputError(
                    f"--skip-lines {text!r} must be a number of lines at the top, such as 3, or "
                    "lines counted from 1, such as 2-3,40,100-"
                )
            spans.append(range(int(found[1]), last + 1))
        return spans


@dataclass(frozen=True)
class Request:
    """The model and the run. Columns are given by name, by index or by pattern."""

    target: str
    task: str | None = None
    constraint: str = "none"
    bounds: Sequence[tuple[str, float, float]] = ()
    drop: Sequence[str] = ()
    keep: Sequence[str] = ()
    categorical: Sequence[str] = ()
    verbatim: Sequence[str] = ()
    prior_scale: float = 2.5
    bayes_factor: bool = False
    sampler: str = "auto"
    bias: float = 0.05
    chains: int = 8
    draws: int = 500
    max_draws: int = 4000
    seed: int = 0
    progress: bool = True

    def __post_init__(self) -> None:
        if not (self.chains >= 1 and self.draws >= 8 and 0 <= self.seed < 2**32):
            raise InputError(
                "--chains must be at least 1, --draws at least 8, and --seed from 0 to 4294967295"
            )
        if not (self.prior_scale > 0 and 0 < self.bias <= 0.5 and self.max_draws >= 0):
            raise InputError(
                "--prior-scale must be positive, --max-draws at least 0, and --bias above 0 and "
                "at most 0.5"
            )
        if self.bayes_factor and self.constraint == "none" and not self.bounds:
            raise InputError(
                "--bayes-factor compares a constraint with none, so it needs --constraint, "
                "--bound, --positive or --negative"
            )

    @property
    def prior(self) -> float | None:
        """The estimators' ``prior_scale``, which is None for a flat prior."""
        return None if self.prior_scale == math.inf else self.prior_scale


def joined_lines(texts: Sequence[str]) -> str | None:
    """One value of ``--skip-lines`` that leaves out what each of these does."""
    if len(texts) < 2:
        return next(iter(texts), None)
    spans = (span for text in texts for span in Reading(skip_lines=text).skipped)
    return ",".join(f"{s.start}-{s[-1] if s.stop < sys.maxsize else ''}" for s in spans) or None


def parse_bound(text: str) -> tuple[str, float, float]:
    """The name and the two ends in ``NAME=LOW:HIGH``, where either end may be left out."""
    name, _, ends = text.rpartition("=")
    try:
        low, high = (
            float(end or far) for end, far in zip(ends.split(":"), ("-inf", "inf"), strict=True)
        )
    except ValueError as error:
        raise InputError(
            f"--bound {text!r} must look like NAME=LOW:HIGH, NAME=LOW: or NAME=:HIGH"
        ) from error
    if not (name and low < high):
        raise InputError(f"--bound {text!r} needs a name, and a low end below the high one")
    return name, low, high
