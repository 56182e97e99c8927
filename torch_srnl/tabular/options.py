"""What the user asked for. This imports nothing slow, as ``--help`` needs it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch_srnl.tabular import InputError

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
SETS = "ball:R, l1:R, box:R, box:LOW:HIGH, nonnegative, simplex[:TOTAL], ordered or none"
SAMPLERS = ("auto", "ReflectedHMC", "ReflectedSGHMC", "SRNSGLD", "PSGLD")


@dataclass(frozen=True)
class Reading:
    """How to read a file; None leaves the choice to the reader.

    Attributes:
        dates: "day-first" or "month-first".
        missing: further codes for a missing value.
        not_missing: usual codes that are labels here.
        all_rows: whether rows that look like totals are data.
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


@dataclass(frozen=True)
class Request:
    """The model and the run. Columns are given by name or by index."""

    target: str
    task: str | None = None
    constraint: str = "none"
    bounds: Sequence[tuple[str, float, float]] = ()
    drop: Sequence[str] = ()
    keep: Sequence[str] = ()
    categorical: Sequence[str] = ()
    prior_scale: float = 2.5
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
                "--prior-scale and --max-draws must be positive, and --bias above 0 and at most 0.5"
            )

    @property
    def prior(self) -> float | None:
        """The estimators' ``prior_scale``, which is None for a flat prior."""
        return None if self.prior_scale == math.inf else self.prior_scale


def parse_bound(text: str) -> tuple[str, float, float]:
    """``NAME=LOW:HIGH``, where either end may be left out."""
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
