"""Trace and pair plots of values ``(chain, draw, element)``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

_CHAINS_SHOWN = 8
_POINTS_SHOWN = 2000


def trace_figure(labels: Sequence[str], values: Tensor) -> Figure:
    """For each element, the chains' histograms beside their traces."""
    height = 0.6 + 1.3 * len(labels)
    figure = Figure(figsize=(10, height))
    rows = figure.subplots(len(labels), 2, squeeze=False, width_ratios=(1, 3), sharey="row")
    # Fixed margins, in inches: a layout engine would take longer than the drawing.
    figure.subplots_adjust(0.08, 0.5 / height, 0.99, 1 - 0.3 / height, wspace=0.03, hspace=0.6)
    for (marginal, trace), label, element in zip(rows, labels, values.unbind(-1), strict=True):
        for chain in element[:_CHAINS_SHOWN].numpy():
            marginal.stairs(*np.histogram(chain, 30, density=True), orientation="horizontal")
            trace.plot(chain, linewidth=0.5, alpha=0.8)
        marginal.set_xticks([])
        trace.set_title(label, loc="left", fontsize=10, parse_math=False)
    rows[-1][0].set_xlabel("density")
    rows[-1][1].set_xlabel("draw")
    return figure


def pair_figure(labels: Sequence[str], values: Tensor) -> Figure:
    """Scatter plots of all chains together, with the marginals on the diagonal."""
    count, pooled = len(labels), values.flatten(0, 1).numpy()
    shown = pooled[:: max(1, len(pooled) // _POINTS_SHOWN)]
    figure = Figure(figsize=(1 + 1.7 * count, 1 + 1.6 * count), layout="constrained")
    grid = figure.subplots(count, count, squeeze=False, sharex="col")
    for i, row in enumerate(grid):
        for j, axes in enumerate(row):
            axes.set_visible(j <= i)
            axes.tick_params(labelsize=7, labelleft=j == 0 and i > 0, left=j < i)
            if j < i:
                axes.scatter(shown[:, j], shown[:, i], s=3, alpha=0.3, linewidths=0)
        row[i].hist(pooled[:, i], 30, density=True)
        row[0].set_ylabel(labels[i], parse_math=False)
        grid[-1][i].set_xlabel(labels[i], parse_math=False)
    return figure
