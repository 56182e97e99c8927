"""What the estimators share: their parameters, and the tuned run that fits them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_srnl.constraints import Constraint
from torch_srnl.core import checks
from torch_srnl.estimators.advice import option
from torch_srnl.estimators.bounds import Bound, for_columns
from torch_srnl.estimators.data import Matrix
from torch_srnl.estimators.draws import Draws, have_converged
from torch_srnl.estimators.model import Model
from torch_srnl.estimators.run import SAMPLERS, Run
from torch_srnl.posterior.diagnostics import LARGEST_RHAT, LEAST_ESS

_FEWEST_DRAWS = 8
"""R-hat splits each chain in two, and needs a few draws in each half."""

_SLOW = 0.05
"""Effective samples for each draw."""


class PosteriorEstimator(BaseEstimator):
    """See the two subclasses for the parameters."""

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 1 had no choice of sampler."""
        super().__setstate__({"sampler": "auto"} | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _model_options(self) -> tuple[int, bool, float | None]:
        checks.integer("draws", self.draws, at_least=_FEWEST_DRAWS)
        checks.integer("max_draws", self.max_draws, at_least=0)
        checks.choice("sampler", self.sampler, ("auto", *SAMPLERS))
        prior = (
            None
            if self.prior_scale is None
            else checks.number("prior_scale", self.prior_scale, above=0)
        )
        return checks.integer("chains", self.chains, at_least=1), bool(self.fit_intercept), prior

    def _sample(self, model: Model, outputs: Sequence[object] = ()) -> Draws:
        """Tune, then draw; double the number of draws, up to ``max_draws``, until they converge."""
        names = list(getattr(self, "feature_names_in_", ()))
        seed = int(check_random_state(self.random_state).randint(2**31))
        run = Run(model, for_columns(self.constraint, names), self.sampler, seed)
        self.sampler_, self.notes_ = run.name, run.notes + _notes_on_size(model)
        folder = None if self.run_dir is None else Path(self.run_dir)
        rounds = run.draws(self.draws, self.max_draws, folder, self.verbose)
        with run.running(), closing(rounds):
            self.tuning_ = run.tune(self.bias, bool(self.verbose))
            for draws in rounds:
                summary = draws.summary(names, outputs)
                if have_converged(summary):
                    break
                if summary["ess_bulk"].min() < _SLOW * draws.intercept[..., 0].size:
                    run.lengthen()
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
        return draws

    def _features(self, X: ArrayLike) -> Matrix:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)


def _notes_on_size(model: Model) -> list[str]:
    rows, width = model.data.rows, model.data.width
    if rows > width:
        return []
    return [
        f"with {width} features and only {rows} distinct rows, the prior sets the width of the "
        f"intervals. If the features together explain about as much as one strong one, set "
        f"{option('prior_scale')} to {width**-0.5:.2g}"
    ]
