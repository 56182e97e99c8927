"""Billiards in a ball with a diagonal D, at a cost that does not grow with the bounces.

In many dimensions a flight grazes the wall scores of times. But a bounce adds a multiple of D x to
the velocity, so coordinate i always is ``a x_i + b v_i + c noise_i``, where a, b and c depend on
``u = D_i / max D`` alone. They are smooth in u, like the motion of a spring, so a few Chebyshev
nodes stand for all the coordinates:

1. One pass sums the six products of x, v and the noise, times each power of u.
2. Those moments give each node a Gram matrix, and the flight is followed on the nodes.
3. One pass applies the polynomials in u that interpolate the nodes' coefficients.

If D is a number there is one node, and nothing is approximated. Otherwise the last Chebyshev
coefficient estimates the error, and the tensor path takes over where that is too large.
"""

from __future__ import annotations

import numpy as np

from torch_srnl.mobility import Preconditioner

NODES = 6
"""The number of nodes, if D is not a number."""

TOLERANCE = 1e-5
"""The largest estimated error that is accepted, as a share of the radius. The error itself is far
smaller."""

PRODUCTS = 6
"""The number of products of x, v and the noise n. They are in the order xx, xv, xn, vv, vn, nn."""

MOST_BOUNCES = 4096
"""The time between two bounces is at least that of the flight over this number. A flight that would
bounce sooner leaves the ball by next to nothing, and comes back at a steeper angle."""


def chebyshev_nodes(preconditioner: Preconditioner) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the matrix that turns values there into coefficients of the powers of u."""
    if preconditioner.low == preconditioner.high:
        return np.ones(1), np.ones((1, 1))
    nodes = (1 + np.polynomial.chebyshev.chebpts1(NODES)) / 2
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True))
