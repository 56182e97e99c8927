"""The few low-level tools that the compiled CPU code is written with.

Compiled functions take raw pointers, as in C: slices of arrays cost reference counts, which
dominate when a vector has three elements.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

Pointer = Any
"""The address of numbers, indexed like an array, inside compiled code."""

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}  # quicker to compile
compiled: Decorator = numba.njit(fastmath={"contract"}, **_INNER)
"""For functions that only compiled code calls."""
inlined: Decorator = numba.njit(fastmath={"contract"}, forceinline=True, **_INNER)
expanded: Decorator = numba.njit(inline="always", **_INNER)
"""For a part of one caller. Each level of calls has all the code below it optimised again."""
summing: Decorator = numba.njit(fastmath={"contract", "reassoc"}, **_INNER)
"""For loops that add up, which vectorise only if the terms may be reordered."""


def entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep the machine code on disk if possible.

    numba notices edits only to the function's own file, so the cache's name also carries a
    digest of the compiled code that it may call.
    """
    function.__qualname__ += "_" + _source_digest()
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache directory
        return numba.njit(**_OPTIONS)(function)


def _source_digest() -> str:
    package = Path(__file__).parents[1]
    paths = [Path(__file__), *package.glob("backends/cpu/*.py")]
    paths += [package / "noise" / "philox.py", package / "solvers" / "elimination.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:10]


def _primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(definition)


@_primitive
def pointer(_: Any, address: Any, like: Any) -> Any:
    """An integer address as a pointer to the element type of an array or pointer."""
    result = types.CPointer(like.dtype)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(types.int64, like), emit


@_primitive
def address_of(_: Any, base: Any) -> Any:
    """A pointer as an integer."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], context.get_value_type(types.int64))

    return types.int64(base), emit


@_primitive
def advance(_: Any, base: Any, count: Any) -> Any:
    """The pointer ``count`` elements further on."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return base(base, types.int64), emit


@_primitive
def real(_: Any, value: Any, like: Any) -> Any:
    """A number in the element type of an array or pointer, so that float32 stays float32."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[0], signature.args[0], like.dtype)

    return like.dtype(value, like), emit


def _emit_bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@_primitive
def bits_of(_: Any, value: Any) -> Any:
    """The bit pattern of a float32."""
    return types.int32(types.float32), _emit_bitcast


@_primitive
def from_bits(_: Any, bits: Any) -> Any:
    """The float32 with a bit pattern."""
    return types.float32(types.int32), _emit_bitcast


@_primitive
def lowest_bit(_: Any, mask: Any) -> Any:
    """The position of the lowest bit that is set."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


@_primitive
def prefetch(_: Any, base: Any) -> Any:
    """Start bringing a cache line in, without waiting for it. Any address is safe."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        byte, word = context.get_value_type(types.voidptr), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        for_reading, into_level_two, data = word(0), word(2), word(1)
        builder.call(
            function, [builder.bitcast(arguments[0], byte), for_reading, into_level_two, data]
        )
        return context.get_dummy_value()

    return types.none(base), emit


@_primitive
def use_widest_vectors(_: Any) -> Any:
    """Let LLVM use 512-bit registers in the calling function, where the processor has them."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), emit
