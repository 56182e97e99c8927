"""Bayesian linear regression with constrained coefficients."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from torch_srnl.estimators.base import PosteriorEstimator
from torch_srnl.estimators.data import Data, checked_weights
from torch_srnl.estimators.draws import Draws, predictors
from torch_srnl.estimators.gaussian import GaussianModel
from torch_srnl.posterior import interval


class ConstrainedLinearRegression(RegressorMixin, PosteriorEstimator):
    """Samples the posterior of a linear regression and of the scale of its Gaussian noise.

    Args:
        constraint: a set for the coefficients, in the units of y over those of X, or a dict
            of bounds ``(low, high)`` by column name. The intercept is free.
        prior_scale: the sd of the Gaussian prior on the effect of one sd of a feature (of the
            whole step, if it has two values), in sds of y; None for a flat prior.
        fit_intercept: whether there is an intercept.
        chains: how many run at once.
        draws: for each chain. They are doubled until the chains agree.
        max_draws: the number at which that doubling stops.
        bias: the target for `tune`, if the sampler is not the exact one.
        random_state: as elsewhere in scikit-learn.
        verbose: show a progress bar.
        run_dir: a folder for ``samples`` and ``tensorboard``. If it has them already, a fit
            takes a new folder within it: ``fit-2``, ``fit-3`` and so on.
        sampler: the name of one. ``"auto"`` is `ReflectedHMC`, which is exact, unless the set
            has only a projection.
        bayes_factor: True to weigh the constraint against none as well, by two tempered runs.

    Attributes:
        coef_, intercept_, noise_sd_: posterior means.
        coef_draws_, intercept_draws_, noise_sd_draws_: draws, with ``(chain, draw)`` in front.
        summary_: a DataFrame with intervals, ESS and R-hat.
        max_rhat_, converged_: a run that has not converged also warns.
        sampler_, notes_: the sampler's name, and the choices that were made for you.
        tuning_: the `TuningReport`.
        log_bayes_factor_, log_bayes_factor_se_: its logarithm and standard error, or None.
        run_dir_: the folder that holds this fit, or None.

    Example:
        >>> X = torch.randn(200, 2).numpy()
        >>> y = X @ [0.3, 0.7] + 0.01 * torch.randn(200).numpy()
        >>> model = ConstrainedLinearRegression(Simplex(), random_state=0).fit(X, y)
        >>> model.coef_.round(1)
        array([0.3, 0.7])
    """

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> ConstrainedLinearRegression:
        """Draw from the posterior. A row of weight w counts as w rows."""
        self._check_parameters()
        features, targets = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        weights = checked_weights(sample_weight, len(targets))
        data = Data(features, targets.astype(np.float64), weights, bool(self.fit_intercept))
        return self._adopt(self._sample(GaussianModel(data, *self._model_options(data))))

    def _adopt(self, draws: Draws) -> ConstrainedLinearRegression:
        assert draws.noise_sd is not None
        self.coef_draws_, self.intercept_draws_ = draws.coef[:, :, 0], draws.intercept[:, :, 0]
        self.coef_, self.intercept_ = (
            self.coef_draws_.mean((0, 1)),
            float(self.intercept_draws_.mean()),
        )
        self.noise_sd_draws_, self.noise_sd_ = draws.noise_sd, float(draws.noise_sd.mean())
        self.n_features_in_ = len(self.coef_)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The posterior mean of y."""
        return self._features(X) @ self.coef_ + self.intercept_

    def predict_draws(self, X: ArrayLike) -> np.ndarray:
        """Each draw's mean of y, without noise: ``(chain, draw, row)``."""
        return torch.cat(
            list(predictors(self._features(X), self.coef_draws_, self.intercept_draws_)), 2
        ).numpy()

    def predict_interval(self, X: ArrayLike, mass: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The ends of central intervals for a new observation of y, noise included."""
        blocks = predictors(self._features(X), self.coef_draws_, self.intercept_draws_)
        # Each draw gets one quantile of the noise, in a fixed shuffled order.
        sd = torch.tensor(self.noise_sd_draws_, device="cpu").unsqueeze(-1)
        order = torch.randperm(sd.numel(), generator=torch.Generator().manual_seed(0), device="cpu")
        noise = sd * torch.special.ndtri((order.double() + 0.5) / sd.numel()).view_as(sd)
        low, high = zip(*(interval(means + noise, mass) for means in blocks), strict=True)
        return torch.cat(low).numpy(), torch.cat(high).numpy()


def regressor_from(draws: Draws) -> ConstrainedLinearRegression:
    """An estimator that predicts from stored draws."""
    return ConstrainedLinearRegression()._adopt(draws)
