"""The ``transform=`` option: which coordinates are stepped in other variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_srnl.constraints.named import matching
from torch_srnl.core import checks
from torch_srnl.core.plain import Declared
from torch_srnl.transforms import LOGARITHM


class SoftplusScales(Declared, stored_as="Knees"):
    """The changes of variables that `tune` has chosen for a group.

    Attributes:
        values: for each parameter, the scales for its slice of one vector, or None if it is left
            as it is. Nearer to the wall than its scale the map is a logarithm, and beyond it is
            linear.
    """

    def __init__(self, values: Sequence[Tensor | None]) -> None:
        self.values = [
            None
            if each is None
            else checks.array("transform's softplus scales", each, (1,), infinite=True)
            for each in values
        ]

    def _arguments(self) -> dict[str, Any]:
        return {"values": self.values}

    def __repr__(self) -> str:
        count = sum(int(each.count_nonzero()) for each in self.values if each is not None)
        return f"SoftplusScales(<{count} coordinates>)"


TransformLike: TypeAlias = bool | str | Sequence[str] | SoftplusScales
"""What a sampler's ``transform=`` takes."""


def checked_transform(value: TransformLike) -> bool | list[str] | SoftplusScales:
    """Check a ``transform=`` argument, and return it in the form that a group keeps."""
    if isinstance(value, bool | SoftplusScales):
        return value
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"transform must be True, False or names of parameters, got {value!r}")
    return list(names)


def softplus_scales_of_tensors(
    groups: Sequence[Mapping[str, Any]], index: int
) -> list[Tensor | None]:
    """For each of a group's tensors: its scales, one scale for all its elements, or None."""
    group = groups[index]
    option, count = group.get("transform", False), len(group["params"])
    plain = torch.tensor(LOGARITHM, dtype=torch.float64, device="cpu")
    if isinstance(option, SoftplusScales):
        if len(option.values) != count:
            raise ValueError(f"transform was tuned for {len(option.values)} tensors, not {count}")
        return option.values
    if isinstance(option, bool) or not option:
        return [plain if option else None] * count
    if "param_names" not in group:
        raise ValueError("names in transform need named parameters: pass model.named_parameters()")
    names = [name for other in groups for name in other.get("param_names", ())]
    chosen = {name for key in option for name in matching("transform's name", key, names)}
    return [plain if name in chosen else None for name in group["param_names"]]
