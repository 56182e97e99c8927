"""The rule of `torch_srnl.kernels.boundary.bridge`, for one vector in any polyhedron."""

from __future__ import annotations

from torch_srnl.backends.loops import add, combine_rows, copy
from torch_srnl.backends.scalars import bridge_margin, bridge_push
from torch_srnl.backends.small.algebra import doubles, find_heights, find_rates, integers, row
from torch_srnl.core.native import DOUBLE, Pointer, Record, advance, expanded
from torch_srnl.kernels.boundary import LEAST_DRAW
from torch_srnl.noise.philox import LARGEST_EXPONENTIAL, exponential_at
from torch_srnl.solvers.pivoting import pivot

_OF_VIOLATION = 1e-10
"""A margin is at least this share of the largest push, which keeps the solver's rounding inside."""

_OF_OFFSET = 1e-15
"""A margin is at least this share of its face's offset, for the rounding of the depth."""

# Scratch rows. All but the last have a number for each face.
_BEFORE = 4  # the depth at the start of the step
_AFTER = 5  # the depth at its end, before the wall has acted
_THRESHOLD = 6  # the bridge's threshold
_PUSH = 7  # how far the path went beyond the face
_MARGIN = 8  # the depth at which the step must end
_TOTALS = 9  # the sum of each group's margins
_DEPTH = 10  # the depth in the shrunk set, in the solver's units
_FOUND = 11  # the push that the solver has found
_MOVE = 12  # the move that all the pushes make


@expanded
def touches(dense: Record, step: Record, index: int, x: Pointer, z: Pointer) -> bool:
    """Whether the path of vector ``index`` from x to z meets a face."""
    before, after, near = row(dense, _BEFORE), row(dense, _AFTER), False
    threshold, push = row(dense, _THRESHOLD), row(dense, _PUSH)
    find_heights(dense, before, x)
    find_heights(dense, after, z)
    for face in range(dense.flat):
        before[face] = max(before[face], 0.0)
        variance = doubles(dense.couplings)[face * dense.rows + face]
        threshold[face] = step.half_noise_variance * variance
        near |= before[face] * after[face] <= LARGEST_EXPONENTIAL * threshold[face]
    touched = False
    for face in range(dense.flat if near else 0):
        place = advance(integers(dense.draws), 3 * face)
        draw = exponential_at(index * place[1] + place[2], step.step, step.wall_key ^ place[0])
        threshold[face] *= max(draw, LEAST_DRAW)
        push[face] = bridge_push(before[face], after[face], threshold[face], DOUBLE)
        touched |= push[face] > 0
    return touched


@expanded
def push_back(dense: Record, z: Pointer) -> bool:
    """After `touches`, move z into the shrunk set. Says whether the solves ended within the cap."""
    faces, scales = dense.flat, doubles(dense.push_scales)
    before, after, threshold = row(dense, _BEFORE), row(dense, _AFTER), row(dense, _THRESHOLD)
    push, depth, found = row(dense, _PUSH), row(dense, _DEPTH), row(dense, _FOUND)
    couplings, move = doubles(dense.push_couplings), row(dense, _MOVE)
    copy(found, push, faces)  # the first guess
    for corrections_left in range(dense.corrections, -1, -1):
        margin = _fitted_margins(dense)
        for i in range(faces):
            depth[i] = (after[i] - margin[i]) * scales[i]
        if not pivot(couplings, depth, found, faces, dense.cap, doubles(dense.workspace)):
            return False
        combine_rows(move, dense.push_directions, found, faces, dense.size)
        if not corrections_left:
            break
        find_rates(dense, depth, move)
        changed = False
        for i in range(faces):  # in a corner, the other faces' pushes are part of each face's path
            without_own = after[i] + depth[i] - found[i] / scales[i]
            corrected = bridge_push(before[i], without_own, threshold[i], DOUBLE)
            corrected = max(corrected, dense.kept_push * push[i])
            changed |= abs(corrected - push[i]) > _OF_VIOLATION * push[i]
            push[i] = corrected
        if not changed:
            break
    add(z, 1.0, move, dense.size)
    return True


@expanded
def _fitted_margins(dense: Record) -> Pointer:
    """The bridge's margins, reduced as by `ConvexSet.fit_margin` where they would empty the set."""
    margin, totals, groups = row(dense, _MARGIN), row(dense, _TOTALS), integers(dense.groups)
    before, push, threshold = row(dense, _BEFORE), row(dense, _PUSH), row(dense, _THRESHOLD)
    scales, violation = doubles(dense.push_scales), 0.0  # in which faces of any units compare
    offsets = doubles(dense.offsets)
    for i in range(dense.flat):
        margin[i] = bridge_margin(before[i], push[i], threshold[i], dense.farthest, DOUBLE)
        totals[groups[i]], violation = 0.0, max(violation, push[i] * scales[i])
    for i in range(dense.flat):
        totals[groups[i]] += margin[i]
    for i in range(dense.flat):
        fitted = margin[i] * min(doubles(dense.room)[i] / totals[groups[i]], 1.0)
        rounding = _OF_VIOLATION * violation / scales[i] + _OF_OFFSET * abs(offsets[i])
        margin[i] = min(max(fitted, rounding), doubles(dense.caps)[i])
    return margin
