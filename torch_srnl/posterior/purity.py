"""Whether one call of a user's function may stand for many, as it does under vmap.

A function that draws from NumPy, takes the next batch or appends to a list must be called once for
each draw. So this test passes only what visibly uses nothing but tensors, constants and torch.
"""

from __future__ import annotations

import dis
from collections.abc import Mapping
from functools import lru_cache, partial
from types import CodeType, FunctionType, ModuleType

import torch
from torch import Tensor, nn

from torch_srnl.posterior.probe import Probe

_LIBRARIES = ("torch", "math")
_CONSTANTS = (Tensor, int, float, complex, str, slice, torch.dtype, torch.device, type(None))
_BUILT_INS = frozenset(
    {
        "abs",
        "dict",
        "enumerate",
        "float",
        "int",
        "len",
        "list",
        "max",
        "min",
        "range",
        "sum",
        "tuple",
        "zip",
    }
)
_WRITES = frozenset(
    {"STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "IMPORT_NAME"}
)
_DEEPEST = 6
"""How deeply functions and containers within each other are followed. This ends a recursion."""


def is_pure(value: object, depth: int = 0) -> bool:
    """Whether calling or reading it can neither change a Python object nor depend on a change."""
    if isinstance(value, _CONSTANTS):
        return True
    if isinstance(value, nn.Module):
        return not any(it._forward_hooks or it._forward_pre_hooks for it in value.modules())
    library = (
        value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    )
    if str(library).partition(".")[0] in _LIBRARIES:
        return isinstance(value, ModuleType | type | FunctionType | type(len))
    parts = _parts(value) if depth < _DEEPEST else None
    return parts is not None and all(is_pure(part, depth + 1) for part in parts)


def _parts(value: object) -> list[object] | None:
    """What the value holds or refers to. None if it may have a state of its own."""
    if isinstance(value, Probe):
        return [] if value.is_batch else [value.given]
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, Mapping):  # an empty one is there to be filled
        return list(value.values()) or None
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if not isinstance(value, FunctionType) or (names := _globals_read(value.__code__)) is None:
        return None
    if not names.difference(value.__globals__) <= _BUILT_INS:
        return None
    try:
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:  # a variable has no value yet
        return None
    defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    return [*enclosed, *defaults, *(value.__globals__.get(name) for name in names)]


@lru_cache(maxsize=64)
def _globals_read(code: CodeType) -> frozenset[str] | None:
    """The global names that the code and its inner functions read.

    It is None if they write to anything but a local variable.
    """
    instructions = list(dis.get_instructions(code))
    inner = [_globals_read(it) for it in code.co_consts if isinstance(it, CodeType)]
    if None in inner or any(it.opname in _WRITES for it in instructions):
        return None
    own = frozenset(it.argval for it in instructions if it.opname == "LOAD_GLOBAL")
    return own.union(*filter(None, inner))
