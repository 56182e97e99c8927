"""Fitting a table, from its cells to a finished run folder."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_srnl.core.files import write_atomically
from torch_srnl.posterior import classification_scores
from torch_srnl.tabular import InputError, output
from torch_srnl.tabular.columns import Columns
from torch_srnl.tabular.constraint import parse_constraint, with_bounds
from torch_srnl.tabular.encoding import Feature, learn_features
from torch_srnl.tabular.run import Schema, filling
from torch_srnl.tabular.table import Table
from torch_srnl.tabular.target import Target, read_target

MAX_COEFFICIENTS = 1000


@dataclass(frozen=True)
class Request:
    """What the user asked for, apart from the file. Columns are given by name or by index."""

    target: str
    task: str | None = None
    constraint: str = "none"
    bounds: Sequence[tuple[str, float, float]] = ()
    drop: Sequence[str] = ()
    keep: Sequence[str] = ()
    categorical: Sequence[str] = ()
    decimal: str | None = None
    chains: int = 8
    draws: int = 500
    seed: int = 0
    progress: bool = True


def fit_table(table: Table, request: Request, folder: Path) -> dict[str, Any]:
    """Sample the posterior, fill the folder, and return the report."""
    columns, index = Columns(table, request.decimal), table.find(request.target, "the target")
    drop, keep, categorical = (
        {table.find(word, f"--{option}") for word in getattr(request, option)}
        for option in ("drop", "keep", "categorical")
    )
    constraint = parse_constraint(request.constraint)
    target, y, train, test = read_target(columns, index, request.task, request.seed)
    candidates = [k for k in range(len(table.names)) if k != index and k not in drop]
    features, dropped = learn_features(columns, candidates, train, keep, categorical)
    count = sum(len(feature.labels) for feature in features.values()) * max(
        len(target.classes) - 1, 1
    )
    if count > MAX_COEFFICIENTS:
        raise InputError(
            f"the model would have {count} coefficients; the limit is {MAX_COEFFICIENTS}, "
            "so --drop some columns"
        )
    constraint = with_bounds(constraint, request.bounds, table, features, target)
    unlabelled = len(y) - len(train) - len(test)
    notes = [f"{unlabelled} rows have no target and are left out"] if unlabelled else []
    X = np.hstack([feature.encode(columns, k, notes) for k, feature in features.items()])

    from torch_srnl.estimators import ConstrainedLinearRegression, ConstrainedLogisticRegression

    kind = ConstrainedLogisticRegression if target.classes else ConstrainedLinearRegression
    estimator = kind(
        constraint,
        chains=request.chains,
        draws=request.draws,
        random_state=request.seed,
        verbose=request.progress,
        run_dir=folder,
    )
    with filling(folder):
        estimator.fit(X[train], (y[train] - target.mean) / target.scale)
        terms, draws = _in_table_units(estimator, list(features.values()), target)
        coefficients = output.summarise_terms(terms, draws)
        report = {
            "reading": table.notes + ["decimal commas"] * (columns.decimal == ","),
            "rows": {"train": len(train), "test": len(test)},
            "task": target.task,
            "target": target.name,
            "classes": target.classes,
            "dropped": {table.names[k]: "as asked" for k in sorted(drop - {index})} | dropped,
            "baselines": {
                feature.name: feature.spellings[0]
                for feature in features.values()
                if feature.levels
            },
            "notes": notes,
            "constraint": request.constraint,
            "bounds": [f"{low:g} <= {name} <= {high:g}" for name, low, high in request.bounds],
            "chains": draws.shape[0],
            "draws": draws.shape[1],
            "coefficients": json.loads(coefficients.to_json(orient="records", double_precision=15)),
            "max_rhat": float(coefficients["r_hat"].max()),
            "min_ess": float(coefficients["ess_bulk"].min()),
            "converged": estimator.converged_,
            "test": _scores(estimator, X[test], y[test], target),
            "out": str(folder),
        }
        output.write_csv(coefficients, folder / "coefficients.csv")
        output.write_plots(coefficients, draws, folder)
        write_atomically(folder / "report.json", json.dumps(report, indent=1).encode())
        Schema(table.names, target, list(features.values()), columns.decimal).save(folder)
    return report


def _in_table_units(
    estimator: Any, features: list[Feature], target: Target
) -> tuple[list[output.Term], np.ndarray]:
    """Each term, and draws ``(chain, draw, term)`` in the units of the table's columns."""
    labels = [(label, feature) for feature in features for label in feature.labels]
    scales, means = (
        np.array([getattr(feature, key) for _, feature in labels]) for key in ("scale", "mean")
    )
    classes: list[str | None] = [*target.classes[1:]] or [None]
    outputs = len(classes)
    shape = (*estimator.coef_draws_.shape[:2], -1)
    coef = (
        estimator.coef_draws_.reshape(*shape, len(labels))[:, :, -outputs:] * target.scale / scales
    )
    intercept = (
        estimator.intercept_draws_.reshape(shape)[:, :, -outputs:] * target.scale
        + target.mean
        - coef @ means
    )
    terms = [
        output.Term(label, class_name, unit)
        for class_name in classes
        for label, unit in [
            ("(intercept)", None),
            *((label, feature.scale / target.scale) for label, feature in labels),
        ]
    ]
    draws = np.concatenate([intercept[..., None], coef], -1).reshape(shape)
    if target.classes:
        return terms, draws
    noise = estimator.noise_sd_draws_[..., None] * target.scale
    return [*terms, output.Term("(noise sd)", None, None)], np.concatenate([draws, noise], -1)


def _scores(estimator: Any, X: np.ndarray, y: np.ndarray, target: Target) -> dict[str, float]:
    if target.classes:
        return classification_scores(estimator.predict_proba(X), y)
    low, high, mean = (
        target.mean + target.scale * standardised
        for standardised in (*estimator.predict_interval(X), estimator.predict(X))
    )
    mse = float(np.mean((mean - y) ** 2))
    return {"mse": mse, "rmse": mse**0.5, "coverage_90": float(np.mean((low <= y) & (y <= high)))}
