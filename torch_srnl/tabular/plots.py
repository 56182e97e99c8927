"""A run folder's pictures."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torch_srnl.posterior.plots import trace_figure
from torch_srnl.tabular.output import printable, term_label

_PLOTTED_TERMS = 40
_TRACED_TERMS = 6


def write_plots(table: pd.DataFrame, draws: np.ndarray, folder: Path) -> None:
    """The largest standardised effects, and the traces of the terms that mixed worst."""
    several = "class" in table and table["class"].nunique() > 1
    labels = [printable(term_label(row, several))[:60] for row in table.to_dict("records")]
    shown = table.loc[table["standardised"].abs().dropna().nlargest(_PLOTTED_TERMS).index[::-1]]
    unit, places = shown["standardised"] / shown["mean"], np.arange(len(shown))
    height = 1.2 + 0.25 * len(shown)
    figure = Figure(figsize=(8, height))
    FigureCanvasAgg(figure)  # which keeps one renderer for measuring all the labels
    axes = figure.subplots()
    axes.axvline(0, color="0.7", linewidth=1)
    axes.hlines(places, shown["q5"] * unit, shown["q95"] * unit)
    axes.plot(shown["standardised"], places, "o", markersize=4)
    axes.set_yticks(places, [labels[k] for k in shown.index], parse_math=False)
    axes.set(
        xlabel="standardised coefficient: mean and 90% interval", ylim=(-0.7, len(shown) - 0.3)
    )
    worst = list(table["r_hat"].nlargest(_TRACED_TERMS).index)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Glyph|Matplotlib currently does not support)")
        widest = max(label.get_window_extent().width for label in axes.get_yticklabels())
        left = min((widest / figure.dpi + 0.25) / 8, 0.7)
        figure.subplots_adjust(left, 0.55 / height, 0.98, 1 - 0.1 / height)
        figure.savefig(folder / "coefficients.png", dpi=120)
        trace_figure([labels[k] for k in worst], torch.from_numpy(draws[..., worst])).savefig(
            folder / "trace.png", dpi=100
        )
