"""The tables that the Triton kernels read, and the places in each.

The job is one array of 64-bit words: integers, addresses and the bits of floats. A piece is a
stretch of one vector. One row of a program works on it, within a window that adds a halo. A lane
is one element's place in that window.
"""

from __future__ import annotations

import triton
import triton.language as tl

# Kinds of set.
FREE = tl.constexpr(0)  # no set
BOX = tl.constexpr(1)
BALL = tl.constexpr(2)

# The job's integers.
STEP = tl.constexpr(0)  # the number of the step, for its noise
NOISE_KEY = tl.constexpr(1)  # Philox's key for the normal draws
WALL_KEY = tl.constexpr(2)  # its key for the bridge's exponential draws
PIECES = tl.constexpr(3)  # the number of pieces
VECTORS = tl.constexpr(4)  # the number of vectors
LINE = tl.constexpr(5)  # the number of elements in one chain's slices of all the tensors
SPAN = tl.constexpr(6)  # the length of a piece
CAP = tl.constexpr(7)  # the most iterations of a return to the set
LAST_PASS = tl.constexpr(8)  # the number of the last pass that will be launched

# The job's addresses.
PIECE_TABLE = tl.constexpr(9)  # a row of integers for each piece
VECTOR_TABLE = tl.constexpr(10)  # a row of float64 numbers for each vector
SUM_TABLE = tl.constexpr(11)  # a row of sums for each piece
POLYNOMIALS = tl.constexpr(12)  # the result of each vector's flights in a ball
NODE_TABLE = tl.constexpr(13)  # the Chebyshev nodes: see `NODE_LANES`
BUFFER = tl.constexpr(14)  # the result of a step with a skew, until it is committed
MOVING = tl.constexpr(15)  # a flag for each vector that is to move, or 0 if all are

# The job's profiles, each an address and then a mask on the position. A mask of 0 gives one number
# for all coordinates, 1 a number for the even and one for the odd, and -1 a number for each.
DIAGONAL = tl.constexpr(16)  # D's diagonal
LINK = tl.constexpr(18)  # the entries above J's diagonal
LOW = tl.constexpr(20)  # a box's lower bounds
HIGH = tl.constexpr(22)  # its upper bounds
CENTER = tl.constexpr(24)  # a ball's centre

# The job's floats. First come the fields of `Coefficients`, in their order.
ON_GRADIENT = tl.constexpr(26)
ON_POSITION = tl.constexpr(27)
HALF_NOISE_VARIANCE = tl.constexpr(28)
HALF_TIME = tl.constexpr(29)
MOMENTUM = tl.constexpr(30)
FRESH_SD = tl.constexpr(31)

# Then come the fields of `TamingLimit`, in their order.
NOISE_LENGTHS = tl.constexpr(32)
ROOT_FACTOR = tl.constexpr(33)
LINEAR_FACTOR = tl.constexpr(34)

# The other floats describe the set, M and the dtype.
RADIUS = tl.constexpr(35)  # a ball's radius
FLOOR = tl.constexpr(36)  # D's least eigenvalue
CEILING = tl.constexpr(37)  # D's largest eigenvalue
SKEW_BOUND = tl.constexpr(38)  # a bound on J's norm
COUPLING = tl.constexpr(39)  # see `torch_srnl.backends.band.coupling`
MEAN_DIAGONAL = tl.constexpr(40)  # the mean of D's diagonal
PRECISION = tl.constexpr(41)  # the dtype's machine epsilon
TOLERANCE = tl.constexpr(42)  # the solvers' tolerance in that dtype

# The job ends with a row of words for each tensor, and one more row for the end of the last.
TENSOR_TABLE = tl.constexpr(43)  # where those rows start
VALUES = tl.constexpr(0)  # the address of the tensor
GRADIENTS = tl.constexpr(1)  # that of its gradient
VELOCITIES = tl.constexpr(2)  # that of its velocity
START = tl.constexpr(3)  # its place in a chain's line of elements
TENSOR_WORDS = tl.constexpr(4)  # the length of a row

# A row of the piece table.
VECTOR = tl.constexpr(0)  # the vector that the piece belongs to
CHAIN = tl.constexpr(1)  # that vector's chain
ORIGIN = tl.constexpr(2)  # the vector's place in the chain's line
SIZE = tl.constexpr(3)  # the vector's size
FIRST = tl.constexpr(4)  # the piece's place in the vector
WINDOW = tl.constexpr(5)  # its window's place in the vector, which may be negative
FIRST_TENSOR = tl.constexpr(6)  # the first tensor that the window overlaps
LAST_TENSOR = tl.constexpr(7)  # the last one
PIECE_WORDS = tl.constexpr(8)  # the length of a row

