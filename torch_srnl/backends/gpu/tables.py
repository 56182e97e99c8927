"""The tables that the Triton kernels read, and the places in each.

The job is one array of 64-bit words: integers, addresses and the bits of floats. A piece is a
stretch of one vector. One row of a program works on it, within a window that adds a halo.
"""

from __future__ import annotations

import triton
import triton.language as tl


def _places(first: int, last: int) -> list[tl.constexpr]:
    return [tl.constexpr(place) for place in range(first, last)]


FREE, BOX, BALL = _places(0, 3)
"""Kinds of set."""

# The job's integers. LINE is the number of elements in one slice of every tensor.
STEP, NOISE_KEY, WALL_KEY, PIECES, VECTORS, LINE, SPAN, CAP, LAST_PASS = _places(0, 9)
# Its addresses. MOVING is 0 if all vectors move.
PIECE_TABLE, VECTOR_TABLE, SUM_TABLE, POLYNOMIALS, NODE_TABLE, BUFFER, MOVING = _places(9, 16)
# Its profiles, each an address and then a mask on the position. A mask of 0 gives one number for
# all coordinates, 1 a number for the even and one for the odd, and -1 a number for each.
DIAGONAL, LINK, LOW, HIGH, CENTER = _places(16, 26)[::2]
# Its floats start with the `Coefficients`. FLOOR and CEILING bound D's eigenvalues, and COUPLING is
# that of `band`.
ON_GRADIENT, ON_POSITION, HALF_NOISE_VARIANCE, HALF_TIME, MOMENTUM, FRESH_SD = _places(26, 32)
NOISE_LENGTHS, ROOT_FACTOR, LINEAR_FACTOR, RADIUS = _places(32, 36)
FLOOR, CEILING, SKEW_BOUND, COUPLING, MEAN_DIAGONAL, PRECISION, TOLERANCE = _places(36, 43)
TENSOR_TABLE = tl.constexpr(43)
"""From here on the job has four words for each tensor, and one more start."""

VALUES, GRADIENTS, VELOCITIES, START, TENSOR_WORDS = _places(0, 5)

# A piece's integers. ORIGIN is its vector's place in the line; FIRST and WINDOW are places in
# the vector.
VECTOR, CHAIN, ORIGIN, SIZE, FIRST, WINDOW, FIRST_TENSOR, LAST_TENSOR, PIECE_WORDS = _places(0, 9)

# A vector's float64 numbers: its Info, its constants, and the state of its return to a ball.
DRIFT, ENERGY, TOUCHED, MISSED, CAPPED, PHASE = _places(0, 6)
FIRST_PIECE, PIECE_COUNT, DIMENSION, FARTHEST, SLACK = _places(6, 11)
TAMING, HALF_PUSH, SCALE, FACTOR, TARGET, PREVIOUS, MISFIT, BELOW, ABOVE = _places(11, 20)
VECTOR_WORDS = tl.constexpr(20)

MEASURING, SEARCHING, DONE, UNRESOLVED = _places(0, 4)
"""Phases. The last is a flight that the nodes could not follow."""

# A piece's sums. With x and z from the centre, m = M x and f the force:
DRIFT_SQUARED, WORK, CONTACTS, UNSOLVED, XX, XDX, XDF = _places(0, 7)
ZZ, ZDZ, ZM, MM, ZDM, MDM, CURVATURE, YY, OVERDAMPED_SUMS = _places(7, 16)
MOMENTS = tl.constexpr(7)
"""Where a kinetic step's moments start instead."""

NODE_LANES = tl.constexpr(8)
"""The node table is this square matrix of interpolation, padded with zeros, and then the nodes."""


@triton.jit
def number(job: tl.tensor, place: tl.constexpr) -> tl.tensor:
    """Shaped ``(1, 1)``: the interpreter cannot broadcast the comparison of a plain scalar."""
    return tl.load(job + place + tl.zeros([1, 1], tl.int32)).to(tl.float64, bitcast=True)


@triton.jit
def address(job: tl.tensor, place: tl.constexpr, DTYPE: tl.constexpr) -> tl.tensor:
    return tl.load(job + place).to(tl.pointer_type(DTYPE))
