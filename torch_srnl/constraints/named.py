"""Sets that are given by the names of the tensors that they act on."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, ClassVar, TypeAlias, TypeVar

from torch_srnl.constraints.base import Constraint
from torch_srnl.constraints.from_torch import TorchConstraint
from torch_srnl.constraints.product import FactorSet, as_member, simplest_product
from torch_srnl.constraints.projected import as_convex_set
from torch_srnl.constraints.shaped import Shaped
from torch_srnl.constraints.support import tensor_set
from torch_srnl.core.messages import naming
from torch_srnl.core.plain import Declared

ConstraintLike: TypeAlias = FactorSet | TorchConstraint | Mapping[str, FactorSet | TorchConstraint]
"""What a sampler's ``constraint=`` takes."""

_WRAPPERS = ("module.", "_orig_mod.")
"""What `Chains`, DDP and ``torch.compile`` put before the names of a model's parameters."""

_NAMES_SHOWN = 8
"""The most names of parameters that an error lists."""

Value = TypeVar("Value")


class ByName(Declared, Mapping[str, Value]):
    """A read-only copy of an option's dict. Its keys are names or ``fnmatch`` patterns.

    Attributes:
        option: the sampler's argument.
        field: what the values are called, in messages and in checkpoints.
        remedy: advice for a parameter that two keys match.
    """

    option: ClassVar[str]
    field: ClassVar[str]
    remedy: ClassVar[str]

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries: dict[str, Value] = {}
        for key, value in entries.items():
            if not isinstance(key, str):
                raise TypeError(f"{self.option}'s keys must be names of parameters, got {key!r}")
            with naming(f"{self.option}[{key!r}]"):
                self._entries[key] = self.checked_value(value)

    @staticmethod
    def checked_value(value: Any) -> Value:
        """One of the dict's values in the form that is kept; raises if it is not valid."""
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        return {"keys": list(self._entries), self.field: list(self._entries.values())}

    @classmethod
    def _rebuild(cls, arguments: dict[str, Any]) -> ByName[Value]:
        return cls(dict(zip(arguments["keys"], arguments[cls.field], strict=True)))

    def __getitem__(self, key: str) -> Value:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return repr(self._entries)

    def has_keys_of(self, other: object) -> bool:
        """Whether the other is such a dict too, with the same keys in the same order."""
        return isinstance(other, ByName) and list(other) == list(self)

    def assign(self, names: Collection[str]) -> dict[str, Value]:
        """The value of each name that has one. Every key must match, and no two the same name."""
        keys: dict[str, str] = {}
        for key in self._entries:
            for name in matching(f"{self.option}'s key", key, names):
                if name in keys:
                    raise ValueError(
                        f"parameter {name!r} matches both {keys[name]!r} and {key!r} in "
                        f"{self.option}; {self.remedy}"
                    )
                keys[name] = key
        return {name: self._entries[key] for name, key in keys.items()}


class SetsByName(ByName[FactorSet]):
    """A read-only copy of ``constraint={...}``."""

    option = "constraint"
    field = "sets"
    remedy = "give it one set, which may be an Intersection"

    @staticmethod
    def checked_value(value: Any) -> FactorSet:
        constraint = tensor_set(value)
        if constraint is not None and not isinstance(constraint, Shaped):
            as_convex_set(constraint)
        return constraint

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled the entries as ``_sets``."""
        self._entries = state["_sets"] if "_sets" in state else state["_entries"]


def checked_constraint(value: ConstraintLike) -> FactorSet | SetsByName:
    """A ``constraint=`` argument as a group keeps it."""
    if isinstance(value, Mapping):
        return value if isinstance(value, SetsByName) else SetsByName(value)
    return SetsByName.checked_value(value)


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
    """The names that a key matches, first without wrappers' prefixes; raises if there is none."""
    for spelling in (unwrapped, str, _wrapped):
        found = [n for n in names if spelling(n) == key or fnmatchcase(spelling(n), key)]
        if found:
            return found
    known = [unwrapped(name) for name in names]
    close = difflib.get_close_matches(key, known, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"the first names are {known[:_NAMES_SHOWN]}"
    raise ValueError(f"{role} {key!r} matches no parameter; {hint}")


def _wrapped(name: str) -> str:
    """The name that the parameter will have once its model is wrapped in `Chains`."""
    return _WRAPPERS[0] + name


def unwrapped(name: str) -> str:
    """The name that the model's author gave, without the prefixes of wrappers."""
    while name.startswith(_WRAPPERS):
        name = name.split(".", 1)[1]
    return name
