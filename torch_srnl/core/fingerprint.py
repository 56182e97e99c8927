"""A digest of everything that goes into a compiled function's machine code.

numba notices edits only to the function's own file. But the machine code also holds the functions
that it calls, and the values that all of them read from global names.
"""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]

_DECORATORS = ("compiler.py", "native.py")
"""These files set the options with which other functions are compiled."""


def fingerprint(function: FunctionType) -> str:
    """Covers every function that this one reaches, and every constant that they read.

    A function counts by its file, which has its decorator, and by its bytecode, since the file may
    have been replaced after it was imported.
    """
    files = {Path(__file__).with_name(name) for name in _DECORATORS}
    constants: list[str] = []
    seen: set[Any] = set()
    pending: list[Any] = [function]
    while pending:
        value = inspect.unwrap(pending.pop())  # numba's decorators leave `__wrapped__`
        if isinstance(value, FunctionType | type) and (value is function or _is_ours(value)):
            if value not in seen:
                seen.add(value)
                files.add(Path(inspect.getfile(value)))
                members = getattr(value, "__members__", {}).values()  # of an enumeration
                pending += _read_by(value) if isinstance(value, FunctionType) else members
        elif isinstance(value, tuple):
            pending += value
        elif isinstance(value, np.ndarray):
            constants.append(f"{value.dtype} {value.tolist()}")
        elif isinstance(value, int | float | str | bytes | np.generic | np.dtype):
            constants.append(repr(value))
    digest = hashlib.sha256(repr(constants).encode())
    for path in sorted(files):
        digest.update(path.read_bytes() if path.is_file() else b"")
    return digest.hexdigest()


def _is_ours(value: Any) -> bool:
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return module.partition(".")[0] == _PACKAGE


def _read_by(function: FunctionType) -> Iterator[Any]:
    """A function's bytecode, literals and globals, with those that it reads as ``module.name``."""
    codes = list(_with_nested(function.__code__))
    names = [name for code in codes for name in code.co_names]
    yield from ((code.co_code, code.co_consts, code.co_names) for code in codes)
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        if isinstance(value, ModuleType) and _is_ours(value):
            yield from (vars(value)[name] for name in names if name in vars(value))
        else:
            yield value
    yield from function.__defaults__ or ()
    yield from (cell.cell_contents for cell in function.__closure__ or ())


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)
