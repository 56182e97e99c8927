"""What an intersection and a product share: their faces are those of their members, in order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints.base import Capability, ConvexSet, Exponentials
from torch_srnl.mobility import Covariance, Layout


class Member(NamedTuple):
    """A set, and the coordinates that it acts on."""

    region: ConvexSet
    layout: Layout

    @property
    def face_count(self) -> int:
        return self.layout.count * self.region.face_count(self.layout.size)


class Composite(ConvexSet):
    """A set whose points are those that all of its members admit."""

    @property
    def regions(self) -> Sequence[ConvexSet]:
        """The members' sets."""
        raise NotImplementedError

    def members(self, size: int) -> Sequence[Member]:
        """Each member's set with the coordinates that it acts on, for vectors of this size."""
        raise NotImplementedError

    @cached_property
    def capabilities(self) -> Capability:  # type: ignore[override]
        """What all the members can do. The wall is curved if that of any member is."""
        found = Capability.PROJECTION
        if all(region.has_depth for region in self.regions):
            found |= Capability.FACES
            if any(Capability.LEVEL_FUNCTION in region.capabilities for region in self.regions):
                found |= Capability.LEVEL_FUNCTION
        if all(Capability.RAY_EXIT in region.capabilities for region in self.regions):
            found |= Capability.RAY_EXIT
        return found

    @property
    def is_polyhedron(self) -> bool:  # type: ignore[override]
        return all(region.is_polyhedron for region in self.regions)

    def holds(self, x: Tensor, precision: float) -> Tensor:
        inside = torch.ones_like(x[:, 0], dtype=torch.bool)
        for region, layout in self.members(x.shape[-1]):
            admitted = region.holds(layout.take(x), precision)
            inside = inside & admitted.reshape(len(x), layout.count).all(-1)
        return inside

    def face_count(self, size: int) -> int:
        return sum(member.face_count for member in self.members(size))

    def depth(self, x: Tensor) -> Tensor:
        members = self.members(x.shape[-1])
        return self._joined(x, [region.depth(layout.take(x)) for region, layout in members])

    def normal_variance(self, x: Tensor, covariance: Covariance) -> Tensor:
        variances = [
            region.normal_variance(layout.take(x), self._covariance_of(layout, covariance))
            for region, layout in self.members(x.shape[-1])
        ]
        return self._joined(x, variances)

    def face_draws(self, like: Tensor, exponentials: Exponentials) -> Tensor:
        members = self.members(like.shape[-1])
        draws = [region.face_draws(layout.take(like), exponentials) for region, layout in members]
        return self._joined(like, draws)

    def curved_normals(self, x: Tensor, weights: Tensor) -> Tensor:
        total = torch.zeros_like(x)
        for (region, layout), share in self._by_member(weights, x):
            if Capability.LEVEL_FUNCTION in region.capabilities:
                layout.put(total, layout.take(total) + region.curved_normals(layout.take(x), share))
        return total

    def slopes(self, x: Tensor, direction: Tensor) -> Tensor:
        members = self.members(x.shape[-1])
        return self._joined(x, [r.slopes(lay.take(x), lay.take(direction)) for r, lay in members])

    def normal_sum(self, x: Tensor, weights: Tensor) -> Tensor:
        total = torch.zeros_like(x)
        for (region, layout), share in self._by_member(weights, x):
            layout.put(total, layout.take(total) + region.normal_sum(layout.take(x), share))
        return total

    def sag(self, x: Tensor, move: Tensor) -> Tensor:
        members, move = self.members(x.shape[-1]), move.expand_as(x)
        return self._joined(x, [r.sag(lay.take(x), lay.take(move)) for r, lay in members])

    def fit_margin(self, margin: Tensor, like: Tensor) -> Tensor:
        fitted = [
            region.fit_margin(share, layout.take(like))
            for (region, layout), share in self._by_member(margin, like)
        ]
        return self._joined(like, fitted)

    def face_normals(self, size: int) -> Tensor | None:
        rows = []
        for region, layout in self.members(size):
            if not region.face_count(layout.size) and region.has_depth:
                continue
            normals = region.face_normals(layout.size)
            if normals is None:
                return None
            rows.append(layout.embed(normals, size))
        return torch.cat(rows) if rows else None

    def ray_exit(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        earliest, normal = torch.full_like(x[:, :1], torch.inf), torch.zeros_like(x)
        for region, layout in self.members(x.shape[-1]):
            times, normals = region.ray_exit(layout.take(x), layout.take(velocity))
            time, block = times.reshape(len(x), layout.count).min(-1, keepdim=True)
            first = torch.arange(layout.count, device=x.device) == block
            candidate = torch.zeros_like(x)
            layout.put(candidate, normals.where(first.reshape(-1, 1), 0.0))
            normal = candidate.where(time < earliest, normal)
            earliest = torch.minimum(earliest, time)
        return earliest, normal

    def _covariance_of(self, layout: Layout, covariance: Covariance) -> Covariance:
        raise NotImplementedError

    def _by_member(self, per_face: Tensor, like: Tensor) -> Iterator[tuple[Member, Tensor]]:
        """Each member, with its faces' numbers as ``(B * blocks, faces of a block)``."""
        members = self.members(like.shape[-1])
        shares = per_face.split([member.face_count for member in members], -1) if members else ()
        for member, share in zip(members, shares, strict=True):
            count = member.layout.count
            yield member, share.reshape(len(share) * count, member.face_count // count)

    def _joined(self, like: Tensor, per_member: Sequence[Tensor]) -> Tensor:
        """Undo `_by_member`, for numbers that may also be shared by vectors or by faces."""
        columns = [like[:, :0]]
        for member, values in zip(self.members(like.shape[-1]), per_member, strict=True):
            count = member.layout.count
            values = values.expand(len(like) * count, member.face_count // count)
            columns.append(values.reshape(len(like), member.face_count))
        return torch.cat(columns, -1)
