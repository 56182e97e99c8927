"""A set's wall as a force, so that a law is narrow for one reason only: its gradient.

A face at a mean depth m confines the chains about as the barrier ``-log(depth)`` would. Expanded to
second order about m, that has the precision ``1 / m^2`` across the face, which is exact for an
exponential law. It is linear for a flat face, and so adds no sampling error to a fit.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.core.tensors import norm, positive
from torch_srnl.mobility import Mobility, Preconditioner
from torch_srnl.target import Part

_PRESSED = 0.5
"""A face with this `Wall.contact` or more is active. A half-normal law has 0.7."""

_WITHIN_REACH = 0.05
"""The contact of a face 2.6 sds away. A long step keeps the chains that far from an active one."""

_INWARD_GAIN = 3.0
"""Straight flights press a law on a curved wall even against an inward force. Each bounce then adds
to the next kick, and the law retreats this many times as far, as measured on normals in balls."""

_NUDGE = 1e-6
"""The share of the draws' spread over which a depth's derivative is taken."""


class Wall:
    """One part's wall, as some draws ``(..., rows * size)`` and their gradients have met it.

    Attributes:
        contact: for each face, how much of the law's narrowness across it is its own doing. It is
            1 under an exponential law, and falls as a normal density does with its distance in sds.
    """

    def __init__(self, part: Part, positions: Tensor, gradients: Tensor) -> None:
        self._part, self._shape, region = part, positions.shape, part.remaining
        self._x = x = positions.reshape(-1, part.size)
        self._relative = self.contact = x.new_zeros(0)
        self._fallback: Tensor | float = 0.0
        if region is None or not region.face_count(part.size):
            return
        if not region.has_depth:
            self._fallback = _by_steins_identity(positions, gradients)
            return
        depth = region.depth(x).clamp_min(0).view(-1, part.rows, region.face_count(part.size))
        mean = positive(depth.mean(0)).clamp_min(torch.finfo(torch.float32).tiny)
        relative = depth / mean - 1
        variation = relative.square().mean(0).clamp_max(1)
        # Faces that are alike would add up, yet together they can confine no more than every axis.
        share = (part.size / positive(variation.sum(-1, keepdim=True))).clamp_max(1)
        self.contact = share * ((1 - 1 / variation) / 2).exp()
        self._pressure, self._share = share / mean, share
        self._relative = relative

    @property
    def active_faces(self) -> float:
        """About how many faces one vector meets."""
        return float(self.contact.sum()) / self._part.rows

    def force(self, spared: Tensor | None = None) -> Tensor | float:
        """What to add to each gradient. Faces that are ``spared`` count only by their bend."""
        if not self._relative.numel():
            return self._fallback
        across = self._relative if spared is None else self._relative.masked_fill(spared, 0.0)
        return self._along_normals(across - 1)

    def contact_force(self) -> Tensor | float:
        """The part of `force` that acts across the faces, as far as the chains meet them."""
        if not self._relative.numel():
            return self._fallback
        return self._along_normals(self.contact * self._relative)

    def strain(self, preconditioner: Preconditioner) -> Tensor | float:
        """For each draw, the log density's change if every face in contact pushed the law away.

        Each does so by a share of its mean depth that is its `_nearness` under this D.
        """
        if not self._relative.numel():
            return 0.0
        return (self._relative * self.contact * self._nearness(preconditioner)).sum((1, 2))

    def retreat(self, preconditioner: Preconditioner, gradients: Tensor) -> Tensor:
        """How each draw moves, if each face within reach moves by the mean drift across it."""
        part, region, x = self._part, self._part.remaining, self._x
        assert region is not None
        mobility = Mobility(None, preconditioner, part.plane)
        drift = mobility.apply(gradients.reshape(x.shape))
        nudge = _NUDGE * norm(x.std(0)) / positive(norm(drift).mean())
        gains = (region.depth(x + nudge * drift) - region.depth(x)) / nudge
        reach = (self.contact / _WITHIN_REACH).minimum(self._share)
        outward = gains.view(self._relative.shape).nanmean(0) * reach
        across = outward.maximum(-_INWARD_GAIN * outward)
        weights = across * self._pressure.square() / positive(self._nearness(preconditioner))
        normals = region.normal_sum(x, weights.repeat(len(self._relative), 1)).nan_to_num(0.0)
        return mobility.apply(normals).view(gradients.shape)

    def stiffest(self, preconditioner: Preconditioner) -> Tensor | None:
        """Flags for each vector's nearest face, as this D measures distances."""
        if not self._relative.numel():
            return None
        nearest = self._nearness(preconditioner).argmax(-1, keepdim=True)
        return torch.zeros_like(self.contact, dtype=torch.bool).scatter_(-1, nearest, True)

    def active_normals(self) -> Tensor:
        """A row for each active face of a part that is one vector."""
        region, faces = self._part.remaining, (self.contact > _PRESSED).flatten().nonzero()
        if region is None or not len(faces):
            return self._x[:0]
        chosen = self._x.new_zeros(len(faces), self.contact.numel()).scatter_(1, faces, 1.0)
        return region.normal_sum(self._x.mean(0).repeat(len(faces), 1), chosen)

    def _nearness(self, preconditioner: Preconditioner) -> Tensor:
        """The variance of this D across each face, over the square of its mean depth."""
        part, x = self._part, self._x[-self._part.rows :]
        assert part.remaining is not None
        covariance = Mobility(None, preconditioner, part.plane).covariance(x)
        return self._pressure.square() * part.remaining.normal_variance(x, covariance)

    def _along_normals(self, weights: Tensor) -> Tensor:
        assert self._part.remaining is not None
        total = self._part.remaining.normal_sum(self._x, (self._pressure * weights).flatten(0, 1))
        return total.nan_to_num(0.0).view(self._shape)


def _by_steins_identity(positions: Tensor, gradients: Tensor) -> Tensor:
    """The wall's force for a set with no faces.

    Without a wall, ``Cov(x, gradient)`` is 1 in each coordinate. Any shortfall is the wall's doing.
    """
    axes = tuple(range(positions.ndim - 1))
    offsets = positions - positions.mean(axes)
    shortfall = (1 - (offsets * gradients).mean(axes)).clamp(0, 1)
    return offsets * (shortfall / offsets.square().mean(axes)).nan_to_num(0.0, 0.0)
