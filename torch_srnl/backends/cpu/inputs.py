"""A window's gradient, times lr, and its noise, for both kernels."""

from __future__ import annotations

import numpy as np

from torch_srnl.backends.cpu import ball, box
from torch_srnl.backends.cpu.job import WORDS, Kind, Window, profile, row, row_of
from torch_srnl.backends.loops import combine
from torch_srnl.core.native import Pointer, Record, advance, expanded, prefetch, real
from torch_srnl.noise.philox import draw_normal

_BATCH = 32
"""The number of counters whose noise is drawn between two rounds of prefetching."""


@expanded
def scale_gradient(
    job: Record,
    window: Window,
    scratch: Pointer,
    x: Pointer,
    gradient: Pointer,
    vectors: np.ndarray,
) -> Pointer:
    """Put ``lr grad f``, tamed, in scratch row 2."""
    scaled_gradient = row(job, scratch, 2)
    decayed = x if job.on_position else gradient  # which spares a screening pass the values
    combine(scaled_gradient, job.on_gradient, gradient, job.on_position, decayed, window.length)
    if job.has_fixed:  # their gradients may be NaN, as that of log(x) at a structural zero is
        diagonal = profile(job.diagonal, window.position, scaled_gradient)
        for i in range(window.length):
            scaled_gradient[i] = scaled_gradient[i] if diagonal[i] else real(0, scaled_gradient)
    if job.kind == Kind.BOX:
        box.tame(job, window, scaled_gradient, x)
    elif job.tamed:
        ball.tame(job, window, scaled_gradient, x, vectors)
    return scaled_gradient


@expanded
def draw_noise(
    job: Record, window: Window, scratch: Pointer, wanted: tuple[Pointer, Pointer, Pointer]
) -> Pointer:
    """The window's noise, in scratch row 4. The ``wanted`` data is fetched in the meantime."""
    out, words = row(job, scratch, 4), row_of(WORDS, job, scratch, 5)
    first = window.vector * job.size + window.position
    counters = (first % 4 + window.length + 3) // 4
    for done in range(0, counters, _BATCH):
        for i in range(4 * done, 4 * (done + _BATCH), job.line):
            prefetch(advance(wanted[0], i))
            prefetch(advance(wanted[1], i))
            prefetch(advance(wanted[2], i))
        counter, count = first // 4 + done, min(_BATCH, counters - done)
        draw_normal(advance(out, 4 * done), words, counter, count, job.step, job.noise_key)
    return advance(out, first % 4)
