"""The kernels' steps, in place, on batches of float64 vectors.

A step returns False if it has left a vector unfinished: a solve that hit its cap, or a point that
rounding put outside. The caller then takes the step on the tensor path.
"""

from __future__ import annotations

import math

import numpy as np

from torch_srnl.backends.small.algebra import add, dot, doubles, multiply, row, scale, settle
from torch_srnl.backends.small.bridge import push_back, touches
from torch_srnl.backends.small.flight import fly
from torch_srnl.backends.small.taming import tame
from torch_srnl.core.compiler import EntryPoint
from torch_srnl.core.native import Pointer, Record, advance, compiled, inlined, record

STEP = record(
    i8="vectors position velocity pull noise step wall_key",
    f8="lr temperature momentum largest_finite largest_drift largest_energy",
)
"""``position`` to ``noise`` are the addresses of arrays ``(vectors, size)``. A squared drift counts
as infinite from ``largest_finite`` on, as it would in the parameters' own dtype."""

REPORT = record(f8="drift energy", i8="touched capped")
"""A vector's `Info`."""

_DRIFT, _FRESH = range(2)


@EntryPoint
def form_pulls(
    models: np.ndarray,
    gradients: np.ndarray,
    positions: np.ndarray,
    on_gradient: float,
    on_position: float,
    heat: float,
) -> None:
    """Turn the gradients into ``lr`` times the force, tamed, which is what the steps take."""
    model = models[0]
    for index in range(len(gradients)):
        pull = _vector(model, gradients.ctypes.data, index)
        x = _vector(model, positions.ctypes.data, index)
        for i in range(model.size):  # the gradient of a fixed coordinate may be NaN
            pull[i] = on_gradient * pull[i] + on_position * x[i] if doubles(model.free)[i] else 0.0
        if heat:
            tame(model, pull, x, heat)


@EntryPoint
def overdamped(models: np.ndarray, steps: np.ndarray, reports: np.ndarray) -> bool:
    model, step, finished = models[0], steps[0], True
    heat, z = step.lr * step.temperature, row(model, _FRESH)
    for index in range(step.vectors):
        x, report = _vector(model, step.position, index), reports[index]
        if not _find_drift(model, step, index, report):
            continue
        multiply(model, z, model.root, _vector(model, step.noise, index))
        for i in range(model.size):
            z[i] = x[i] + (math.sqrt(2 * heat) * z[i] - row(model, _DRIFT)[i])
        report.touched = touches(model, x, z, heat, (index, step.step, step.wall_key))
        if report.touched:
            finished &= push_back(model, z)
        scale(x, 1.0, z, model.size)
        finished &= settle(model, x)
    return finished


@EntryPoint
def kinetic(models: np.ndarray, steps: np.ndarray, reports: np.ndarray) -> bool:
    model, step, finished = models[0], steps[0], True
    half_time, fresh = math.sqrt(step.lr / 2), row(model, _FRESH)
    for index in range(step.vectors):
        x, velocity = _vector(model, step.position, index), _vector(model, step.velocity, index)
        report = reports[index]
        if not _find_drift(model, step, index, report):
            continue
        add(velocity, -1 / half_time, row(model, _DRIFT), model.size)
        touched, capped = fly(model, x, velocity, half_time)
        multiply(model, fresh, model.root, _vector(model, step.noise, index))
        scale(velocity, step.momentum, velocity, model.size)
        add(velocity, math.sqrt((1 - step.momentum**2) * step.temperature), fresh, model.size)
        touched_again, capped_again = fly(model, x, velocity, half_time)
        report.touched, report.capped = touched | touched_again, capped | capped_again
        finished &= settle(model, x)
    return finished


@EntryPoint
def fly_all(models: np.ndarray, states: np.ndarray, time: float, events: np.ndarray) -> bool:
    """``states`` has the positions, and then the velocities. Those not finite stay so."""
    model, finished, count = models[0], True, len(events)
    for index in range(count):
        x = _vector(model, states.ctypes.data, index)
        velocity = _vector(model, states.ctypes.data, count + index)
        if math.isfinite(dot(velocity, velocity, model.size)):
            events[index, 0], events[index, 2] = fly(model, x, velocity, time)
            finished &= settle(model, x)
        else:
            x[0] = math.nan
    return finished


@inlined
def _vector(model: Record, address: int, index: int) -> Pointer:
    return advance(doubles(address), index * model.size)


@compiled
def _find_drift(model: Record, step: Record, index: int, report: Record) -> bool:
    """``lr M grad f`` in its scratch row. Starts the report, and says whether that is finite."""
    pull, drift = _vector(model, step.pull, index), row(model, _DRIFT)
    multiply(model, drift, model.mobility, pull)
    squared, heat = dot(drift, drift, model.size), step.lr * step.temperature
    finite = squared < step.largest_finite
    report.drift, report.touched, report.capped = squared if finite else math.inf, False, False
    report.energy = dot(pull, drift, model.size) / (2 * heat) if heat else 0.0
    step.largest_drift = max(step.largest_drift, report.drift)
    step.largest_energy = max(step.largest_energy, report.energy)
    return finite
