"""`torch_srnl.kernels.boundary.bridge`, for one vector in any polyhedron."""

from __future__ import annotations

from torch_srnl.backends.scalars import bridge_margin, bridge_push
from torch_srnl.backends.small.algebra import (
    add,
    combine_rows,
    doubles,
    find_heights,
    find_rates,
    integers,
    row,
    scale,
)
from torch_srnl.core.native import DOUBLE, Pointer, Record, advance, expanded
from torch_srnl.kernels.boundary import LEAST_DRAW
from torch_srnl.noise.philox import LARGEST_EXPONENTIAL, exponential_at
from torch_srnl.solvers.pivoting import pivot

_OF_VIOLATION, _OF_OFFSET = 1e-10, 1e-15
"""Margins are at least these shares, which keep the solver's rounding inside the set."""

_BEFORE, _AFTER, _THRESHOLD, _PUSH, _MARGIN, _TOTALS, _DEPTH, _FOUND, _MOVE = range(4, 13)


@expanded
def touches(model: Record, x: Pointer, z: Pointer, heat: float, draws: tuple[int, ...]) -> bool:
    """Whether the path from x to z meets a face. ``draws`` is the vector, the step and the key."""
    before, after, near = row(model, _BEFORE), row(model, _AFTER), False
    threshold, push = row(model, _THRESHOLD), row(model, _PUSH)
    find_heights(model, before, x)
    find_heights(model, after, z)
    for face in range(model.flat):
        before[face] = max(before[face], 0.0)
        threshold[face] = heat * doubles(model.couplings)[face * model.rows + face]
        near |= before[face] * after[face] <= LARGEST_EXPONENTIAL * threshold[face]
    vector, step, key = draws
    touched = False
    for face in range(model.flat if near else 0):
        place = advance(integers(model.draws), 3 * face)
        draw = exponential_at(vector * place[1] + place[2], step, key ^ place[0])
        threshold[face] *= max(draw, LEAST_DRAW)
        push[face] = bridge_push(before[face], after[face], threshold[face], DOUBLE)
        touched |= push[face] > 0
    return touched


@expanded
def push_back(model: Record, z: Pointer) -> bool:
    """After `touches`, move z into the shrunk set. Says whether the solves ended within the cap."""
    faces, scales = model.flat, doubles(model.push_scales)
    before, after, threshold = row(model, _BEFORE), row(model, _AFTER), row(model, _THRESHOLD)
    push, depth, found = row(model, _PUSH), row(model, _DEPTH), row(model, _FOUND)
    couplings, move = doubles(model.push_couplings), row(model, _MOVE)
    scale(found, 1.0, push, faces)  # the first guess
    for corrections_left in range(model.corrections, -1, -1):
        margin = _fitted_margins(model)
        for i in range(faces):
            depth[i] = (after[i] - margin[i]) * scales[i]
        if not pivot(couplings, depth, found, faces, model.cap, doubles(model.workspace)):
            return False
        combine_rows(move, model.push_directions, found, faces, model.size)
        if not corrections_left:
            break
        find_rates(model, depth, move)
        changed = False
        for i in range(faces):  # in a corner, the other faces' pushes are part of each face's path
            without_own = after[i] + depth[i] - found[i] / scales[i]
            corrected = bridge_push(before[i], without_own, threshold[i], DOUBLE)
            corrected = max(corrected, model.kept_push * push[i])
            changed |= abs(corrected - push[i]) > _OF_VIOLATION * push[i]
            push[i] = corrected
        if not changed:
            break
    add(z, 1.0, move, model.size)
    return True


@expanded
def _fitted_margins(model: Record) -> Pointer:
    margin, totals, groups = row(model, _MARGIN), row(model, _TOTALS), integers(model.groups)
    before, push, threshold = row(model, _BEFORE), row(model, _PUSH), row(model, _THRESHOLD)
    scales, violation = doubles(model.push_scales), 0.0  # in which faces of any units compare
    for i in range(model.flat):
        margin[i] = bridge_margin(before[i], push[i], threshold[i], model.farthest, DOUBLE)
        totals[groups[i]], violation = 0.0, max(violation, push[i] * scales[i])
    for i in range(model.flat):
        totals[groups[i]] += margin[i]
    for i in range(model.flat):
        fitted = margin[i] * min(doubles(model.room)[i] / totals[groups[i]], 1.0)
        rounding = _OF_VIOLATION * violation / scales[i] + _OF_OFFSET * abs(
            doubles(model.offsets)[i]
        )
        margin[i] = min(max(fitted, rounding), doubles(model.caps)[i])
    return margin
