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
    """Sees an edit of a built-in set in a fraction of the time that a test of membership takes."""

    def __init__(self, regions: Sequence[ConvexSet | None]) -> None:
        self._regions, self._seen = regions, list[object]()

    def may_have_changed(self) -> bool:
        """Since the last call. A user's own code may depend on anything, so it always may have."""
        before, self._seen = self._seen, []
        self._note(self._regions)
        return len(before) != len(self._seen) or not all(map(_is_same, before, self._seen))

    def _note(self, value: object) -> None:
        if isinstance(value, list | tuple):
            for item in value:
                self._note(item)
        elif isinstance(value, Tensor):
            self._seen += [value, object() if value.is_inference() else value._version]
        elif isinstance(value, ConvexSet) and type(value).__module__.startswith("torch_srnl."):
            self._note(list(value._arguments().values()))
        else:
            self._seen.append(
                value if value is None or isinstance(value, int | float | str) else object()
            )


def _is_same(before: object, now: object) -> bool:
    return before is now or (
        not isinstance(before, Tensor) and not isinstance(now, Tensor) and before == now
    )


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

    def is_inside(self) -> bool:
        """Whether the sets still admit the draw. One that was edited in place may not."""
        return not self.sets.may_have_changed() or all(
            binding.region is None or binding.region.holds(x, binding.block.precision).all()
            for binding, x in zip(self.bindings, self.values, strict=True)
        )


def _objects(groups: Sequence[Group]) -> list[Any]:
    return [each for group in groups for each in fixed_objects(group)]


def _traits(groups: Sequence[Group]) -> list[Any]:
    return [(p.requires_grad, p.dtype, p.device, p.shape) for g in groups for p in g["params"]]
