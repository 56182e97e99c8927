"""Sets that are given by the names of the tensors that they act on."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

from torch_srnl.constraints.base import Constraint
from torch_srnl.constraints.product import FactorSet, as_member, simplest_product
from torch_srnl.constraints.projected import as_convex_set
from torch_srnl.constraints.shaped import Shaped
from torch_srnl.core.messages import naming
from torch_srnl.core.plain import Declared

ConstraintLike: TypeAlias = FactorSet | Mapping[str, FactorSet]
"""What a sampler's ``constraint=`` takes."""

_WRAPPERS = ("module.", "_orig_mod.")
"""What `Chains`, DDP and ``torch.compile`` put before the names of a model's parameters."""

_NAMES_SHOWN = 8


class SetsByName(Declared, Mapping[str, FactorSet]):
    """A read-only copy of ``constraint={...}``. Its keys are names or ``fnmatch`` patterns."""

    def __init__(self, sets: Mapping[str, FactorSet]) -> None:
        for key, constraint in sets.items():
            if not isinstance(key, str):
                raise TypeError(f"constraint's keys must be names of parameters, got {key!r}")
            if constraint is not None and not isinstance(constraint, Shaped):
                with naming(f"constraint[{key!r}]"):
                    as_convex_set(constraint)
        self._sets = dict(sets)

    def _arguments(self) -> dict[str, Any]:
        return {"keys": list(self._sets), "sets": list(self._sets.values())}

    @classmethod
    def _rebuild(cls, arguments: dict[str, Any]) -> SetsByName:
        return cls(dict(zip(arguments["keys"], arguments["sets"], strict=True)))

    def __getitem__(self, key: str) -> FactorSet:
        return self._sets[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._sets)

    def __len__(self) -> int:
        return len(self._sets)

    def __repr__(self) -> str:
        return repr(self._sets)

    def has_keys_of(self, other: object) -> bool:
        return isinstance(other, SetsByName) and list(other) == list(self)

    def assign(self, names: Collection[str]) -> dict[str, FactorSet]:
        """The set of each name that has one. Every key must match, and no two the same name."""
        keys: dict[str, str] = {}
        for key in self._sets:
            for name in matching("constraint's key", key, names):
                if name in keys:
                    raise ValueError(
                        f"parameter {name!r} matches both {keys[name]!r} and {key!r} in "
                        "constraint; give it one set, which may be an Intersection"
                    )
                keys[name] = key
        return {name: self._sets[key] for name, key in keys.items()}


def checked_constraint(value: ConstraintLike) -> FactorSet | SetsByName:
    """A ``constraint=`` argument as a group keeps it."""
    if isinstance(value, Mapping):
        return value if isinstance(value, SetsByName) else SetsByName(value)
    if value is not None and not isinstance(value, Shaped):
        as_convex_set(value)
    return value


def joined_set(tensors: Mapping[str, tuple[FactorSet, Sequence[int]]]) -> Constraint | None:
    """The simplest form of the product of some tensors' sets.

    Args:
        tensors: for the name by which errors refer to each, its set and its shape.
    """
    for name, (constraint, shape) in tensors.items():
        if constraint is not None:
            with naming(name):
                as_member(constraint, 0, shape)
    return simplest_product(list(tensors.values()))


def matching(role: str, key: str, names: Collection[str]) -> list[str]:
    """A key is tried on the names that the model's author gave, and then on wrapped ones."""
    for spelling in (_unwrapped, str, _wrapped):
        found = [n for n in names if spelling(n) == key or fnmatchcase(spelling(n), key)]
        if found:
            return found
    known = [_unwrapped(name) for name in names]
    close = difflib.get_close_matches(key, known, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"the first names are {known[:_NAMES_SHOWN]}"
    raise ValueError(f"{role} {key!r} matches no parameter; {hint}")


def _wrapped(name: str) -> str:
    """As `Chains` will call it, once it has been made."""
    return _WRAPPERS[0] + name


def _unwrapped(name: str) -> str:
    while name.startswith(_WRAPPERS):
        name = name.split(".", 1)[1]
    return name
