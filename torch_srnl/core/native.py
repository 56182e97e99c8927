"""The few low-level tools that the compiled CPU code is written with.

Compiled functions take raw pointers, as in C: slices of arrays cost reference counts, which
dominate when a vector has three elements.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_srnl.core.compiler import NUMBA_LOADED, Function, jit

if NUMBA_LOADED:
    from llvmlite import ir
    from numba import carray, types
    from numba.extending import intrinsic

Pointer = Any
"""The address of numbers, indexed like an array, inside compiled code."""

Record = Any
"""One element of an array whose dtype is from `record`."""

compiled = jit(fastmath={"contract"})
inlined = jit(fastmath={"contract"}, forceinline=True)
expanded = jit(inline="always")
"""For a part of one caller. Each level of calls has all the code below it optimised again."""
summing = jit(fastmath={"contract", "reassoc"})
"""For loops that add up, which vectorise only if the terms may be reordered."""

DOUBLE = np.zeros(1, np.float64)
"""Stands for the element type float64 in `pointer` and `real`."""

INTEGER = np.zeros(1, np.int64)
"""Stands for int64 in the same way."""


def record(*others: tuple[str, np.dtype], **names_by_type: str) -> np.dtype:
    """A C structure, as in ``record(i8="count address", f8="length")``."""
    fields = [(name, kind) for kind, names in names_by_type.items() for name in names.split()]
    return np.dtype([*fields, *others])


def primitive(definition: Function) -> Function:
    """For a function that gives its own signature and LLVM code."""
    return intrinsic(definition) if NUMBA_LOADED else definition


@expanded
def array_at(base: Pointer, shape: Any) -> np.ndarray:
    """The memory at a pointer, for a function that takes arrays."""
    return carray(base, shape)


@primitive
def pointer(_: Any, address: Any, like: Any) -> Any:
    """An integer address as a pointer to the element type of an array or pointer."""
    result = types.CPointer(like.dtype)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(types.int64, like), emit


@primitive
def address_of(_: Any, base: Any) -> Any:
    """A pointer as an integer."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], context.get_value_type(types.int64))

    return types.int64(base), emit


@primitive
def advance(_: Any, base: Any, count: Any) -> Any:
    """The pointer ``count`` elements further on."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return base(base, types.int64), emit


@primitive
def real(_: Any, value: Any, like: Any) -> Any:
    """A number in the element type of an array or pointer, so that float32 stays float32."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[0], signature.args[0], like.dtype)

    return like.dtype(value, like), emit


def _emit_bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@primitive
def bits_of(_: Any, value: Any) -> Any:
    """The bit pattern of a float32."""
    return types.int32(types.float32), _emit_bitcast


@primitive
def from_bits(_: Any, bits: Any) -> Any:
    """The float32 with a bit pattern."""
    return types.float32(types.int32), _emit_bitcast


@primitive
def lowest_bit(_: Any, mask: Any) -> Any:
    """The position of the lowest bit that is set."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


@primitive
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


@primitive
def use_widest_vectors(_: Any) -> Any:
    """Let LLVM use 512-bit registers in the calling function, where the processor has them."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), emit
