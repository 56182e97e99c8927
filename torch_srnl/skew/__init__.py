"""Antisymmetric operators J. They know nothing of sets.

To add one, subclass `Skew` in a new file, and define `_arguments` and what that class asks for. Add
a line to ``MOBILITIES`` in ``tests/constraints/catalogue.py``, and to ``SKEWS`` in
``tests/kernels/test_law.py``.
"""

from __future__ import annotations

import numbers
from typing import TypeAlias

from torch import Tensor

from torch_srnl.core.types import Numbers, PointFunction
from torch_srnl.skew.band import BandSkew, BlockSkew
from torch_srnl.skew.base import Skew
from torch_srnl.skew.cross import CrossSkew
from torch_srnl.skew.dense import DenseSkew
from torch_srnl.skew.field import FieldSkew
from torch_srnl.skew.low_rank import LowRankSkew

__all__ = [
    "BandSkew",
    "BlockSkew",
    "CrossSkew",
    "DenseSkew",
    "FieldSkew",
    "LowRankSkew",
    "Skew",
    "SkewLike",
    "as_skew",
]

SkewLike: TypeAlias = Numbers | Skew | PointFunction | None
"""What ``skew=`` takes."""


def as_skew(value: SkewLike) -> Skew:
    """The operator that a ``skew=`` argument stands for."""
    if isinstance(value, Skew):
        return value
    if value is None:
        return BandSkew(0.0)
    if isinstance(value, numbers.Real) or (isinstance(value, Tensor) and value.ndim == 0):
        return BandSkew(value)
    return FieldSkew(value) if callable(value) else DenseSkew(value)
