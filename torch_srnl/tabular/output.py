"""A fit's results as text, as CSV and as plots. Users' names stay plain text in each."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from torch_srnl.core.files import write_atomically
from torch_srnl.posterior.diagnostics import summarise

if TYPE_CHECKING:
    import pandas as pd

_PLOTTED_TERMS, _TRACED_TERMS = 40, 6
_SHOWN = ("mean", "q5", "q95", "standardised", "ess_bulk", "r_hat")


class Term(NamedTuple):
    """A row of the results; ``unit`` turns a coefficient into its standardised form."""

    name: str
    of_class: str | None
    unit: float | None


def summarise_terms(terms: list[Term], draws: np.ndarray) -> pd.DataFrame:
    table = (
        summarise(torch.from_numpy(draws), [term.name for term in terms])
        .rename_axis("name")
        .reset_index()
    )
    if terms[0].of_class is not None:
        table.insert(1, "class", [term.of_class for term in terms])
    table["standardised"] = table["mean"] * [term.unit or np.nan for term in terms]
    return table


def printable(text: Any) -> str:
    """With control characters spelt out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def as_csv(table: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula has an apostrophe in front."""

    def inert(cell: Any) -> Any:
        formula = (
            isinstance(cell, str)
            and cell.lstrip()[:1] in tuple("=+-@")
            and not cell[1:].isdecimal()
        )
        return (
            f"'{cell}"
            if formula or (isinstance(cell, str) and cell[:1] in tuple("=@\t\r"))
            else cell
        )

    return (
        table.map(inert)
        .rename(columns=inert)
        .to_csv(index=False, lineterminator="\n", float_format="%.10g")
    )


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """With a byte-order mark only if it is needed: without one, Excel misreads UTF-8."""
    text = as_csv(table)
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))


def write_plots(table: pd.DataFrame, draws: np.ndarray, folder: Path) -> None:
    """The largest standardised effects, and the traces of the terms that mixed worst."""
    from matplotlib.figure import Figure

    from torch_srnl.posterior.plots import trace_figure

    several = "class" in table and table["class"].nunique() > 1
    labels = [printable(_label(row, several))[:60] for row in table.to_dict("records")]
    shown = table.loc[table["standardised"].abs().dropna().nlargest(_PLOTTED_TERMS).index[::-1]]
    unit, places = shown["standardised"] / shown["mean"], np.arange(len(shown))
    figure = Figure(figsize=(8, 1.2 + 0.25 * len(shown)), layout="constrained")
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
        figure.savefig(folder / "coefficients.png", dpi=120)
        trace_figure([labels[k] for k in worst], torch.from_numpy(draws[..., worst])).savefig(
            folder / "trace.png", dpi=100
        )


def describe(report: dict[str, Any]) -> str:
    """The report for a person."""
    classes, rows = report["classes"], report["rows"]
    effect = (
        f"log odds against {classes[0]!r}" if classes else f"the change in {report['target']!r}"
    )
    effect = f"log odds of {classes[1]!r} against {classes[0]!r}" if len(classes) == 2 else effect
    standard = "log odds" if classes else "sds of the target"
    lines = [
        f"Read as: {', '.join(report['reading'])}.",
        f"{report['task'].capitalize()} of {report['target']!r}: {rows['train']} "
        f"training rows, {rows['test']} held out.",
        *(f"Dropped {name!r}: {reason}." for name, reason in report["dropped"].items()),
        *(f"Note: {note}." for note in report["notes"]),
        f"Constraint: {report['constraint']}"
        + ", on the standardised coefficients." * (report["constraint"] != "none"),
        *(f"Bound, in the column's own units: {bound}" for bound in report["bounds"]),
        "",
        f"Coefficients: {effect}, per unit of the column, with 90% intervals.",
        f"Standardised: {standard} per sd of a numeric column, or per category.",
        *(
            f"Categories of {name!r} are compared with {level!r}."
            for name, level in report["baselines"].items()
        ),
        "",
        *_coefficient_lines(report["coefficients"], len(classes) > 2),
        "",
        f"{report['chains']} chains of {report['draws']} draws: "
        f"largest R-hat {report['max_rhat']:.3f}, "
        f"least ESS {report['min_ess']:.0f}" + ". NOT CONVERGED" * (not report["converged"]),
        "Test: "
        + ", ".join(
            f"{name.replace('_', ' ')} {value:.4g}" for name, value in report["test"].items()
        ),
        f"Wrote {report['out']}. Traces: tensorboard --logdir {Path(report['out'], 'tensorboard')}",
    ]
    return "\n".join(map(printable, lines))


def _label(row: dict[str, Any], with_class: bool) -> str:
    return f"{row['class']}: {row['name']}" if with_class else row["name"]


def _coefficient_lines(rows: list[dict[str, Any]], with_class: bool) -> list[str]:
    labels = [printable(_label(row, with_class)) for row in rows]
    width = min(max(map(len, labels)), 40)
    formats = dict.fromkeys(_SHOWN, ".4g") | {"ess_bulk": ".0f", "r_hat": ".3f"}
    lines = [
        " " * width
        + "".join(f"{title:>13}" for title in ("mean", "5%", "95%", "standardised", "ESS", "R-hat"))
    ]
    for label, row in zip(labels, rows, strict=True):
        cells = ("" if row[key] is None else format(row[key], formats[key]) for key in _SHOWN)
        lines.append(f"{label:{width}}" + "".join(f"{cell:>13}" for cell in cells))
    return lines
