"""A diagonal D for a group whose tensors form several vectors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_srnl.core import checks
from torch_srnl.core.plain import Declared


class Diagonals(Declared):
    """What `tune` gives a group with ``scope="tensor"`` or ``"row"``.

    Attributes:
        values: for each parameter, a number or the diagonal for its slice of one vector. A tensor's
            rows share it.
    """

    def __init__(self, values: Sequence[Tensor | float]) -> None:
        self.values = [checks.array("preconditioner", each, (0, 1)) for each in values]

    def _arguments(self) -> dict[str, Any]:
        return {"values": self.values}

    def __repr__(self) -> str:
        return f"Diagonals(<{len(self.values)} tensors>)"

    def __rmul__(self, factor: float) -> Diagonals:
        return Diagonals([factor * each for each in self.values])

    def joined(self, places: Sequence[int], widths: Sequence[int]) -> Tensor:
        """For the vector that slices of these widths, of the parameters at these places, form."""
        if max(places) >= len(self.values):
            raise ValueError(f"the preconditioner was tuned for only {len(self.values)} tensors")
        chosen = [self.values[place] for place in places]
        for each, width in zip(chosen, widths, strict=True):
            checks.fits("preconditioner", each, width)
        if len(chosen) == 1:
            return chosen[0]
        return torch.cat([each.expand(width) for each, width in zip(chosen, widths, strict=True)])
