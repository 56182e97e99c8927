"""Philox on several counters at once, in explicit vector instructions.

LLVM vectorises the plain loop too, but spends a third of its time in shuffles.
"""

from __future__ import annotations

from typing import Any

from torch_srnl.core.compiler import NUMBA_LOADED
from torch_srnl.core.native import primitive

if NUMBA_LOADED:
    from llvmlite import ir
    from numba import types

LANES = 8
"""The number of counters that one vector instruction works on."""

ROUNDS = 10
"""The rounds of Philox4x32-10. This and the next two are from Salmon et al. (2011)."""

MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
"""What a round multiplies two of the counter's four words by."""

KEY_STEPS = 0x9E3779B9, 0xBB67AE85
"""What a round adds to the two halves of the key."""


@primitive
def philox_lanes(_: Any, words: Any, counter: Any, step: Any, key: Any) -> Any:
    """Store the words of `LANES` consecutive counters. Each word is the low half of a lane."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def vector(bits: int, numbers: list[int]) -> Any:
            return ir.Constant(ir.VectorType(ir.IntType(bits), len(numbers)), numbers)

        def constant(number: int) -> Any:
            return vector(64, [number] * LANES)

        def halves(number: Any, added: list[int]) -> tuple[Any, Any]:
            first = builder.insert_element(constant(0), number, ir.IntType(32)(0))
            lanes = builder.shuffle_vector(first, first, vector(32, [0] * LANES))
            lanes = builder.add(lanes, vector(64, added))
            return lanes, builder.lshr(lanes, constant(32))

        def mixed(word: Any, multiplier: int, *others: Any) -> tuple[Any, Any]:
            product = builder.mul(builder.and_(word, constant(2**32 - 1)), constant(multiplier))
            return builder.xor(builder.lshr(product, constant(32)), builder.xor(*others)), product

        def interleaved(left: Any, right: Any, run: int) -> Any:
            """The first ``run`` words of each lane, from one and then from the other."""
            kind = ir.VectorType(ir.IntType(32), 2 * LANES)
            starts = [side + lane for lane in range(0, 2 * LANES, 2) for side in (0, 2 * LANES)]
            order = vector(32, [start + k for start in starts for k in range(run)])
            return builder.shuffle_vector(*(builder.bitcast(v, kind) for v in (left, right)), order)

        a, b = halves(arguments[1], list(range(LANES)))
        (c, d), keys = (halves(number, [0] * LANES) for number in arguments[2:])
        for _ in range(ROUNDS):
            first, second = (
                mixed(c, MULTIPLIERS[1], b, keys[0]),
                mixed(a, MULTIPLIERS[0], d, keys[1]),
            )
            a, b, c, d = *first, *second
            keys = (
                builder.add(keys[0], constant(KEY_STEPS[0])),
                builder.add(keys[1], constant(KEY_STEPS[1])),
            )
        result = interleaved(interleaved(a, b, 1), interleaved(c, d, 1), 2)
        builder.store(result, builder.bitcast(arguments[0], result.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(words, types.int64, types.int64, types.int64), emit
