"""How named tensors lie side by side in one long vector for each chain."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import Box, ConvexSet, as_convex_set
from torch_srnl.mobility import Plane
from torch_srnl.target.energy import Weights
from torch_srnl.transforms import ChangeOfVariables
from torch_srnl.transforms.product import factors_of


class Segment(NamedTuple):
    """The columns of a long vector that hold ``rows`` shorter vectors, each of this ``size``."""

    start: int
    rows: int
    size: int
    dtype: torch.dtype
    device: torch.device

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.rows * self.size)

    def take(self, x: Tensor) -> Tensor:
        """The shorter vectors, ``(B * rows, size)``, in their dtype and on their device."""
        if x.shape[1] == self.size and x.dtype is self.dtype and x.device == self.device:
            return x
        return x[:, self.columns].reshape(-1, self.size).to(self.dtype).to(self.device)

    def like(self, chains: int = 1) -> Tensor:
        """A tensor that takes no memory, with the shape and the kind of what `take` gives."""
        zero = torch.zeros((), dtype=self.dtype, device=self.device)
        return zero.expand(chains * self.rows, self.size)


def join(segments: Sequence[Segment], pieces: Sequence[Tensor]) -> Tensor:
    """Undo `Segment.take` for all the segments, on the device of the first."""
    if len(segments) == 1 and segments[0].rows == 1:
        return pieces[0]
    pairs = zip(segments, pieces, strict=True)
    rows = [piece.reshape(-1, segment.rows * segment.size) for segment, piece in pairs]
    return rows[0] if len(rows) == 1 else torch.cat([row.to(rows[0].device) for row in rows], 1)


def by_vector(values: Sequence[Tensor], like: Tensor) -> Tensor:
    """The segments' values, each ``(B * rows, k)``, as ``(B, all the rows, k)``."""
    return torch.cat([value.unflatten(0, (len(like), -1)).to(like.device) for value in values], 1)


@dataclass(frozen=True)
class Part:
    """Tensors that are joined into the vectors of one set.

    Attributes:
        widths: for each tensor's name in messages, the size of its slice of one vector.
        region: the set of the parameters x, or None.
        variables: the map from the stepped variables u to x, or None if u is x.
        storage: the coarsest dtype in which x is stored.
    """

    widths: Mapping[str, int]
    segment: Segment
    region: ConvexSet | None
    weights: Weights
    variables: ChangeOfVariables | None
    storage: torch.dtype

    @property
    def rows(self) -> int:
        return self.segment.rows

    @property
    def size(self) -> int:
        return self.segment.size

    @property
    def columns(self) -> slice:
        return self.segment.columns

    @cached_property
    def remaining(self) -> ConvexSet | None:
        """The set that u is confined to: the walls that the change of variables leaves."""
        left = self.region if self.variables is None else self.variables.remaining
        return None if left is None else as_convex_set(left)

    @cached_property
    def plane(self) -> Plane | None:
        """The plane of that set's equalities."""
        return None if self.remaining is None else self.remaining.plane(self.size)

    @property
    def softplus_scales(self) -> Tensor:
        """The scale of each coordinate's change of variables, or zero where it has none."""
        if self.variables is None:
            return torch.zeros(self.size, dtype=torch.float64, device="cpu")
        return self.variables.softplus_scales

    def unbounded(self) -> Tensor:
        """Flags for the coordinates of one vector that no wall and no equality involves."""
        flags = torch.ones(self.size, dtype=torch.bool, device="cpu")
        for _, _, member in factors_of(self.remaining, self.size) if self.remaining else ():
            if member is not None:
                box = member.region
                free = isinstance(box, Box) and box.low.isinf() & box.high.isinf()
                member.layout.blocks(flags).copy_(torch.as_tensor(free, device="cpu"))
        return flags

    def take(self, x: Tensor) -> Tensor:
        return self.segment.take(x)

    def is_in(self, region: ConvexSet, x: Tensor) -> Tensor:
        """For each chain, ``(B, 1)``: whether all this part's vectors lie in the set."""
        return region.contains(self.take(x)).view(len(x), -1).all(-1, keepdim=True).to(x.device)

    def to_parameters(self, u: Tensor) -> Tensor:
        return u if self.variables is None else self.variables.forward(u)

    def from_parameters(self, x: Tensor) -> Tensor:
        return x if self.variables is None else self.variables.inverse(x)

    def with_softplus_scales(self, softplus_scales: Tensor) -> Part:
        """The part in other variables, from a softplus scale for each column. Rows share theirs."""
        if self.region is None:
            return self
        softplus_scales = softplus_scales.view(self.rows, -1)
        shared = softplus_scales.gather(0, softplus_scales.abs().argmax(0, keepdim=True))[0]
        variables = ChangeOfVariables(self.region, shared, self.storage)
        return replace(self, variables=variables if variables.softplus_scales.any() else None)
