"""A tridiagonal M on laid-out vectors."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.backends.band import coupling, links, relaxation
from torch_srnl.backends.banded.rows import Rows
from torch_srnl.core.tensors import epsilon
from torch_srnl.mobility import Mobility


class Band:
    """A tridiagonal M, in the dtype and on the device of ``like``.

    Attributes:
        diagonal: D's diagonal, with a single entry if they are all equal.
        isotropic: that entry as a float, or None if they differ.
        links: the entries above J's diagonal, along one line of `Rows`; None if J is zero.
    """

    def __init__(self, mobility: Mobility, rows: Rows, like: Tensor) -> None:
        self.mobility, self.rows, preconditioner = mobility, rows, mobility.preconditioner
        self.isotropic = preconditioner.low if preconditioner.low == preconditioner.high else None
        self.diagonal = preconditioner.terms(like)[0][: 1 if self.isotropic else None]
        self.root, self.coupling = self.diagonal.sqrt(), coupling(mobility, like.shape[-1])
        linked = not mobility.symmetric and like.shape[-1] > 1
        self.links = rows.links(links(mobility, like)) if linked else None

    def diffuse(self, vectors: Tensor) -> Tensor:
        """``D v``, which may be v itself."""
        return vectors if self.isotropic == 1 else self.diagonal * vectors

    def apply(self, vectors: Tensor) -> Tensor:
        """``M v``, which may be v itself."""
        if self.links is None:
            return self.diffuse(vectors)
        return self.add_skew(self.diagonal * vectors, vectors)

    def add_skew(self, out: Tensor, vectors: Tensor) -> Tensor:
        """``out += J v``."""
        assert self.links is not None
        line, vectors = out.view(len(out), -1), vectors.flatten(1)
        line[:, :-1].addcmul_(self.links, vectors[:, 1:])
        line[:, 1:].addcmul_(self.links, vectors[:, :-1], value=-1)
        return out

    def weighted(self, vectors: Tensor, square: Tensor | None = None) -> Tensor:
        """``v' D v``, from ``v' v`` if that is given and will do."""
        if not self.isotropic:
            return self.rows.rough_square(self.root * vectors)
        return self.isotropic * (self.rows.rough_square(vectors) if square is None else square)

    def solve_shifted(self, vectors: Tensor, scale: Tensor, largest_scale: float) -> Tensor:
        """``(I + scale M)^-1 v``, by the iteration of Concus, Golub and Widlund."""
        inverse = torch.addcmul(self.diagonal.new_ones(()), scale, self.diagonal).reciprocal_()
        y = plain = vectors * inverse
        if self.links is None or not largest_scale:
            return y
        low, bound = self.mobility.preconditioner.low, self.mobility.skew.bound
        radius = min(largest_scale * bound / (1 + largest_scale * low), self.coupling)
        rate = radius / (1 + math.hypot(1, radius))
        weight, earlier = -scale * inverse, torch.zeros_like(y)
        for _ in range(math.ceil(math.log(epsilon(y) / (4 + 4 * radius), rate))):
            jacobi = plain.addcmul(weight, self.add_skew(torch.zeros_like(y), y))
            earlier, y = y, earlier.lerp(jacobi, relaxation(radius))
        return y
