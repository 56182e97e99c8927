"""The rule of `torch_srnl.kernels.taming.tame`, for one vector."""

from __future__ import annotations

import math

from torch_srnl.backends.loops import add, combine_rows, dot
from torch_srnl.backends.scalars import allowed_gain, limit_of, total_sag
from torch_srnl.backends.small.algebra import (
    depth_of,
    doubles,
    find_heights,
    find_normal,
    find_rates,
    inner,
    is_l1,
    multiply,
    row,
    span,
)
from torch_srnl.core.native import DOUBLE, Pointer, Record, advance, compiled, expanded, inlined
from torch_srnl.kernels.taming import CONJUGATE_STEPS, PASSES, RIDGE, SINGULAR

_TINY = 1e-300
"""Stands in for a divisor of zero."""

# Scratch rows.
_HEIGHTS = 4  # the point's heights
_MOVED = 5  # D times the scaled gradient
_RATES = 6  # how fast the heights change along a move
_NORMALS = 7  # the round faces' normals
_SPREAD = 8  # the result of `_by_row`
_GAIN = 9  # the depth that the drift gains from each face
_DEPTH = 10  # the point's depth below each face
_VARIANCE = 11  # the variance of D along each face's normal
_SAG = 12  # the depth that is lost by moving along each face
_SUSPECT = 13  # 1 where the drift gains too much
_SOLVER = 14  # the first of the six rows of `_keep_own_gains`


@expanded
def tame(dense: Record, scaled_gradient: Pointer, x: Pointer, noise_variance: float) -> None:
    """Tame ``lr`` times the gradient in place. ``noise_variance`` is ``2 lr T``."""
    faces, moved, gain = dense.flat + dense.round, row(dense, _MOVED), row(dense, _GAIN)
    apart = faces == 1 or dense.right_angles
    for _ in range(min(faces, 1) if apart else PASSES):
        multiply(dense, moved, dense.diffusion, scaled_gradient)
        squared_length = dot(scaled_gradient, moved, dense.size)
        if not noise_variance * dense.noise_lengths**2 < squared_length < math.inf:
            return
        find_heights(dense, row(dense, _HEIGHTS), x)
        for sphere in range(dense.round):
            find_normal(dense, sphere, row(dense, _NORMALS), row(dense, _HEIGHTS))
        find_rates(dense, row(dense, _RATES), moved)
        _slopes(dense, gain, -1.0, row(dense, _RATES))
        if not _find_suspects(dense, squared_length, noise_variance):
            return
        if not apart:
            _keep_own_gains(dense, noise_variance)
        for face in range(faces):
            weight = _excess(dense, face, noise_variance) / row(dense, _VARIANCE)[face]
            if faces == dense.round == 1 and not is_l1(dense, 0):  # a normal of another length
                weight /= (1 - row(dense, _DEPTH)[0] / doubles(dense.radii)[0]) ** 2
            gain[face] = weight if row(dense, _SUSPECT)[face] and 0 < weight < math.inf else 0.0
        combine_rows(moved, dense.normals, _by_row(dense, gain), dense.rows, dense.size)
        add(scaled_gradient, 1.0, moved, dense.size)


@inlined
def _excess(dense: Record, face: int, noise_variance: float) -> float:
    """The depth that the drift gains from a face, beyond the sag and what the limit allows."""
    gain, depth = row(dense, _GAIN)[face] - row(dense, _SAG)[face], row(dense, _DEPTH)[face]
    along_normal = noise_variance * row(dense, _VARIANCE)[face]
    return gain - allowed_gain(limit_of(dense, DOUBLE), gain, depth, along_normal)


@compiled
def _slopes(dense: Record, out: Pointer, sign: float, rates: Pointer) -> None:
    """Find how fast the faces' depths change, from the rates of the heights."""
    for face in range(dense.flat):
        out[face] = sign * rates[face]
    for sphere in range(dense.round):
        out[dense.flat + sphere] = -sign * inner(dense, sphere, row(dense, _NORMALS), rates)


@compiled
def _by_row(dense: Record, weights: Pointer) -> Pointer:
    """The transpose of `_slopes`."""
    out, normals = row(dense, _SPREAD), row(dense, _NORMALS)
    for face in range(dense.flat):
        out[face] = weights[face]
    for sphere in range(dense.round):
        first, count = span(dense, sphere)
        for i in range(first, first + count):
            out[i] = -weights[dense.flat + sphere] * normals[i]
    return out


