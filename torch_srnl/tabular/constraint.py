"""The set that the command line's options describe."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch

from torch_srnl.constraints import Ball, Box, Constraint, Intersection, L1Ball, Ordered, Simplex
from torch_srnl.tabular import InputError
from torch_srnl.tabular.encoding import Feature
from torch_srnl.tabular.table import Table, canonical
from torch_srnl.tabular.target import Target

FORMS = "ball:R, l1:R, box:R, box:LOW:HIGH, nonnegative, simplex[:TOTAL], ordered or none"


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
    raise InputError(f"--constraint {text!r} is not one of {FORMS}")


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


def with_bounds(
    constraint: Constraint | None,
    bounds: Sequence[tuple[str, float, float]],
    table: Table,
    features: dict[int, Feature],
    target: Target,
) -> Constraint | None:
    """The set, cut by bounds that are given in the columns' own units."""
    owners = [
        (index, feature, label) for index, feature in features.items() for label in feature.labels
    ]
    lows, highs = np.full(len(owners), -math.inf), np.full(len(owners), math.inf)
    if isinstance(constraint, Box):
        lows[:], highs[:] = float(constraint.low), float(constraint.high)
    for name, low, high in bounds:
        chosen = [
            k
            for k, (_, feature, label) in enumerate(owners)
            if feature.levels and canonical(label) == canonical(name)
        ]
        index = None if chosen else table.find(name, "the bounded column")
        chosen += [k for k, owner in enumerate(owners) if owner[0] == index]
        if not chosen:
            raise InputError(
                f"the bounded column {name!r} is not a feature: it is the target, or was dropped"
            )
        for k in chosen:
            unit = owners[k][1].scale / target.scale
            lows[k], highs[k] = max(lows[k], low * unit), min(highs[k], high * unit)
            if lows[k] >= highs[k]:
                raise InputError(f"the bounds on {name!r} leave no room for its coefficient")
    if bounds:
        box = Box(lows, highs)
        constraint = (
            box
            if constraint is None or isinstance(constraint, Box)
            else Intersection(box, constraint)
        )
    try:
        if constraint is not None:
            constraint.project(torch.full((len(owners),), 1e3, dtype=torch.float64, device="cpu"))
    except ValueError as error:
        raise InputError(f"the constraint leaves no room: {error}") from error
    return constraint
