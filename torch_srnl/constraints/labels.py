"""Sets whose arguments came as pandas objects, and so name their coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_srnl.constraints.base import Constraint

_UNNAMED = {"low": -math.inf, "high": math.inf, "A": 0.0, "A_eq": 0.0}
"""What a coordinate gets if an argument leaves it out. The other arguments must name all."""


def labels_of(**arguments: Any) -> dict[str, list[str]]:
    """For each argument, a Series' index or a DataFrame's columns, if those are text."""
    last_axes = {key: list(value.axes[-1]) for key, value in arguments.items() if _is_pandas(value)}
    return {key: axis for key, axis in last_axes.items() if all(isinstance(a, str) for a in axis)}


def aligned(**arguments: Any) -> list[Any]:
    """The arguments, with the same labels in the same order if all of them have labels."""
    labels = labels_of(**arguments)
    if len(labels) < len(arguments):
        return list(arguments.values())
    names = list(dict.fromkeys(name for axis in labels.values() for name in axis))
    return [
        value.astype(float).reindex(names, axis=value.ndim - 1, fill_value=_UNNAMED[key])
        if labels[key] != names
        else value
        for key, value in arguments.items()
    ]


def in_order(constraint: Any, names: Sequence[str]) -> Any:
    """The same set for vectors whose coordinates have these names."""
    if type(constraint) not in Constraint.built_in.values():
        return constraint  # a user's class cannot be built anew
    arguments, labelled = constraint._arguments(), constraint._labels
    if "sets" in arguments and "shapes" not in arguments:  # an intersection
        parts = [in_order(part, names) for part in arguments["sets"]]
        return constraint if parts == arguments["sets"] else constraint._rebuild({"sets": parts})
    for key, labels in labelled.items():
        subject = f"{type(constraint).__name__}'s {key}"
        if unknown := [label for label in labels if label not in names]:
            raise ValueError(f"{subject} has the label {unknown[0]!r}, which is no column of X")
        if len(set(labels)) < len(labels):
            raise ValueError(f"{subject} has the same label twice")
        if key not in _UNNAMED and (absent := [name for name in names if name not in labels]):
            raise ValueError(f"{subject} has no entry for the column {absent[0]!r}")
        arguments[key] = _reordered(arguments[key], labels, names, _UNNAMED.get(key, 0.0))
        if key == "matrix":
            arguments[key] = _reordered(arguments[key].mT, labels, names, 0.0)
    return constraint._rebuild(arguments) if labelled else constraint


def _reordered(values: Tensor, labels: list[str], names: Sequence[str], fill: float) -> Tensor:
    places = [labels.index(name) if name in labels else -1 for name in names]
    return torch.nn.functional.pad(values, (0, 1), value=fill)[..., places]


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "axes") and hasattr(value, "reindex")
