"""A window's force and noise, for both kernels."""

from __future__ import annotations

from torch_srnl.backends.cpu.algebra import combine
from torch_srnl.backends.cpu.job import DIAGONAL, WORDS, Window, profile, row, row_of
from torch_srnl.core.native import Pointer, Record, advance, expanded, prefetch, real
from torch_srnl.noise.philox import draw_normal

_BATCH = 32
"""Counters whose noise is drawn between two rounds of prefetching."""


@expanded
def form_force(
    job: Record, window: Window, scratch: Pointer, x: Pointer, gradient: Pointer
) -> Pointer:
    """``lr grad f``, untamed, in scratch row 2."""
    force = row(job, scratch, 2)
    decayed = x if job.weight_decay else gradient  # which spares a screening pass the values
    combine(
        force, job.lr * job.num_data, gradient, job.lr * job.weight_decay, decayed, window.length
    )
    if job.has_fixed:  # their gradients may be NaN, as that of log(x) at a structural zero is
        diagonal = profile(job, DIAGONAL, window.position, force)
        for i in range(window.length):
            force[i] = force[i] if diagonal[i] else real(0, force)
    return force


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
        count = min(_BATCH, counters - done)
        draw_normal(
            advance(out, 4 * done), words, first // 4 + done, count, job.step, job.noise_key
        )
    return advance(out, first % 4)
