"""An estimator's set, for the columns of the table that it is given."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import TypeAlias

import numpy as np

from torch_srnl.constraints import Box, Constraint, as_convex_set
from torch_srnl.constraints.from_torch import vector_set
from torch_srnl.constraints.labels import in_order

Bound: TypeAlias = Box | tuple[float | None, float | None]


def for_columns(
    constraint: Constraint | Mapping[str, Bound] | None, names: Sequence[str]
) -> Constraint | None:
    """The constraint as a set over the columns in their order.

    If the columns have no names, a bound that is a Series counts by position.
    """
    if isinstance(constraint, Mapping):
        return _box(constraint, names)
    constraint = vector_set(constraint)
    if constraint is not None:
        as_convex_set(constraint)
    return in_order(constraint, names) if constraint is not None and names else constraint


def _box(bounds: Mapping[str, Bound], names: Sequence[str]) -> Box:
    if not names:
        raise ValueError(
            "constraint has bounds by name, but X has no column names; pass a DataFrame, or call "
            "set_output(transform='pandas') on the pipeline"
        )
    lows, highs = np.full((2, len(names)), [[-math.inf], [math.inf]])
    for key, bound in bounds.items():
        chosen = [name == key if key in names else fnmatchcase(name, str(key)) for name in names]
        if not any(chosen):
            close = difflib.get_close_matches(str(key), names, 1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"constraint's key {key!r} matches no column of X{hint}")
        low, high = _ends(key, bound)
        lows[chosen], highs[chosen] = lows[chosen].clip(min=low), highs[chosen].clip(max=high)
        if (lows > highs).any():
            raise ValueError(f"the bounds on {key!r} leave no room for its coefficient")
    return Box(lows, highs)


def _ends(key: str, bound: Bound) -> tuple[float, float]:
    if isinstance(bound, Box) and not (bound.low.ndim or bound.high.ndim):
        return float(bound.low), float(bound.high)
    if isinstance(bound, tuple | list) and len(bound) == 2:
        low, high = bound
        return -math.inf if low is None else low, math.inf if high is None else high
    raise TypeError(
        f"constraint[{key!r}] must be a pair (low, high) or a Box of two numbers, got {bound!r}"
    )
