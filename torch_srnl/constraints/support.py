"""The constraints of ``torch.distributions``, read as sets of tensors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_srnl.constraints.box import Box
from torch_srnl.constraints.composite import Member
from torch_srnl.constraints.from_torch import TorchConstraint, bounds_of, kind_of
from torch_srnl.constraints.semidefinite import PositiveSemidefinite
from torch_srnl.constraints.shaped import Shaped
from torch_srnl.constraints.simplex import Simplex
from torch_srnl.core.tensors import broadcasts_to
from torch_srnl.mobility import Layout

_EVENT_AXES = {"simplex": 1, "semidefinite": 2}
"""The number of a tensor's last axes that each kind of set acts on."""


class Support(Shaped):
    """A set that acts as torch's constraint does: on a tensor's last axes, or by broadcasting.

    Attributes:
        kind: as `kind_of` gives it.
        bounds: the two ends of an interval, and otherwise None.
    """

    def __init__(self, kind: str, bounds: list[Tensor] | None = None) -> None:
        self.kind, self.bounds = kind, bounds

    def _arguments(self) -> dict[str, Any]:
        return {"kind": self.kind, "bounds": self.bounds}

    def __repr__(self) -> str:
        return f"Support({self.kind!r})"

    def member(self, start: int, shape: Sequence[int]) -> Member:
        size, given = math.prod(shape), f"was given a tensor, or a row, of shape {tuple(shape)}"
        if self.bounds is not None:
            for end in self.bounds:
                if not broadcasts_to(end.shape, shape):
                    raise ValueError(f"{self} has bounds of shape {tuple(end.shape)}, but {given}")
            ends = (end.expand(tuple(shape)).flatten() if end.ndim else end for end in self.bounds)
            return Member(Box(*ends), Layout(start, size))
        axes = _EVENT_AXES[self.kind]
        if len(shape) < axes:
            raise ValueError(f"{self} acts on {'matrices' if axes > 1 else 'vectors'}, but {given}")
        event = shape[-axes:]
        region = Simplex() if self.kind == "simplex" else PositiveSemidefinite().of_shape(*event)
        return Member(region, Layout(start, math.prod(event), size // math.prod(event)))


def tensor_set(constraint: Any) -> Any:
    """The set of tensors that one of torch's constraints stands for. Anything else is returned.

    The whole real line gives None.
    """
    if not isinstance(constraint, TorchConstraint):
        return constraint
    kind = kind_of(constraint)
    if kind != "interval":
        return Support(kind)
    low, high = bounds_of(constraint)
    if low.ndim or high.ndim:
        return Support(kind, [low, high])
    return None if (low, high) == (-math.inf, math.inf) else Box(low, high)
