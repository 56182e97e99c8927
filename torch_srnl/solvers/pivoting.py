"""The linear complementarity problem of `complementarity`, by pivoting in compiled code.

Each face has a ``value``: its push if it is active, and otherwise its depth. None may be negative.
"""

from __future__ import annotations

import numpy as np

from torch_srnl.core.compiler import EntryPoint
from torch_srnl.core.native import (
    INTEGER,
    Pointer,
    address_of,
    advance,
    compiled,
    expanded,
    pointer,
)
from torch_srnl.solvers.elimination import eliminate

_NEGLIGIBLE = 1e-13
"""A violation below this share of the largest is rounding."""


def workspace(faces: int) -> np.ndarray:
    """The scratch memory that `pivot` needs for this many faces."""
    return np.empty(faces * (faces + 5))


@EntryPoint
def pivot_all(
    columns: np.ndarray,
    depth: np.ndarray,
    cap: int,
    push: np.ndarray,
    solved: np.ndarray,
    space: np.ndarray,
) -> None:
    """Run `pivot` on each row of depths. ``columns`` holds one W for all rows, or one for each."""
    faces = depth.shape[1]
    for row in range(len(depth)):
        solved[row, 0] = pivot(
            advance(pointer(columns.ctypes.data, space), row % len(columns) * faces * faces),
            advance(pointer(depth.ctypes.data, space), row * faces),
            advance(pointer(push.ctypes.data, space), row * faces),
            faces,
            cap,
            pointer(space.ctypes.data, space),
        )


@compiled
def pivot(
    columns: Pointer, depth: Pointer, push: Pointer, faces: int, cap: int, space: Pointer
) -> bool:
    """Find the pushes, and say whether that ended within the cap.

    They come in as a guess at which faces push. Rounds that flip every wrong face nearly always
    settle it. If one leaves no fewer faults, Lemke's path takes over, which is sure to end.
    """
    value, active = space, _active(space, faces)
    count, negligible = 0, 0.0
    for face in range(faces):
        negligible = max(negligible, -_NEGLIGIBLE * depth[face])
        active[count] = face
        count, push[face] = count + (push[face] > 0), 0.0
    faults = faces + 1
    for _ in range(cap):
        _follow(columns, depth, faces, count, space)
        earlier, faults = faults, 0
        for face in range(faces):
            if not value[face] >= -negligible:
                count, faults = _toggle(active, count, face), faults + 1
        if not 0 < faults < earlier:
            break
    solved = faults == 0
    if not solved:
        count, solved = _lemke(columns, depth, faces, cap, negligible, space)
    for k in range(count):
        push[active[k]] = value[active[k]]
    return solved


@expanded
def _active(space: Pointer, faces: int) -> Pointer:
    """The list of active faces. The workspace holds values, rates, this list and a linear
    system."""
    return pointer(address_of(advance(space, 2 * faces)), INTEGER)


@expanded
def _lemke(
    columns: Pointer, depth: Pointer, faces: int, cap: int, negligible: float, space: Pointer
) -> tuple[int, bool]:
    """Widen every face until z is inside, then close them in, one event at a time.

    Between events, each face has ``value + widening * rate``.
    """
    value, rate, count, last = space, advance(space, faces), 0, -1
    for pivots in range(cap + 1):
        _follow(columns, depth, faces, count, space)
        widening, event = 0.0, -1
        for face in range(faces):
            closes = face != last and rate[face] > 0 and value[face] < -negligible
            if closes and -value[face] > widening * rate[face]:
                widening, event = -value[face] / rate[face], face
        if event < 0 or pivots == cap:
            break
        count, last = _toggle(_active(space, faces), count, event), event
    return count, event < 0


@compiled
def _toggle(active: Pointer, count: int, face: int) -> int:
    """Add the face to the active ones, or remove it if it is there, and return their new number."""
    for k in range(count):
        if active[k] == face:
            active[k] = active[count - 1]
            return count - 1
    active[count] = face
    return count + 1


@compiled
def _follow(columns: Pointer, depth: Pointer, faces: int, count: int, space: Pointer) -> None:
    """The values and their rates, for the first ``count`` of the active faces."""
    value, rate, active = space, advance(space, faces), _active(space, faces)
    system, width = advance(space, 3 * faces), count + 2
    for i in range(count):
        line = advance(system, i * width)
        line[count], line[count + 1] = -depth[active[i]], -1.0
        for j in range(count):
            line[j] = columns[active[j] * faces + active[i]]
    eliminate(system, count, width)
    for face in range(faces):
        value[face], rate[face] = depth[face], 1.0
    for i in range(count):
        column, line = advance(columns, active[i] * faces), advance(system, i * width)
        constant, slope = line[count], line[count + 1]
        for face in range(faces):
            value[face] += constant * column[face]
            rate[face] += slope * column[face]
    for i in range(count):
        value[active[i]], rate[active[i]] = system[i * width + count], system[i * width + count + 1]
