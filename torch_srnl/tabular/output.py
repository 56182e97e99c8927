"""A fit's results as text and as CSV. Users' names stay plain text in each."""

from __future__ import annotations

from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_srnl.core.files import write_atomically

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = ("mean", "q5", "q95", "standardised", "ess_bulk", "r_hat")


def printable(text: Any) -> str:
    """The text with control characters spelt out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def as_csv(table: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula has an apostrophe in front."""
    return (
        table.map(_escape_formula)
        .rename(columns=_escape_formula)
        .to_csv(index=False, lineterminator="\n", float_format="%.10g")
    )


def _escape_formula(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    is_formula = cell.lstrip()[:1] in tuple("=+-@") and not cell[1:].isdecimal()
    return f"'{cell}" if is_formula or cell[:1] in tuple("=@\t\r") else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the table, with a byte-order mark if it is not ASCII. Else Excel would misread it."""
    text = as_csv(table)
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))


def describe(report: dict[str, Any]) -> str:
    """The report for a person."""
    classes, rows = report["classes"], report["rows"]
    effect = (
        f"log odds against {classes[0]!r}" if classes else f"the change in {report['target']!r}"
    )
    effect = f"log odds of {classes[1]!r} against {classes[0]!r}" if len(classes) == 2 else effect
    standard = "log odds" if classes else "sds of the target"
    constraint = f"{report['constraint']}, on the standardised coefficients."
    if report["constraint"] == "none":
        constraint = "only the bounds below." if report["bounds"] else "none"
    lines = [
        f"Read as: {', '.join(report['reading'])}.",
        f"{report['task'].capitalize()} of {report['target']!r}: {rows['train']} "
        f"training rows, {rows['test']} held out.",
        *(f"Dropped {name!r}: {reason}." for name, reason in report["dropped"].items()),
        *(f"Note: {note}." for note in report["notes"]),
        f"Constraint: {constraint}",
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
        *_bayes_factor_lines(report["log_bayes_factor"], report["log_bayes_factor_se"]),
        f"Sampler: {report['sampler']}.",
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


def _bayes_factor_lines(logarithm: float | None, error: float | None) -> list[str]:
    if logarithm is None:
        return []
    odds, side = Decimal(abs(logarithm)).exp(), "for" if logarithm > 0 else "against"
    return [
        f"Bayes factor: {odds:.3g} to 1 {side} the constraint, on the training rows. Its "
        f"logarithm is {logarithm:.2f}, with a standard error of {error:.2f}."
    ]


def term_label(row: dict[str, Any], with_class: bool) -> str:
    return f"{row['class']}: {row['name']}" if with_class else row["name"]


def _coefficient_lines(rows: list[dict[str, Any]], with_class: bool) -> list[str]:
    labels = [printable(term_label(row, with_class)) for row in rows]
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
