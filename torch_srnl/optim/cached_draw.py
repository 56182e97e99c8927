"""The exact sampler's last draw, which saves a gradient for as long as nothing else changes."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_srnl.kernels import State
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.options import Group, read_rates
from torch_srnl.optim.sampler import fixed_objects
from torch_srnl.target import Part
from torch_srnl.transforms.hierarchy import Hierarchy


class CachedDraw(NamedTuple):
    """A draw with its energy and gradient, and everything that those depend on."""

    bindings: list[Binding]
    parts: list[Part]
    state: State
    values: list[Tensor]
    """The vectors of each part."""
    unmoved: list[tuple[Tensor, Tensor]]
    """Each parameter that belongs to no part, and a copy of it. The loss may depend on it."""
    objects: list[Any]
    """The groups, their parameters, and the options that bindings are built from."""
    traits: list[Any]
    """The kind and shape of each parameter."""
    hierarchy: Hierarchy | None = None

    @classmethod
    def of(
        cls,
        groups: Sequence[Group],
        bindings: list[Binding],
        parts: list[Part],
        state: State,
        values: list[Tensor],
    ) -> CachedDraw:
        moved = {param for binding in bindings for param in binding.block.params}
        unmoved = [(p, p.clone()) for group in groups for p in group["params"] if p not in moved]
        return cls(bindings, parts, state, values, unmoved, _objects(groups), _traits(groups))

    def fits(self, groups: Sequence[Group]) -> bool:
        """Whether the groups would still be divided into these parts, with these sets."""
        same_objects = all(map(operator.is_, _objects(groups), self.objects))
        return same_objects and _traits(groups) == self.traits

    def is_current(self) -> bool:
        """Whether the parameters still hold the draw, and the groups still define its law."""
        for binding, part, x in zip(self.bindings, self.parts, self.values, strict=True):
            weights = read_rates(binding.group).weights
            if weights != part.weights or not torch.equal(binding.block.read(), x):
                return False
        return all(torch.equal(param, copy) for param, copy in self.unmoved)

    def is_inside(self) -> bool:
        """Whether the sets still admit the draw. One that was edited in place may not."""
        return all(
            binding.region is None or binding.region.holds(x, binding.block.precision).all()
            for binding, x in zip(self.bindings, self.values, strict=True)
        )


def _objects(groups: Sequence[Group]) -> list[Any]:
    return [each for group in groups for each in fixed_objects(group)]


def _traits(groups: Sequence[Group]) -> list[Any]:
    return [(p.requires_grad, p.dtype, p.device, p.shape) for g in groups for p in g["params"]]
