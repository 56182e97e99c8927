"""The exact sampler's last draw, which saves a gradient for as long as nothing else changes."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_srnl.constraints import ConvexSet
from torch_srnl.kernels import State
from torch_srnl.kernels.hamiltonian import Hamiltonian
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.options import Group, read_rates
from torch_srnl.optim.sampler import fixed_objects
from torch_srnl.target import Part
from torch_srnl.transforms.hierarchy import Hierarchy


class SetWatch:
    """Sees an edit of a built-in set in a fraction of the time that a test of membership takes.

    Attributes:
        is_blind: whether there are edits that it would miss, as those of a user's own code.
    """

    def __init__(self, regions: Sequence[ConvexSet | None]) -> None:
        self._regions, self.is_blind = regions, False
        self._tensors, self._numbers = self._contents()
        self.is_blind |= self.sees_an_edit()  # a set may make its arguments afresh each time

    def sees_an_edit(self) -> bool:
        if self.is_blind:
            return False
        tensors, numbers = self._contents()
        return numbers != self._numbers or not all(map(operator.is_, tensors, self._tensors))

    def _contents(self) -> tuple[list[Tensor], list[object]]:
        """The sets' tensors, and a list of their other arguments and of the tensors' versions."""
        tensors, numbers, waiting = list[Tensor](), list[object](), list[object](self._regions)
        while waiting:
            value = waiting.pop()
            if isinstance(value, list | tuple):
                waiting += value
            elif isinstance(value, Tensor) and not value.is_inference():
                tensors.append(value)
                numbers.append(value._version)
            elif isinstance(value, ConvexSet) and type(value).__module__.startswith("torch_srnl."):
                waiting += value._arguments().values()
            elif value is None or isinstance(value, int | float | str):
                numbers.append(value)
            else:
                self.is_blind = True
        return tensors, numbers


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
    sets: SetWatch
    kernels: dict[object, Hamiltonian]
    """The last kernel, under the settings that it was made with."""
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
        sets = SetWatch([binding.region for binding in bindings])
        return cls(
            bindings, parts, state, values, unmoved, _objects(groups), _traits(groups), sets, {}
        )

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

    def has_same_sets(self) -> bool:
        """Whether no set was edited in place.

        For a set whose edits cannot be seen, this tests whether the draw is still inside it.
        """
        if not self.sets.is_blind:
            return not self.sets.sees_an_edit()
        return all(
            binding.region is None or binding.region.holds(x, binding.block.precision).all()
            for binding, x in zip(self.bindings, self.values, strict=True)
        )


def _objects(groups: Sequence[Group]) -> list[Any]:
    return [each for group in groups for each in fixed_objects(group)]


def _traits(groups: Sequence[Group]) -> list[Any]:
    return [(p.requires_grad, p.dtype, p.device, p.shape) for g in groups for p in g["params"]]
