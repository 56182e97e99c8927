"""Plots that show whether a posterior's predictions are as sure as they should be."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torch_srnl.core.types import Numbers
from torch_srnl.posterior import scores

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BY_CHANCE = 0.95
"""The share of a calibrated model's results that lie within the grey range, at each point."""

_MASSES = np.linspace(0.02, 0.98, 49)
"""The masses of the central intervals at which the coverage is plotted."""


def plot_reliability(probabilities: Numbers, labels: Numbers, *, bins: int = 15) -> Figure:
    """A matplotlib figure of the accuracy against the confidence in the predicted class.

    Args:
        probabilities, labels, bins: as in `classification_scores`.

    Notes:
        At each point, the grey range holds a calibrated model's result 95% of the time. A line
        below it shows overconfidence.

    Example:
        >>> plot_reliability([0.9, 0.2, 0.4, 0.7], [1, 0, 1, 1]).savefig("reliability.png")
    """
    from matplotlib.figure import Figure

    table = scores.reliability(*scores.mean_probabilities(probabilities, labels), bins)
    counts, confidence, accuracy = (column.numpy() for column in table)
    figure = Figure(figsize=(5.2, 6.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(4, 1))
    low, high = _range_by_chance(counts, confidence)
    band = top.vlines(confidence, low, high, color="0.85", linewidth=7)
    _plot_beside_diagonal(top, band, confidence, accuracy, "o-")
    top.set(ylabel="accuracy", title=f"Calibration error {table.calibration_error:.3f}")
    bottom.bar(
        ((confidence * bins).astype(int).clip(max=bins - 1) + 0.5) / bins, counts, 0.9 / bins
    )
    bottom.set(xlabel="confidence in the predicted class", ylabel="cases")
    return figure


def plot_coverage(predictions: Numbers, targets: Numbers, noise_sd: Numbers) -> Figure:
    """A matplotlib figure of the share of the targets that lie in central intervals of each mass.

    Args:
        predictions, targets, noise_sd: as in `regression_scores`.

    Notes:
        The grey range is read as in `plot_reliability`.

    Example:
        >>> plot_coverage(torch.zeros(4, 100, 2), [1.0, -0.5], 1.0).savefig("coverage.png")
    """
    from matplotlib.figure import Figure

    errors, shape = scores.errors_of(predictions, targets)
    sds = scores.for_each_prediction(scores.as_double(noise_sd), shape).reshape(errors.shape)
    needed = scores.mass_to_cover(errors, sds).numpy()
    figure = Figure(figsize=(5.2, 5.2), layout="constrained")
    axes = figure.subplots()
    low, high = _range_by_chance(len(needed), _MASSES)
    band = axes.fill_between(_MASSES, low, high, color="0.85")
    _plot_beside_diagonal(axes, band, _MASSES, (needed[:, None] <= _MASSES).mean(0), "-")
    axes.set(xlabel="mass of the central interval", ylabel="share of the targets within it")
    axes.set_title(f"Coverage of {len(needed):,} targets")
    return figure


def _range_by_chance(counts: np.ndarray | int, chances: np.ndarray) -> list[np.ndarray]:
    from scipy.stats import binom

    return [end / counts for end in binom.interval(_BY_CHANCE, counts, chances.clip(0, 1))]


def _plot_beside_diagonal(
    axes: Axes, band: Artist, stated: np.ndarray, observed: np.ndarray, style: str
) -> None:
    (line,) = axes.plot(stated, observed, style, markersize=4)
    axes.axline((0, 0), (1, 1), color="0.4", linestyle="--", linewidth=1)
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    axes.legend(
        [line, band], ["observed", f"{_BY_CHANCE:.0%} range if calibrated"], loc="upper left"
    )
    axes.text(0.98, 0.03, "too sure", ha="right", color="0.4", transform=axes.transAxes)
