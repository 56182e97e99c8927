"""The noise's covariance, in the form in which a set asks how far the noise moves its faces."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.core.precision import matmul, narrowed
from torch_srnl.mobility.layout import Layout
from torch_srnl.mobility.plane import Plane, ProductPlane


class Covariance:
    """``diag(diagonal) + left' right``, for vectors of size d.

    A set that acts on each row of a matrix has a covariance for each row, so there is a first
    axis: ``diagonal`` is ``(count, d)``, and ``left`` and ``right`` are ``(count, k, d)``. Vector
    ``i`` of a batch has covariance ``i % count``.

    Attributes:
        isotropic: the variance if it is known to be the same in all directions, and else None.
    """

    def __init__(
        self, diagonal: Tensor, left: Tensor, right: Tensor, isotropic: float | None = None
    ) -> None:
        self._diagonal, self._left, self._right = diagonal, left, right
        self.isotropic = isotropic
        self._planes: dict[Layout, Plane] = {}
        self._blocks: dict[Layout, Covariance] = {}
        self._entries: dict[int, Tensor] = {}
        self._shared: dict[int, tuple[Tensor, Tensor]] = {}

    def along(self, directions: Tensor) -> Tensor:
        """``n' C n`` for one direction n for each vector of a batch, shaped ``(B, 1)``."""
        by_block = directions.unflatten(0, (-1, len(self._diagonal))).transpose(0, 1)
        return self._quadratic(by_block).mT.reshape(-1, 1)

    def along_each(self, directions: Tensor, like: Tensor) -> Tensor:
        """``n' C n`` for m directions that all vectors share, shaped ``(B, m)`` or ``(1, m)``."""
        if id(directions) not in self._shared:  # they are kept, so that their id is not reused
            variances = self._quadratic(directions.expand(len(self._diagonal), -1, -1))
            self._shared[id(directions)] = directions, variances
        return self._tiled(self._shared[id(directions)][1], like)

    def entries(self, like: Tensor, offset: int = 0) -> Tensor:
        """The entries ``[i, i + offset]``, shaped ``(B, d - offset)`` or ``(1, d - offset)``."""
        if offset not in self._entries:
            length = self._diagonal.shape[-1] - offset
            entries = (self._left[..., :length] * self._right[..., offset:]).sum(-2)
            self._entries[offset] = entries if offset else entries + self._diagonal
        return self._tiled(self._entries[offset], like)

    def within(self, plane: Plane | None) -> Covariance:
        """``P C P``, where P projects on the plane. A product's planes are applied in `block`."""
        if plane is None:
            return self
        diagonal, left, right = map(plane.without_fixed, (self._diagonal, self._left, self._right))
        if isinstance(plane, ProductPlane):
            result = Covariance(diagonal, left, right)
            result._planes = plane.factors
            return result
        # P C P = C - N' (N C) - (P C N') N, for the orthonormal normals N.
        normals = narrowed(plane.normals.value, diagonal).expand(len(diagonal), -1, -1)
        moved = diagonal.unsqueeze(1) * normals + matmul(matmul(normals, left.mT), right)
        left = torch.cat([left, -normals, -plane.flatten(moved)], 1)
        return Covariance(diagonal, left, torch.cat([right, moved, normals], 1))

    def block(self, layout: Layout) -> Covariance:
        """The covariance of each of a factor's blocks."""
        if layout not in self._blocks:
            left, right = (
                layout.blocks(factor).transpose(1, 2).flatten(0, 1)
                for factor in (self._left, self._right)
            )
            block = Covariance(layout.take(self._diagonal), left, right, self.isotropic)
            self._blocks[layout] = block.within(self._planes.get(layout))
        return self._blocks[layout]

    def _quadratic(self, directions: Tensor) -> Tensor:
        """From directions ``(count, m, d)`` to variances ``(count, m)``."""
        variances = (self._diagonal.unsqueeze(1) * directions.square()).sum(-1)
        if self._left.shape[1]:
            products = matmul(directions, self._left.mT) * matmul(directions, self._right.mT)
            variances = variances + products.sum(-1)
        return variances

    def _tiled(self, values: Tensor, like: Tensor) -> Tensor:
        return values if len(values) == 1 else values.repeat(len(like) // len(values), 1)
