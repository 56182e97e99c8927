"""Sets, skews and preconditioners as plain data, which ``weights_only=True`` can load.

An object becomes the pair ``(class name, arguments)``. It is a tuple because
``torch.distributed.checkpoint`` stores a tuple whole, whatever it holds.
"""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_srnl.core.messages import warn


class Declared:
    """A value that a checkpoint records by the arguments that build it.

    A class that has been renamed gives its name in checkpoints as ``stored_as``.
    """

    built_in: ClassVar[dict[str, type[Declared]]] = {}
    _stored_name: ClassVar[str]

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        cls._stored_name = stored_as or cls.__name__
        if cls.__module__.startswith("torch_srnl."):
            Declared.built_in[cls._stored_name] = cls

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments; for a user's class, its simple public attributes."""
        simple = (bool, int, float, str, Tensor, torch.nn.Parameter)
        return {k: v for k, v in vars(self).items() if type(v) in simple and k[0] != "_"}

    @classmethod
    def _rebuild(cls, arguments: dict[str, Any]) -> Declared:
        return cls(**arguments)

    def __repr__(self) -> str:
        return describe(type(self).__name__, self._arguments())


def to_plain(value: Any) -> Any:
    """Plain data for a value. Of a user's code only the name can be kept."""
    if isinstance(value, Declared):
        name = value._stored_name
        arguments = {key: to_plain(item) for key, item in value._arguments().items()}
        if Declared.built_in.get(name) is type(value):
            return name, arguments
        return "user", {"name": name, "attributes": arguments}
    if callable(value) or isinstance(value, torch.distributions.Distribution):
        return "user", {"name": _name_of(value), "attributes": {}}
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    return value.detach() if isinstance(value, Tensor) else value


def from_plain(data: Any, current: Any, key: str) -> Any:
    """Undo `to_plain`, taking users' code from ``current``, the value now under ``key``."""
    if isinstance(data, list):
        items = (current if isinstance(current, list) else []) + [None] * len(data)
        return [from_plain(item, present, key) for item, present in zip(data, items, strict=False)]
    if not isinstance(data, tuple):
        return data.clone() if isinstance(data, Tensor) else data
    name, arguments = data
    if name == "user":
        return _user_object(arguments["name"], arguments["attributes"], current, key)
    if name not in Declared.built_in:
        raise ValueError(f"the checkpoint's {key} is a {name}, which this release does not know")
    present = current._arguments() if isinstance(current, Declared) else {}
    rebuilt = {k: from_plain(item, present.get(k), key) for k, item in arguments.items()}
    return Declared.built_in[name]._rebuild(rebuilt)


def same_plain(left: Any, right: Any) -> bool:
    """Whether two pieces of plain data hold the same values."""
    if isinstance(left, Tensor) and isinstance(right, Tensor):
        return torch.equal(left.cpu().double(), right.cpu().double())
    if type(left) is not type(right):
        return False
    if isinstance(left, dict):
        return left.keys() == right.keys() and all(same_plain(left[k], right[k]) for k in left)
    if isinstance(left, list | tuple):
        return len(left) == len(right) and all(map(same_plain, left, right))
    return bool(left == right)


def _user_object(name: str, attributes: dict[str, Any], current: Any, key: str) -> Any:
    saved = describe(name, attributes) if attributes else name
    if current is None or _name_of(current) != name:
        raise ValueError(
            f"the checkpoint's {key} uses your own {saved}, and a checkpoint holds no code: "
            f"pass the same {key}= to the sampler, then load"
        )
    if not same_plain(to_plain(current)[1]["attributes"], attributes):
        message = f"the checkpoint was made with {key} {saved}, but the run goes on with {current}"
        warn(message)
    return current


def _name_of(code: Any) -> str:
    return getattr(code, "__name__", type(code).__name__)


def describe(name: str, arguments: dict[str, Any]) -> str:
    """A call with these arguments, in which long tensors show only their shapes."""

    def show(value: Any) -> str:
        if isinstance(value, Tensor):
            return repr(value.tolist()) if value.numel() <= 4 else f"<shape {tuple(value.shape)}>"
        return _name_of(value) if callable(value) else repr(value)

    shown = (f"{key}={show(value)}" for key, value in arguments.items() if value is not None)
    return f"{name}({', '.join(shown)})"
