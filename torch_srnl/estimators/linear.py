"""Bayesian linear regression with constrained coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from torch_srnl.estimators.base import PosteriorEstimator, predictors
from torch_srnl.estimators.model import Draws, LinearModel
from torch_srnl.posterior import interval


class ConstrainedLinearRegression(RegressorMixin, PosteriorEstimator):
    """Samples the posterior of a linear regression and of the scale of its Gaussian noise.

    It has the parameters and attributes of `ConstrainedLogisticRegression`. The constraint is in
    the units of y over those of X, and ``prior_scale`` is in sds of y.

    Attributes:
        noise_sd_, noise_sd_draws_: the noise's sd: its posterior mean, and its draws.
    """

    def fit(self, X: Any, y: Any) -> ConstrainedLinearRegression:
        """Draw from the posterior."""
        options = self._model_options()
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        model = LinearModel(
            torch.from_numpy(X.copy()), torch.from_numpy(y.astype(np.float64)), *options
        )
        return self._adopt(self._sample(model))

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

    def predict(self, X: Any) -> np.ndarray:
        """The posterior mean of y."""
        return self._features(X) @ self.coef_ + self.intercept_

    def predict_draws(self, X: Any) -> np.ndarray:
        """Each draw's mean of y, without noise: ``(chain, draw, row)``."""
        return torch.cat(
            list(predictors(self._features(X), self.coef_draws_, self.intercept_draws_)), 2
        ).numpy()

    def predict_interval(self, X: Any, mass: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The ends of central intervals for a new observation of y, noise included."""
        blocks = predictors(self._features(X), self.coef_draws_, self.intercept_draws_)
        # Each draw gets one quantile of the noise, in a fixed shuffled order.
        sd = torch.tensor(self.noise_sd_draws_, device="cpu").unsqueeze(-1)
        order = torch.randperm(sd.numel(), generator=torch.Generator().manual_seed(0), device="cpu")
        noise = sd * torch.special.ndtri((order.double() + 0.5) / sd.numel()).view_as(sd)
        low, high = zip(*(interval(means + noise, mass) for means in blocks), strict=True)
        return torch.cat(low).numpy(), torch.cat(high).numpy()
