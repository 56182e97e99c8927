"""The set that the command line's options describe."""

from __future__ import annotations

import math

import numpy as np
import torch

from torch_srnl.constraints import Ball, Box, Constraint, Intersection, L1Ball, Ordered, Simplex
from torch_srnl.tabular import InputError
from torch_srnl.tabular.options import SETS


def parse_constraint(text: str) -> Constraint | None:
    """The set of a ``--constraint``, which acts on the standardised coefficients."""
    kind, *words = text.strip().lower().split(":")
    try:
        match kind, [float(word) for word in words]:
            case "none", []:
                return None
            case "ball", [radius]:
                return Ball(radius)
            case "l1", [radius]:
                return L1Ball(radius)
            case "box", [radius]:
                return Box(-radius, radius)
            case "box", [low, high]:
                return Box(low, high)
            case "nonnegative", []:
                return Box(0, math.inf)
            case "simplex", [] | [_] as total:
                return Simplex(*total)
            case "ordered", []:
                return Ordered()
    except ValueError as error:
        raise InputError(f"--constraint {text!r}: {error}") from error
    raise InputError(f"--constraint {text!r} is not one of {SETS}")


def with_bounds(constraint: Constraint | None, bounds: np.ndarray) -> Constraint | None:
    """The set, cut by the lower and upper ends ``(2, features)``."""
    lows, highs = bounds
    try:
        if np.isfinite(bounds).any():
            if isinstance(constraint, Box):
                lows, highs = (
                    lows.clip(min=float(constraint.low)),
                    highs.clip(max=float(constraint.high)),
                )
                constraint = None
            if (lows >= highs).any():
                raise ValueError("a bound lies outside it")
            box = Box(lows, highs)
            constraint = box if constraint is None else Intersection(box, constraint)
        if constraint is not None:
            constraint.project(torch.full((len(lows),), 1e3, dtype=torch.float64, device="cpu"))
    except ValueError as error:
        raise InputError(f"the constraint leaves no room: {error}") from error
    return constraint
