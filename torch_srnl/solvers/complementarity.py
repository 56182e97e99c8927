"""The skew projection on a polyhedron, as a linear complementarity problem.

With inward normals N, the point is ``y = z + M N' push``. Its depths are ``depth + W push``
with ``W = N M N'``; both must be non-negative, and only a face at depth zero may push.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core.memory import as_array
from torch_srnl.core.native import compiled, entry_point
from torch_srnl.core.precision import narrowed, widened
from torch_srnl.core.tensors import identity, matvec, on_host, positive
from torch_srnl.mobility import Mobility
from torch_srnl.solvers import Solution
from torch_srnl.solvers.elimination import eliminate

_RIDGE = 1e-12
"""Added to W's unit diagonal, so that faces which depend on each other can be active together."""

_BARRIER_STEPS = 60
_CENTRING, _TO_THE_BOUNDARY = 0.15, 0.99
"""Usual for a path-following method: each step aims at this share of the duality gap, and stops
at this share of the way to where a push or a slack would vanish."""

_LEAST_UNIT, _DEEPEST, _LEAST_GAP, _BARRIER_TOLERANCE = 1e-100, 1e8, 1e-17, 1e-6
"""The last three are in units of the largest violation. They keep the system within float64."""

_NEGLIGIBLE = 1e-13
"""A violation below this share of the largest is rounding."""


def push_inside(
    z: Tensor, depth: Tensor, normals: Tensor, mobility: Mobility, cap: int
) -> Solution:
    """The skew projection on ``{y : depth + normals (y - z) >= 0}``.

    The normals are float64, and the work is done on their device.
    """

    def couple() -> tuple[Tensor, Tensor, Tensor]:
        directions = mobility.wide_matrix(z) @ normals.mT
        coupling = normals @ directions
        scale = positive(coupling.diagonal(dim1=-2, dim2=-1)).rsqrt()
        coupling = scale.unsqueeze(-1) * coupling * scale.unsqueeze(-2)
        return directions * scale.unsqueeze(-2), coupling + _RIDGE * identity(coupling), scale

    directions, coupling, scale = mobility.cached(("coupling", id(normals)), couple)
    depth = widened(depth) * scale
    if on_host(depth):
        push, solved = _pivot_on_host(coupling, depth, cap)
    else:
        push, solved = follow_barrier(coupling, depth, min(cap, _BARRIER_STEPS))
    points = widened(z) + matvec(directions, push)
    return Solution(narrowed(points, z), solved.to(z.device), narrowed(push / scale, z))


def _pivot_on_host(coupling: Tensor, depth: Tensor, cap: int) -> tuple[Tensor, Tensor]:
    count, faces = depth.shape
    matrices = coupling.shape[:-2].numel()
    columns = as_array(coupling.mT, torch.float64, (matrices, faces, faces))
    push, solved = np.zeros((count, faces)), np.empty((count, 1), bool)
    _pivot_all(columns, as_array(depth, torch.float64, push.shape), cap, push, solved)
    return torch.from_numpy(push), torch.from_numpy(solved)


def follow_barrier(coupling: Tensor, depth: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The pushes by an interior-point method: tensor operations only, a fixed number of them."""
    unit = positive(-depth.amin(-1, keepdim=True)).clamp_min(_LEAST_UNIT)
    depth = (depth / unit).clamp_max(_DEEPEST)
    push, slack = torch.ones_like(depth), depth.clamp_min(1.0)
    for _ in range(steps):
        target = (_CENTRING * (push * slack).mean(-1, keepdim=True)).clamp_min(_LEAST_GAP)
        system = coupling + torch.diag_embed(slack / push)
        wanted = target / push - depth - matvec(coupling, push)
        push_change = torch.linalg.solve_ex(system, wanted.unsqueeze(-1)).result.squeeze(-1)
        slack_change = target / push - slack - slack / push * push_change
        closing = torch.maximum(-push_change / push, -slack_change / slack).amax(-1, keepdim=True)
        length = 1 / (closing / _TO_THE_BOUNDARY).clamp_min(1.0)
        push, slack = push + length * push_change, slack + length * slack_change
    error = torch.minimum(push, depth + matvec(coupling, push)).abs().amax(-1, keepdim=True)
    return push * unit, error <= _BARRIER_TOLERANCE


@entry_point
def _pivot_all(
    columns: np.ndarray, depth: np.ndarray, cap: int, push: np.ndarray, solved: np.ndarray
) -> None:
    for row in range(len(depth)):
        solved[row, 0] = _pivot(columns[row % len(columns)], depth[row], cap, push[row])


@compiled
def _pivot(columns: np.ndarray, depth: np.ndarray, cap: int, push: np.ndarray) -> bool:
    """Lemke's path: widen every face until z is inside, then close them in, one event at a time.

    Between events, each face's push (if active) or depth (if not) is ``value + widening * rate``.
    """
    faces = len(depth)
    active = np.empty(faces, np.int64)
    count, last = 0, -1
    value, rate, negligible = np.empty(faces), np.empty(faces), 0.0
    for face in range(faces):
        value[face], rate[face] = depth[face], 1.0
        negligible = max(negligible, -_NEGLIGIBLE * depth[face])
    for _ in range(cap + 1):
        widening, event = 0.0, -1
        for face in range(faces):
            closes = face != last and rate[face] > 0 and value[face] < -negligible
            if closes and -value[face] > widening * rate[face]:
                widening, event = -value[face] / rate[face], face
        if event < 0:
            break
        count, last = _toggle(active, count, event), event
        _follow(columns, depth, active[:count], value, rate)
    for face in active[:count]:
        push[face] = value[face]
    return event < 0


@compiled
def _toggle(active: np.ndarray, count: int, face: int) -> int:
    for k in range(count):
        if active[k] == face:
            active[k] = active[count - 1]
            return count - 1
    active[count] = face
    return count + 1


@compiled
def _follow(
    columns: np.ndarray, depth: np.ndarray, active: np.ndarray, value: np.ndarray, rate: np.ndarray
) -> None:
    count = len(active)
    system = np.empty((count, count + 2))
    for i in range(count):
        system[i, count], system[i, count + 1] = -depth[active[i]], -1.0
        for j in range(count):
            system[i, j] = columns[active[j], active[i]]
    eliminate(system)
    for face in range(len(depth)):
        value[face], rate[face] = depth[face], 1.0
    for i in range(count):
        column, constant, slope = columns[active[i]], system[i, count], system[i, count + 1]
        for face in range(len(depth)):
            value[face] += constant * column[face]
            rate[face] += slope * column[face]
    for i in range(count):
        value[active[i]], rate[active[i]] = system[i, count], system[i, count + 1]
