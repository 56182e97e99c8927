"""Cutting a block's vectors into pieces, and sizing the programs that work on them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import triton
from torch import Tensor

from torch_srnl.backends.band import coupling
from torch_srnl.backends.gpu import tables as t
from torch_srnl.core.linear import tridiagonal_reach
from torch_srnl.core.packing import Packing
from torch_srnl.core.tensors import epsilon
from torch_srnl.kernels import Geometry

_TILE = 1024
"""The number of elements that one program works on, unless a single window needs more."""

_FEWEST_LANES = 8
"""The length of the shortest window."""

_HALOS_A_WINDOW = 24
"""A window is this many halos long if it has the room, so that a twelfth of it is read twice."""

_ROOMY_BYTES = 16384
"""The size of the largest window whose working arrays fit a multiprocessor's 65,536 registers."""

_FEWEST_HALOS = 2.5
"""A window is at least this many halos long, even if it must then spill registers."""

_LANES_A_WARP = 256
"""The lanes of a lone window that one warp takes, which is eight for each of its threads."""

_WARPS_FOR_ROWS = 8
"""The warps of a program that several windows share. A thread then holds only four elements, as
each has its own addresses."""

_PLAN_TILE = 256
"""The number of pieces whose sums one program of the plan adds up at once."""

_MOST_PLAN_ROWS = 32
"""The most vectors that one program of the plan decides for."""

_ALIGNMENT = 4
"""A window starts up to three elements early, at the first of a Philox counter's draws."""


class Shape(NamedTuple):
    """The sizes that the kernels are compiled for. Another shape is another set of binaries."""

    lanes: int
    """The length of a window."""
    plan_lanes: int
    """The number of a vector's pieces that the plan adds up at once."""

    @property
    def warps(self) -> int:
        return _WARPS_FOR_ROWS if self.lanes < _TILE else self.lanes // _LANES_A_WARP

    @property
    def plan_rows(self) -> int:
        return min(_PLAN_TILE // self.plan_lanes, _MOST_PLAN_ROWS)


class Tiling(NamedTuple):
    """How a block is cut into pieces of ``span`` elements, and the shape of a program."""

    rows: int
    lanes: int
    span: int
    pieces: np.ndarray
    """The table of pieces."""
    sizes: np.ndarray
    """The size of each vector."""
    counts: np.ndarray
    """The number of each vector's pieces."""


def shape_for(geometry: Geometry, like: Tensor) -> Shape:
    """The shape that suits vectors of which ``like`` has the longest."""
    size, halo = like.shape[-1], halo_for(geometry, like)
    ample = min(_HALOS_A_WINDOW * halo, _ROOMY_BYTES // like.element_size())
    lanes = triton.next_power_of_2(max(_TILE, ample, math.ceil(_FEWEST_HALOS * halo)))
    lanes = min(lanes, max(triton.next_power_of_2(size + _ALIGNMENT), _FEWEST_LANES))
    pieces = triton.cdiv(size, _span(size, halo, lanes))
    return Shape(lanes, min(triton.next_power_of_2(pieces), _PLAN_TILE))


def rows_of(lanes: int) -> int:
    """The number of windows of this length that share a program."""
    return max(_TILE // lanes, 1)


def _span(size: int, halo: int, lanes: int) -> int:
    """The length of a piece. A vector that fits one window has no use for a halo."""
    room = lanes - _ALIGNMENT
    return room if size <= room else room - 2 * halo


def cut(packing: Packing, halo: int, lanes: int) -> Tiling:
    """Cut each vector into pieces that fit a window of so many lanes, with this halo."""
    in_a_line = packing.sizes().numpy()
    sizes = np.tile(in_a_line, packing.count)
    origins = np.tile(in_a_line.cumsum() - in_a_line, packing.count)
    span = _span(int(sizes.max()), halo, lanes)
    counts, halo = -(-sizes // span), halo if sizes.max() > span else 0

    vector = np.repeat(np.arange(len(sizes)), counts)
    first = (np.arange(len(vector)) - (counts.cumsum() - counts)[vector]) * span
    chain, origin, size = vector // len(in_a_line), origins[vector], sizes[vector]
    window = first - halo - (chain * in_a_line.sum() + origin + first - halo) % _ALIGNMENT
    ends = np.cumsum(packing.widths)
    pieces = np.zeros((len(vector), t.PIECE_WORDS), np.int64)
    pieces[:, t.VECTOR], pieces[:, t.CHAIN], pieces[:, t.ORIGIN] = vector, chain, origin
    pieces[:, t.SIZE], pieces[:, t.FIRST], pieces[:, t.WINDOW] = size, first, window
    for column, position in ((t.FIRST_TENSOR, window), (t.LAST_TENSOR, window + lanes - 1)):
        pieces[:, column] = np.searchsorted(ends, origin + position.clip(0, size - 1), "right")
    return Tiling(rows_of(lanes), lanes, span, pieces, sizes, counts)


def halo_for(geometry: Geometry, like: Tensor) -> int:
    """The number of lanes on either side of a piece that its step depends on.

    With a set, that is how far a push is felt, and two more for the products with M on the way.
    """
    strength = coupling(geometry.mobility, like.shape[-1])
    if not strength:
        return 0
    if geometry.region is None:
        return 1
    return 2 + tridiagonal_reach(strength / 2, 1.0, epsilon(like))
