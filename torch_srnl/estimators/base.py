"""What the estimators share: their parameters, and the tuned run that fits them."""

from __future__ import annotations

import math
import os
import reprlib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_srnl.constraints import Constraint
from torch_srnl.core import checks
from torch_srnl.estimators.advice import option
from torch_srnl.estimators.bayes_factor import log_bayes_factor, require_bayes_factor
from torch_srnl.estimators.bounds import Bound, for_columns
from torch_srnl.estimators.data import Data, Matrix
from torch_srnl.estimators.draws import Draws, have_converged
from torch_srnl.estimators.folders import unused_folder
from torch_srnl.estimators.identification import unbounded_columns
from torch_srnl.estimators.model import FEWEST_SPARE_ROWS, PriorScale, RegressionModel
from torch_srnl.estimators.run import Doubling, Fit
from torch_srnl.optim import SAMPLERS
from torch_srnl.posterior.diagnostics import LARGEST_RHAT, LEAST_ESS

_FEWEST_DRAWS = 8
"""R-hat splits each chain in two, and needs a few draws in each half."""

_NEARLY_FLAT = 10.0
"""The prior scale that stands in for a flat prior where that would be improper."""

_LIGHT_WEIGHT = 0.5
"""A mean weight below this discards most of the rows' evidence."""


class PosteriorEstimator(BaseEstimator):
    """The base class of both estimators. `ConstrainedLinearRegression` documents the parameters."""

    log_bayes_factor_: float | None
    log_bayes_factor_se_: float | None

    def __init__(
        self,
        constraint: Constraint | Mapping[str, Bound] | None = None,
        *,
        prior_scale: float | None = 2.5,
        fit_intercept: bool = True,
        chains: int = 8,
        draws: int = 500,
        max_draws: int = 4000,
        bias: float = 0.05,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        run_dir: str | os.PathLike[str] | None = None,
        sampler: str = "auto",
        bayes_factor: bool = False,
    ) -> None:
        self.constraint = constraint
        self.prior_scale = prior_scale
        self.fit_intercept = fit_intercept
        self.chains = chains
        self.draws = draws
        self.max_draws = max_draws
        self.bias = bias
        self.random_state = random_state
        self.verbose = verbose
        self.run_dir = run_dir
        self.sampler = sampler
        self.bayes_factor = bayes_factor

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what older pickles lack.

        Version 1 had no choice of sampler. Up to version 2 there was no Bayes factor, and a fit was
        in ``run_dir`` itself.
        """
        missing: dict[str, Any] = {"sampler": "auto", "bayes_factor": False}
        if "coef_" in state:
            missing |= {"log_bayes_factor_": None, "log_bayes_factor_se_": None}
            missing["run_dir_"] = None if state["run_dir"] is None else Path(state["run_dir"])
        super().__setstate__(missing | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _check_parameters(self) -> None:
        checks.integer("draws", self.draws, at_least=_FEWEST_DRAWS)
        checks.integer("max_draws", self.max_draws, at_least=0)
        checks.integer("chains", self.chains, at_least=1)
        checks.choice("sampler", self.sampler, ("auto", *SAMPLERS))
        if self.prior_scale is not None:
            checks.number("prior_scale", self.prior_scale, above=0)
        if not isinstance(self.bayes_factor, bool | np.bool_):
            raise TypeError(f"bayes_factor must be True or False, got {self.bayes_factor!r}")
        if self.bayes_factor:
            require_bayes_factor(self.constraint, self.prior_scale)

    def _names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", ()))

    def _model_options(self, data: Data) -> tuple[int, bool, PriorScale]:
        return int(self.chains), bool(self.fit_intercept), self._prior_scale(data)

    def _prior_scale(self, data: Data) -> PriorScale:
        """A flat prior is made proper for the columns under which there would be no posterior."""
        if self.prior_scale is not None:
            return float(self.prior_scale)
        names = self._names()
        unbounded = unbounded_columns(data, for_columns(self.constraint, names))
        if columns := [names[k] if names else k for k in unbounded.nonzero()[:, 0].tolist()]:
            warnings.warn(
                f"the columns {reprlib.repr(columns)} are constant or collinear, so a flat prior "
                f"leaves their coefficients unbounded. They get a {option('prior_scale')} of "
                f"{_NEARLY_FLAT:g}, which sets the width of their intervals",
                stacklevel=4,
            )
        return torch.full_like(data.sizes, math.inf).masked_fill(unbounded, _NEARLY_FLAT)

    def _sample(self, model: RegressionModel, outputs: Sequence[object] = ()) -> Draws:
        """Tune, then draw; double the number of draws, up to ``max_draws``, until they converge."""
        names = self._names()
        seed = int(check_random_state(self.random_state).randint(2**31))
        constraint = for_columns(self.constraint, names)
        fit = Fit(model, constraint, self.sampler, seed)
        self.sampler_, self.notes_ = fit.name, fit.notes + _notes_on_size(model) + model.notes
        _check_total_weight(model)
        goal = Doubling(fit, self.draws, self.max_draws, names, outputs)
        with unused_folder(self.run_dir) as folder, fit.running():
            self.run_dir_ = folder
            if self.run_dir is not None and folder != Path(self.run_dir):
                self.notes_.append(f"run_dir holds an earlier fit, so this one is in {folder}")
            self.tuning_ = fit.tune(self.bias, bool(self.verbose))
            fit.draw(goal, folder, bool(self.verbose))
        self.log_bayes_factor_, self.log_bayes_factor_se_ = (
            log_bayes_factor(model, constraint, seed, bool(self.verbose))
            if self.bayes_factor and constraint
            else (None, None)
        )
        summary = goal.summary
        if not self.fit_intercept:
            summary = summary[~summary.index.str.match(r"intercept($|\[)")]
        self.summary_, self.converged_ = summary, have_converged(summary)
        self.max_rhat_ = float(summary["r_hat"].max())
        if not self.converged_:
            warnings.warn(
                f"the chains have not converged: the largest R-hat is {self.max_rhat_:.3f} "
                f"(wanted: at most {LARGEST_RHAT}) and the least ESS is "
                f"{summary['ess_bulk'].min():.0f} (at least {LEAST_ESS}). "
                f"Raise {option('max_draws')}, or lower {option('prior_scale')}",
                ConvergenceWarning,
                stacklevel=3,
            )
        return goal.draws

    def _features(self, X: ArrayLike) -> Matrix:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)


def _check_total_weight(model: RegressionModel) -> None:
    """Warn of weights that leave the result to the prior, as those that add up to 1 do."""
    rows, count = model.data.rows, model.data.count
    if count < model.size + FEWEST_SPARE_ROWS and count < _LIGHT_WEIGHT * rows:
        warnings.warn(
            f"the weights add up to {count:.3g}, so the {rows} distinct rows count as only "
            f"{count:.3g}, and the prior decides much of the result. If the weights are only "
            "relative, scale them to a mean of 1",
            stacklevel=4,
        )


def _notes_on_size(model: RegressionModel) -> list[str]:
    rows, width = model.data.rows, model.data.width
    if rows > width or (rows == width and model.data.count >= width + FEWEST_SPARE_ROWS):
        return []
    return [
        f"with {width} features and only {rows} distinct rows, the prior sets the width of the "
        f"intervals. If the features together explain about as much as one strong one, set "
        f"{option('prior_scale')} to {width**-0.5:.2g}"
    ]
