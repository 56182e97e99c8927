"""Cutting a block's vectors into pieces."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import triton

from torch_srnl.backends.gpu import tables as t
from torch_srnl.core.packing import Packing

_TILE, _FEWEST_LANES, _MOST_LANES = 1024, 8, 8192
"""Elements that one program works on, and bounds on the length of a window."""

_HALOS_A_WINDOW = 24
"""So that a twelfth of it is read twice."""

_ALIGNMENT = 4
"""A window starts up to three elements early, at the first of a Philox counter's draws."""


class Layout(NamedTuple):
    rows: int
    lanes: int
    span: int
    pieces: np.ndarray
    """The table of them."""
    sizes: np.ndarray
    """Of each vector."""
    counts: np.ndarray
    """Of each vector's pieces."""


def cut(packing: Packing, halo: int) -> Layout:
    in_a_line = packing.sizes().numpy()
    sizes = np.tile(in_a_line, packing.count)
    origins = np.tile(in_a_line.cumsum() - in_a_line, packing.count)
    lanes = min(max(_TILE, triton.next_power_of_2(_HALOS_A_WINDOW * halo)), _MOST_LANES)
    if sizes.max() + _ALIGNMENT <= lanes:  # whole vectors have no use for a halo
        lanes, halo = max(triton.next_power_of_2(int(sizes.max()) + _ALIGNMENT), _FEWEST_LANES), 0
    span = lanes - 2 * halo - _ALIGNMENT
    counts = -(-sizes // span)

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
    return Layout(max(_TILE // lanes, 1), lanes, span, pieces, sizes, counts)


def halo_for(coupling: float, precision: float) -> int:
    """How far a push is felt, and two more lanes for the products with M on the way to it."""
    return 2 + math.ceil(-math.log(precision / 4) / math.asinh(1 / coupling))