# A row of the vector table. It starts with the vector's `Info` and its phase.
DRIFT = tl.constexpr(0)  # `Info.squared_drift`
ENERGY = tl.constexpr(1)  # `Info.force_energy`
TOUCHED = tl.constexpr(2)  # positive if the step touched the wall
MISSED = tl.constexpr(3)  # always 0, as only boundary="project" has a ray to miss
CAPPED = tl.constexpr(4)  # positive if the return was cut short
PHASE = tl.constexpr(5)  # one of the phases below

# Then come the vector's constants.
FIRST_PIECE = tl.constexpr(6)  # the number of its first piece
PIECE_COUNT = tl.constexpr(7)  # how many pieces it has
DIMENSION = tl.constexpr(8)  # its size
FARTHEST = tl.constexpr(9)  # in a box, the push beyond which a step may be a runaway
SLACK = tl.constexpr(10)  # in a ball, the depth that keeps rounding inside

# The rest is the state of its return to a ball: see `torch_srnl.backends.cpu.ball`.
TAMING = tl.constexpr(11)  # the multiple of x that taming takes off the scaled gradient
HALF_PUSH = tl.constexpr(12)  # the multiple of M x that is the push at the start of the step
SCALE = tl.constexpr(13)  # the trial scale
FACTOR = tl.constexpr(14)  # the last factor on the result, which gives it the target length
TARGET = tl.constexpr(15)  # that length
PREVIOUS = tl.constexpr(16)  # the scale of the trial before
MISFIT = tl.constexpr(17)  # the target over that trial's length, less one
BELOW = tl.constexpr(18)  # the lower end of the bracket on the scale
ABOVE = tl.constexpr(19)  # its upper end
VECTOR_WORDS = tl.constexpr(20)  # the length of a row

# A vector's phases.
MEASURING = tl.constexpr(0)  # the next pass takes the sums that decide its return
SEARCHING = tl.constexpr(1)  # the next pass tries a scale
DONE = tl.constexpr(2)  # it can be committed
UNRESOLVED = tl.constexpr(3)  # the nodes could not follow its flight

# A row of the sum table. The start x and the end z are measured from the centre, g is the scaled
# gradient, and m is M x.
DRIFT_SQUARED = tl.constexpr(0)  # the squared length of M g
WORK = tl.constexpr(1)  # g' D g
CONTACTS = tl.constexpr(2)  # the number of coordinates that touched a box's wall
UNSOLVED = tl.constexpr(3)  # the number whose push has not converged
XX = tl.constexpr(4)  # x' x
XDX = tl.constexpr(5)  # x' D x
XDF = tl.constexpr(6)  # x' D g
ZZ = tl.constexpr(7)  # z' z
ZDZ = tl.constexpr(8)  # z' D z
ZM = tl.constexpr(9)  # z' m
MM = tl.constexpr(10)  # m' m
ZDM = tl.constexpr(11)  # z' D m
MDM = tl.constexpr(12)  # m' D m
CURVATURE = tl.constexpr(13)  # the second-order term that improves the first trial
YY = tl.constexpr(14)  # the squared length of the trial's result
OVERDAMPED_SUMS = tl.constexpr(15)  # the length of an overdamped step's row
MOMENTS = tl.constexpr(7)  # where a kinetic step's moments start, in place of ZZ and the rest

NODE_LANES = tl.constexpr(8)
"""The node table is this square matrix of interpolation, padded with zeros, and then the nodes."""


@triton.jit
def number(job: tl.tensor, place: tl.constexpr) -> tl.tensor:
    """One of the job's floats, shaped ``(1, 1)``.

    Triton's interpreter cannot broadcast the comparison of a plain scalar.
    """
    return tl.load(job + place + tl.zeros([1, 1], tl.int32)).to(tl.float64, bitcast=True)


@triton.jit
def address(job: tl.tensor, place: tl.constexpr, DTYPE: tl.constexpr) -> tl.tensor:
    """One of the job's addresses, as a pointer to this type."""
    return tl.load(job + place).to(tl.pointer_type(DTYPE))