@expanded
def _find_suspects(dense: Record, squared_length: float, noise_variance: float) -> bool:
    """Work out each face's depth, variance and sag, and say whether any gains too much."""
    heights, couplings, any_suspect = row(dense, _HEIGHTS), doubles(dense.couplings), False
    for face in range(dense.flat + dense.round):
        gain, sphere, sag = row(dense, _GAIN)[face], face - dense.flat, 0.0
        variance = couplings[face * dense.rows + face]
        if sphere >= 0:
            variance, inradius = _normal_variance(dense, sphere), doubles(dense.inradii)[sphere]
            along_wall = squared_length - gain * gain / variance
            noise_sag = _noise_sag(dense, sphere, noise_variance)
            sag = total_sag(noise_sag, along_wall, noise_variance * dense.dimension, inradius)
        row(dense, _DEPTH)[face] = max(depth_of(dense, face, heights), 0.0)
        row(dense, _VARIANCE)[face], row(dense, _SAG)[face] = max(variance, _TINY), sag
        row(dense, _SUSPECT)[face] = suspect = _excess(dense, face, noise_variance) > 0
        any_suspect |= suspect
    return any_suspect


@expanded
def _normal_variance(dense: Record, sphere: int) -> float:
    (first, count), normals, variance = span(dense, sphere), row(dense, _NORMALS), 0.0
    for i in range(first, first + count):
        couplings = advance(doubles(dense.couplings), i * dense.rows)
        variance += normals[i] * inner(dense, sphere, couplings, normals)
    if not is_l1(dense, sphere):
        variance /= max(inner(dense, sphere, normals, normals), _TINY)
    return max(variance, _TINY)


@expanded
def _noise_sag(dense: Record, sphere: int, noise_variance: float) -> float:
    """An L1 ball sags only in the coordinates whose sign the noise can change."""
    if not is_l1(dense, sphere):
        return noise_variance * doubles(dense.sags)[sphere]
    (first, count), heights, sag = span(dense, sphere), row(dense, _HEIGHTS), 0.0
    for i in range(first, first + count):
        sag += max(math.sqrt(noise_variance) * abs(doubles(dense.probe)[i]) - abs(heights[i]), 0.0)
    return sag


@expanded
def _keep_own_gains(dense: Record, noise_variance: float) -> None:
    """Replace each gain by the part that the force along the face's own normal causes."""
    faces, gain, variance = dense.flat + dense.round, row(dense, _GAIN), row(dense, _VARIANCE)
    scale, ridge_share = row(dense, _SOLVER), row(dense, _SOLVER + 1)
    direction, residual = row(dense, _SOLVER + 2), row(dense, _SOLVER + 3)
    image, weights = row(dense, _SOLVER + 4), row(dense, _SOLVER + 5)
    rates, size = row(dense, _RATES), _TINY
    for i in range(faces):
        ridge = min(RIDGE * row(dense, _DEPTH)[i] ** 2 / (noise_variance * variance[i]), 1 / _TINY)
        scale[i], ridge_share[i] = 1 / math.sqrt(variance[i] * (1 + ridge)), ridge / (1 + ridge)
        size = max(size, abs(scale[i] * gain[i]))
    for i in range(faces):
        direction[i] = residual[i] = scale[i] * gain[i] / size
        weights[i] = 0.0
    squared = dot(residual, residual, faces)
    for _ in range(CONJUGATE_STEPS):
        for i in range(faces):
            image[i] = scale[i] * direction[i]
        combine_rows(rates, dense.couplings, _by_row(dense, image), dense.rows, dense.rows)
        _slopes(dense, image, 1.0, rates)
        for i in range(faces):
            image[i] = scale[i] * image[i] + ridge_share[i] * direction[i]
        curvature = dot(direction, image, faces)
        if curvature > SINGULAR * dot(direction, direction, faces):
            add(weights, squared / curvature, direction, faces)
            add(residual, -squared / curvature, image, faces)
        squared, previous = dot(residual, residual, faces), squared
        for i in range(faces):
            direction[i] = residual[i] + squared / max(previous, _TINY) * direction[i]
    for i in range(faces):
        gain[i] = variance[i] * scale[i] * weights[i] * size
