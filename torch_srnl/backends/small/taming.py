"""`torch_srnl.kernels.taming.tame`, for one vector."""

from __future__ import annotations

import math

from torch_srnl.backends.scalars import allowed_gain
from torch_srnl.backends.small.algebra import (
    add,
    combine_rows,
    depth_of,
    dot,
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
from torch_srnl.core.native import Pointer, Record, advance, compiled, expanded, inlined
from torch_srnl.kernels.taming import CONJUGATE_STEPS, DRIFT_SAG, PASSES, RIDGE, SINGULAR

_TINY = 1e-300

_HEIGHTS, _MOVED, _RATES, _GAIN, _DEPTH, _VARIANCE, _SAG, _SUSPECT, _SPREAD = range(4, 13)
_SCALE, _SHARE, _DIRECTION, _RESIDUAL, _IMAGE, _WEIGHTS, _NORMALS = range(13, 20)


@expanded
def tame(model: Record, pull: Pointer, x: Pointer, heat: float) -> None:
    """In place, on ``lr`` times the force."""
    faces, moved, gain = model.flat + model.round, row(model, _MOVED), row(model, _GAIN)
    apart = faces == 1 or model.right_angles
    for _ in range(min(faces, 1) if apart else PASSES):
        multiply(model, moved, model.diffusion, pull)
        squared_length = dot(pull, moved, model.size)
        if not 2 * heat * model.noise_lengths**2 < squared_length < math.inf:
            return
        find_heights(model, row(model, _HEIGHTS), x)
        for sphere in range(model.round):
            find_normal(model, sphere, row(model, _NORMALS), row(model, _HEIGHTS))
        find_rates(model, row(model, _RATES), moved)
        _slopes(model, gain, -1.0, row(model, _RATES))
        if not _find_suspects(model, squared_length, heat):
            return
        if not apart:
            _keep_own_gains(model, heat)
        for face in range(faces):
            net, variance = gain[face] - row(model, _SAG)[face], row(model, _VARIANCE)[face]
            weight = (net - _limit(model, face, net, heat)) / variance
            if faces == model.round == 1 and not is_l1(model, 0):  # a normal of another length
                weight /= (1 - row(model, _DEPTH)[0] / doubles(model.radii)[0]) ** 2
            gain[face] = weight if row(model, _SUSPECT)[face] and 0 < weight < math.inf else 0.0
        combine_rows(moved, model.normals, _by_row(model, gain), model.rows, model.size)
        add(pull, 1.0, moved, model.size)


@inlined
def _limit(model: Record, face: int, gain: float, heat: float) -> float:
    noise_variance = 2 * heat * row(model, _VARIANCE)[face]
    return allowed_gain(model, gain, row(model, _DEPTH)[face], noise_variance)


@compiled
def _slopes(model: Record, out: Pointer, sign: float, rates: Pointer) -> None:
    """Of the faces' depths, from the rates of the heights."""
    for face in range(model.flat):
        out[face] = sign * rates[face]
    for sphere in range(model.round):
        out[model.flat + sphere] = -sign * inner(model, sphere, row(model, _NORMALS), rates)


@compiled
def _by_row(model: Record, weights: Pointer) -> Pointer:
    """The transpose of `_slopes`."""
    out, normals = row(model, _SPREAD), row(model, _NORMALS)
    for face in range(model.flat):
        out[face] = weights[face]
    for sphere in range(model.round):
        first, count = span(model, sphere)
        for i in range(first, first + count):
            out[i] = -weights[model.flat + sphere] * normals[i]
    return out


@expanded
def _find_suspects(model: Record, squared_length: float, heat: float) -> bool:
    """Work out each face's depth, variance and sag, and say whether any gains too much."""
    heights, couplings, any_suspect = row(model, _HEIGHTS), doubles(model.couplings), False
    for face in range(model.flat + model.round):
        gain, sphere, sag = row(model, _GAIN)[face], face - model.flat, 0.0
        variance = couplings[face * model.rows + face]
        if sphere >= 0:
            variance, sag = _normal_variance(model, sphere), _noise_sag(model, sphere, heat)
            along_wall = max(squared_length - gain * gain / variance, 0.0)
            drift_sag = sag * along_wall / (2 * heat * model.dimension)
            sag += min(drift_sag, DRIFT_SAG * doubles(model.inradii)[sphere])
        row(model, _DEPTH)[face] = max(depth_of(model, face, heights), 0.0)
        row(model, _VARIANCE)[face], row(model, _SAG)[face] = max(variance, _TINY), sag
        suspect = gain - sag > _limit(model, face, gain - sag, heat)
        row(model, _SUSPECT)[face] = suspect
        any_suspect |= suspect
    return any_suspect


@expanded
def _normal_variance(model: Record, sphere: int) -> float:
    (first, count), normals, variance = span(model, sphere), row(model, _NORMALS), 0.0
    for i in range(first, first + count):
        couplings = advance(doubles(model.couplings), i * model.rows)
        variance += normals[i] * inner(model, sphere, couplings, normals)
    if not is_l1(model, sphere):
        variance /= max(inner(model, sphere, normals, normals), _TINY)
    return max(variance, _TINY)


@expanded
def _noise_sag(model: Record, sphere: int, heat: float) -> float:
    """An L1 ball sags only in the coordinates whose sign the noise can change."""
    if not is_l1(model, sphere):
        return 2 * heat * doubles(model.sags)[sphere]
    (first, count), heights, sag = span(model, sphere), row(model, _HEIGHTS), 0.0
    for i in range(first, first + count):
        sag += max(math.sqrt(2 * heat) * abs(doubles(model.probe)[i]) - abs(heights[i]), 0.0)
    return sag


@expanded
def _keep_own_gains(model: Record, heat: float) -> None:
    """Replace each gain by the part that the force along the face's own normal causes."""
    faces, gain, variance = model.flat + model.round, row(model, _GAIN), row(model, _VARIANCE)
    scale, ridge_share, image = row(model, _SCALE), row(model, _SHARE), row(model, _IMAGE)
    direction, residual = row(model, _DIRECTION), row(model, _RESIDUAL)
    weights, rates, size = row(model, _WEIGHTS), row(model, _RATES), _TINY
    for i in range(faces):
        ridge = min(RIDGE * row(model, _DEPTH)[i] ** 2 / (2 * heat * variance[i]), 1 / _TINY)
        scale[i], ridge_share[i] = 1 / math.sqrt(variance[i] * (1 + ridge)), ridge / (1 + ridge)
        size = max(size, abs(scale[i] * gain[i]))
    for i in range(faces):
        direction[i] = residual[i] = scale[i] * gain[i] / size
        weights[i] = 0.0
    squared = dot(residual, residual, faces)
    for _ in range(CONJUGATE_STEPS):
        for i in range(faces):
            image[i] = scale[i] * direction[i]
        combine_rows(rates, model.couplings, _by_row(model, image), model.rows, model.rows)
        _slopes(model, image, 1.0, rates)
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
