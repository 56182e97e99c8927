"""Fitting an encoded table into a run folder, and predicting from one."""

from __future__ import annotations

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torch_srnl.core.files import write_atomically
from torch_srnl.estimators import ConstrainedLinearRegression, ConstrainedLogisticRegression
from torch_srnl.estimators.advice import naming_options
from torch_srnl.estimators.draws import Draws, have_converged
from torch_srnl.estimators.linear import regressor_from
from torch_srnl.estimators.logistic import classifier_from
from torch_srnl.posterior import classification_scores, load_samples
from torch_srnl.posterior.diagnostics import summarise
from torch_srnl.tabular import output, plots
from torch_srnl.tabular.constraint import parse_constraint, with_bounds
from torch_srnl.tabular.design import Design
from torch_srnl.tabular.memory import require_memory
from torch_srnl.tabular.options import Request
from torch_srnl.tabular.run import Schema, filling
from torch_srnl.tabular.target import Target

_ROWS_FOR_COVERAGE = 20_000
"""The most test rows for the coverage. They measure it to 0.002, and each takes a sort of the
draws."""


def fit(design: Design, request: Request, folder: Path) -> dict[str, Any]:
    """Sample the posterior, fill the folder, and return the report."""
    require_memory(design.memory, "the fit")  # again, as torch has taken its share
    schema, target = design.schema, design.schema.target
    kind = ConstrainedLogisticRegression if target.classes else ConstrainedLinearRegression
    estimator = kind(
        with_bounds(parse_constraint(request.constraint), design.bounds),
        prior_scale=request.prior,
        sampler=request.sampler,
        bias=request.bias,
        chains=request.chains,
        draws=request.draws,
        max_draws=request.max_draws,
        random_state=request.seed,
        verbose=request.progress,
        run_dir=folder,
        bayes_factor=request.bayes_factor,
    )
    with filling(folder), naming_options(_as_flag), warnings.catch_warnings(record=True) as caught:
        estimator.fit(design.X[design.train], (design.y[design.train] - target.mean) / target.scale)
        coefficients, draws = _coefficients(estimator, schema)
        report = _report(design, request, estimator, coefficients) | {"out": str(folder)}
        if estimator.converged_ and not report["converged"]:
            warnings.warn(
                "the chains have converged for the standardised columns, but not quite for every "
                "term in the table's own units; raise --draws",
                stacklevel=1,
            )
        report["warnings"] = [str(each.message) for each in caught]
        output.write_csv(coefficients, folder / "coefficients.csv")
        plots.write_plots(coefficients, draws, folder)
        write_atomically(folder / "report.json", json.dumps(report, indent=1).encode())
        replace(schema, converged=estimator.converged_).save(folder)
    return report


def predict(folder: Path, schema: Schema, X: np.ndarray) -> tuple[dict[str, np.ndarray], bool]:
    """The columns of the predictions, and whether the run had converged."""
    draws, target = Draws.of(load_samples(folder / "samples")), schema.target
    converged = schema.converged
    if converged is None:
        converged = have_converged(draws.summary())
    if not target.classes:
        ends = _in_target_units(regressor_from(draws), X, target)
        return dict(zip(("prediction", "q5", "q95"), ends, strict=True)), converged
    estimator = classifier_from(draws, np.arange(len(target.classes)))
    probabilities, (low, high) = estimator.predict_proba(X), estimator.predict_interval(X)
    result = {"prediction": np.array(target.classes, dtype=object)[probabilities.argmax(1)]}
    for k, label in enumerate(target.classes):
        name = f"p({label})"
        result |= {name: probabilities[:, k], f"{name} q5": low[:, k], f"{name} q95": high[:, k]}
    return result, converged


def _as_flag(parameter: str) -> str:
    return "--" + parameter.replace("_", "-")


def _report(
    design: Design, request: Request, estimator: Any, coefficients: pd.DataFrame
) -> dict[str, Any]:
    target, features = design.schema.target, design.schema.features
    chains, draws = estimator.coef_draws_.shape[:2]
    return {
        "reading": design.reading,
        "rows": {"train": len(design.train), "test": len(design.test)},
        "task": target.task,
        "target": target.name,
        "classes": target.classes,
        "dropped": design.dropped,
        "baselines": {each.name: each.spellings[0] for each in features if each.levels},
        "notes": design.notes + estimator.notes_,
        "constraint": request.constraint,
        "bounds": [f"{low:g} <= {name} <= {high:g}" for name, low, high in request.bounds],
        "log_bayes_factor": estimator.log_bayes_factor_,
        "log_bayes_factor_se": estimator.log_bayes_factor_se_,
        "sampler": estimator.sampler_,
        "chains": chains,
        "draws": draws,
        "coefficients": json.loads(coefficients.to_json(orient="records", double_precision=15)),
        "max_rhat": float(coefficients["r_hat"].max()),
        "min_ess": float(coefficients["ess_bulk"].min()),
        "converged": estimator.converged_ and have_converged(coefficients),
        "test": _scores(estimator, design.X[design.test], design.y[design.test], target),
    }


class _Term(NamedTuple):
    """A row of the results; ``unit`` turns a coefficient into its standardised form."""

    name: str
    of_class: str | None = None
    unit: float = np.nan


def _coefficients(estimator: Any, schema: Schema) -> tuple[pd.DataFrame, np.ndarray]:
    """The summary, and the draws ``(chain, draw, term)``, in the units of the table's columns."""
    target, shape = schema.target, (*estimator.coef_draws_.shape[:2], -1)
    owners = [(label, feature) for feature in schema.features for label in feature.labels]
    units = np.array([feature.scale / target.scale for _, feature in owners])
    classes: list[str | None] = [*target.classes[1:]] or [None]
    coef = estimator.coef_draws_.reshape(*shape, len(owners))[:, :, -len(classes) :] / units
    intercept = estimator.intercept_draws_.reshape(shape)[:, :, -len(classes) :] * target.scale
    intercept = intercept + target.mean - coef @ [feature.mean for _, feature in owners]
    draws, terms = np.concatenate([intercept[..., None], coef], -1).reshape(shape), []
    for of_class in classes:
        terms.append(_Term("(intercept)", of_class))
        terms += [_Term(own[0], of_class, unit) for own, unit in zip(owners, units, strict=True)]
    if not target.classes:
        terms.append(_Term("(noise sd)"))
        draws = np.concatenate([draws, estimator.noise_sd_draws_[..., None] * target.scale], -1)
    table = summarise(torch.from_numpy(draws), [term.name for term in terms])
    table = table.rename_axis("name").reset_index()
    if target.classes:
        table.insert(1, "class", [term.of_class for term in terms])
    table["standardised"] = table["mean"] * [term.unit for term in terms]
    return table, draws


def _in_target_units(estimator: Any, X: np.ndarray, target: Target) -> list[np.ndarray]:
    """The mean, and the ends of the 90% interval."""
    standardised = estimator.predict(X), *estimator.predict_interval(X)
    return [target.mean + target.scale * values for values in standardised]


def _scores(estimator: Any, X: np.ndarray, y: np.ndarray, target: Target) -> dict[str, float]:
    if target.classes:
        return classification_scores(estimator.predict_proba(X), y)
    mse = float(np.mean((target.mean + target.scale * estimator.predict(X) - y) ** 2))
    some = slice(None, None, -(-len(y) // _ROWS_FOR_COVERAGE))
    _, low, high = _in_target_units(estimator, X[some], target)
    coverage = float(np.mean((low <= y[some]) & (y[some] <= high)))
    return {"mse": mse, "rmse": mse**0.5, "coverage_90": coverage}
