"""Compiling with numba: saying when it happens, and going on without it if it fails."""

from __future__ import annotations

import hashlib
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any, cast

from torch_srnl.core.code_cache import guarded
from torch_srnl.core.fingerprint import fingerprint
from torch_srnl.core.messages import warn

Function = Callable[..., Any]
Decorator = Callable[[Function], Function]

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

_KEY_LENGTH = 16
"""Hexadecimal digits of the digest in the name of a cached file, or of a symbol."""


class CannotCompileError(Exception):
    """The caller is to use tensor operations instead. The user has been told."""


class _Status:
    failure: str | None = None
    has_warned = has_announced = False


try:
    import numba
    from numba.core import event

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        _Status.failure = "NUMBA_DISABLE_JIT is set"
except Exception as error:  # a broken installation raises many kinds
    _Status.failure = f"{type(error).__name__}: {error}"

NUMBA_LOADED = _Status.failure is None


def jit(**options: Any) -> Decorator:
    """A decorator for functions that only compiled code calls."""
    if not NUMBA_LOADED:
        return lambda function: function
    options["no_cpython_wrapper"] = True  # quicker to compile
    return numba.njit(**_OPTIONS, **options)


def jit_only_with(field: str, **options: Any) -> Decorator:
    """The same, but the function does nothing and returns False, unless it is given a record with
    this field, or an array of them. A run then does not wait for code that it will not use."""

    def decorate(function: Function) -> Function:
        def choose(*kinds: Any) -> Function:
            records = (
                kind.dtype if isinstance(kind, numba.types.Array) else kind for kind in kinds
            )
            wanted = any(
                isinstance(each, numba.types.Record) and field in each.fields for each in records
            )
            return function if wanted else _stand_in(function)

        if NUMBA_LOADED:
            numba.extending.overload(function, cast(Any, _OPTIONS | options), strict=False)(choose)
        return function

    return decorate


def _stand_in(function: Function) -> Function:
    """Takes the same arguments, as numba demands, and returns False."""
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    code = (lambda: False).__code__
    code = code.replace(co_argcount=len(names), co_nlocals=len(names), co_varnames=names)
    return FunctionType(code, {"__name__": __name__})


class EntryPoint:
    """A compiled function that Python calls. Its machine code is kept on disk if possible.

    Calling it raises `CannotCompileError` before it has run, or not at all.
    """

    def __init__(self, function: Function) -> None:
        self._function = cast(FunctionType, function)
        self._compiled: dict[tuple[Any, ...], Function] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled_for(*arguments)(*arguments)

    def compiled_for(self, *arguments: Any) -> Function:
        """The function itself, for a caller that will go on passing arguments of these types."""
        kinds = tuple([getattr(each, "dtype", each is None) for each in arguments])
        if (function := self._compiled.get(kinds)) is None:
            function = self._compiled[kinds] = self._compile(arguments)
        return function

    def _compile(self, arguments: tuple[Any, ...]) -> Function:
        if _Status.failure is None:
            try:
                with event.install_listener("numba:compile", _announcer()), _records_by_fields():
                    return _load_or_compile(self._function, tuple(map(numba.typeof, arguments)))
            except Exception as error:
                _Status.failure = f"{type(error).__name__}: {error}"
        if not _Status.has_warned:
            _Status.has_warned = True
            warn(
                "numba cannot compile the CPU kernels, so torch operations take over. The law is "
                f"the same, but steps are slower. The cause: {_Status.failure.splitlines()[0]}"
            )
        raise CannotCompileError(_Status.failure)


def _load_or_compile(function: FunctionType, signature: tuple[Any, ...]) -> Function:
    """Each signature gets files of its own, as numba's shared index is not safe between processes.

    A cache that cannot be read or written costs only the time to compile.
    """
    key = _digest(f"{fingerprint(function)} {signature} {sys.version} {numba.__version__}")
    renamed = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    renamed.__qualname__ += f"_{key}"  # numba names the files after it
    dispatcher: Any = numba.njit(**_OPTIONS)(renamed)
    with suppress(OSError, RuntimeError):  # the latter if no cache directory is writable
        dispatcher.enable_caching()
        with guarded(Path(dispatcher.stats.cache_path), key):
            dispatcher.compile(signature)
    if not dispatcher.signatures:
        dispatcher = numba.njit(**_OPTIONS)(renamed)
        dispatcher.compile(signature)
    return dispatcher


@contextmanager
def _records_by_fields() -> Iterator[None]:
    """Have the symbols in the machine code name each record type by its fields.

    numba names it by a counter. Two runs that each cache the code for one kind of set would then
    use the same symbols, and a run that loads both would step one set by the other's code.
    """
    record: Any = numba.types.Record
    by_counter = record.mangling_args
    record.mangling_args = property(lambda self: (f"Record_{_digest(self.name)}", ()))
    try:
        yield
    finally:
        record.mangling_args = by_counter


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_KEY_LENGTH]


def _announcer() -> Any:
    class Announcer(event.Listener):
        """numba tells it of a real compilation, and not of a load from the cache."""

        def on_start(self, _: Any) -> None:
            if not _Status.has_announced:
                _Status.has_announced = True
                logging.getLogger("torch_srnl").warning(
                    "torch_srnl is compiling its CPU kernels. This takes some seconds, and later "
                    "runs load them from disk."
                )

        def on_end(self, _: Any) -> None:
            pass

    return Announcer()
