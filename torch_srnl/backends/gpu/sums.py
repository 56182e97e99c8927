"""A program's vectors, ``(ROWS, 1)``, and their sums over pieces."""

from __future__ import annotations

from typing import NamedTuple

import triton
import triton.language as tl

from torch_srnl.backends.gpu import tables as t


class Vectors(NamedTuple):
    """The vectors that one program of the plan decides for, a row each."""

    index: tl.tensor
    state: tl.tensor
    """The vector's row of its table."""
    phase: tl.tensor
    sums: tl.tensor
    """The sums of the vector's first piece."""
    pieces: tl.tensor
    """The number of its pieces, or zero if the last pass left the vector out."""
    stride: tl.tensor
    lane: tl.tensor
    """``(1, LANES)``: so many pieces are added up at once."""


@triton.jit
def find_vectors(
    job: tl.tensor,
    fresh: tl.tensor,
    DTYPE: tl.constexpr,
    SUMS: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> Vectors:
    index = (tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None]
    exists = index < tl.load(job + t.VECTORS)
    state = t.address(job, t.VECTOR_TABLE, tl.float64) + tl.where(exists, index, 0) * t.VECTOR_WORDS
    phase = tl.where(fresh, t.MEASURING, tl.load(state + t.PHASE).to(tl.int32))
    phase = tl.where(exists, phase, t.DONE)
    sums = t.address(job, t.SUM_TABLE, DTYPE) + tl.load(state + t.FIRST_PIECE).to(tl.int64) * SUMS
    pieces = tl.where(phase < t.DONE, tl.load(state + t.PIECE_COUNT).to(tl.int64), 0)
    lane = tl.arange(0, LANES)[None, :].to(tl.int64)
    return Vectors(index, state, phase, sums, pieces, tl.zeros_like(pieces) + SUMS, lane)


@triton.jit
def total(vectors: Vectors, place: tl.tensor) -> tl.tensor:
    """Add up a vector's pieces in float64, in an order that no race changes."""
    piece = vectors.lane + tl.zeros_like(vectors.pieces)
    partial, left = tl.zeros(piece.shape, tl.float64), tl.max(vectors.pieces)
    while left > 0:
        places = vectors.sums + piece * vectors.stride + place
        partial += tl.load(places, piece < vectors.pieces, other=0.0).to(tl.float64)
        piece, left = piece + piece.shape[1], left - piece.shape[1]
    return tl.sum(partial, 1, keep_dims=True)


@triton.jit
def put(vectors: Vectors, FIELD: tl.constexpr, values: tl.tensor, chosen: tl.tensor) -> None:
    """Store one field of the chosen vectors' rows in the vector table."""
    tl.store(vectors.state + FIELD, (tl.zeros(chosen.shape, tl.float64) + values), chosen)
