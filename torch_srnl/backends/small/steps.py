"""The kernels' steps, in place, on batches of float64 vectors.

A step returns False if it has left a vector unfinished: a solve that hit its cap, or a point that
rounding put outside. The caller then takes the step on the tensor path.
"""

from __future__ import annotations

import math

import numpy as np

from torch_srnl.backends.coefficients import Coefficients
from torch_srnl.backends.loops import add, copy, dot
from torch_srnl.backends.scalars import open_report
from torch_srnl.backends.small.algebra import doubles, multiply, row, settle
from torch_srnl.backends.small.bridge import push_back, touches
from torch_srnl.backends.small.flight import fly
from torch_srnl.backends.small.taming import tame
from torch_srnl.core.compiler import EntryPoint
from torch_srnl.core.native import Pointer, Record, advance, compiled, inlined, record

STEP = record(
    i8="vectors position velocity scaled_gradient noise step wall_key",
    f8=f"{' '.join(Coefficients.__annotations__)} largest_finite largest_drift largest_energy",
)
"""``position`` to ``noise`` are the addresses of arrays ``(vectors, size)``. A squared drift counts
as infinite from ``largest_finite`` on, as it would in the parameters' own dtype."""

REPORT = record(f8="drift energy", i8="touched capped")
"""A vector's `Info`."""

_DRIFT = 0  # the scratch row of lr M grad f
_FRESH = 1  # the scratch row of the coloured noise


@EntryPoint
def scale_gradients(
    records: np.ndarray,
    gradients: np.ndarray,
    positions: np.ndarray,
    on_gradient: float,
    on_position: float,
    half_noise_variance: float,
) -> None:
    """Turn the loss's gradients into ``lr grad f``, tamed, which is what the steps take."""
    dense = records[0]
    for index in range(len(gradients)):
        scaled_gradient = _vector(dense, gradients.ctypes.data, index)
        x = _vector(dense, positions.ctypes.data, index)
        for i in range(dense.size):  # the gradient of a fixed coordinate may be NaN
            scaled_gradient[i] = (
                on_gradient * scaled_gradient[i] + on_position * x[i]
                if doubles(dense.free)[i]
                else 0.0
            )
        if half_noise_variance:
            tame(dense, scaled_gradient, x, 2 * half_noise_variance)


@EntryPoint
def overdamped(records: np.ndarray, steps: np.ndarray, reports: np.ndarray) -> bool:
    """Take `Overdamped.step` by the bridge rule, and say whether every vector is finished."""
    dense, step, finished = records[0], steps[0], True
    noise_sd, z = math.sqrt(2 * step.half_noise_variance), row(dense, _FRESH)
    for index in range(step.vectors):
        x, report = _vector(dense, step.position, index), reports[index]
        if not _find_drift(dense, step, index, report):
            continue
        multiply(dense, z, dense.root, _vector(dense, step.noise, index))
        for i in range(dense.size):
            z[i] = x[i] + (noise_sd * z[i] - row(dense, _DRIFT)[i])
        report.touched = touches(dense, step, index, x, z)
        if report.touched:
            finished &= push_back(dense, z)
        copy(x, z, dense.size)
        finished &= settle(dense, x)
    return finished


@EntryPoint
def kinetic(records: np.ndarray, steps: np.ndarray, reports: np.ndarray) -> bool:
    """Take `Kinetic.step`, and say whether every vector is finished."""
    dense, step, finished = records[0], steps[0], True
    half_time, fresh = step.half_time, row(dense, _FRESH)
    for index in range(step.vectors):
        x, velocity = _vector(dense, step.position, index), _vector(dense, step.velocity, index)
        report = reports[index]
        if not _find_drift(dense, step, index, report):
            continue
        add(velocity, -1 / half_time, row(dense, _DRIFT), dense.size)
        touched, capped = fly(dense, x, velocity, half_time)
        multiply(dense, fresh, dense.root, _vector(dense, step.noise, index))
        for i in range(dense.size):
            velocity[i] = step.momentum * velocity[i] + step.fresh_sd * fresh[i]
        touched_again, capped_again = fly(dense, x, velocity, half_time)
        report.touched, report.capped = touched | touched_again, capped | capped_again
        finished &= settle(dense, x)
    return finished


@EntryPoint
def fly_all(records: np.ndarray, states: np.ndarray, time: float, events: np.ndarray) -> bool:
    """Fly ``states``, which holds the positions and then the velocities, and say if all end inside.

    A vector whose velocity is not finite gets a NaN in its position.
    """
    dense, finished, count = records[0], True, len(events)
    for index in range(count):
        x = _vector(dense, states.ctypes.data, index)
        velocity = _vector(dense, states.ctypes.data, count + index)
        if math.isfinite(dot(velocity, velocity, dense.size)):
            events[index, 0], events[index, 2] = fly(dense, x, velocity, time)
            finished &= settle(dense, x)
        else:
            x[0] = math.nan
    return finished


@inlined
def _vector(dense: Record, address: int, index: int) -> Pointer:
    return advance(doubles(address), index * dense.size)


@compiled
def _find_drift(dense: Record, step: Record, index: int, report: Record) -> bool:
    """Put ``lr M grad f`` in its scratch row, start the report, and say if it is finite."""
    scaled_gradient, drift = _vector(dense, step.scaled_gradient, index), row(dense, _DRIFT)
    multiply(dense, drift, dense.mobility, scaled_gradient)
    squared = dot(drift, drift, dense.size)
    finite = squared < step.largest_finite
    open_report(
        step, report, squared if finite else math.inf, dot(scaled_gradient, drift, dense.size)
    )
    return finite
