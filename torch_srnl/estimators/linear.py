"""Bayesian linear regression with constrained coefficients."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from torch_srnl.estimators.base import PosteriorEstimator
from torch_srnl.estimators.data import Data, checked_weights
from torch_srnl.estimators.draws import Draws, joined, linear_predictors
from torch_srnl.estimators.gaussian import GaussianModel
from torch_srnl.posterior import interval


class ConstrainedLinearRegression(RegressorMixin, PosteriorEstimator):
    """Samples the posterior of a linear regression and of the scale of its Gaussian noise.

    X may be an array, a DataFrame or a sparse matrix.

    Args:
        constraint: a set for the coefficients, in the units of y over those of X, or a dict of
            bounds ``(low, high)`` by column name or pattern. The intercept is free.
        prior_scale: the sd of the Gaussian prior on the effect of one sd of a feature (of the whole
            step, if it has two values), in sds of y; None for a flat prior.
        fit_intercept: whether there is an intercept.
        chains: the number of chains.
        draws: the draws of each chain. They are doubled until R-hat is at most 1.05 and the ESS at
            least 100.
        max_draws: the number at which that doubling stops, with a ``ConvergenceWarning``.
        bias: the target for `tune`, if the sampler is not the exact one.
        random_state: the seed, as elsewhere in scikit-learn.
        verbose: whether to show a progress bar.
        run_dir: a folder for ``samples`` and ``tensorboard``. Nothing is overwritten: if it has
            them already, a fit takes a new folder within it, ``fit-2``, ``fit-3`` and so on. So do
            fits in parallel, as in a ``GridSearchCV``.
        sampler: ``"auto"``, ``"ReflectedHMC"``, ``"ReflectedSGHMC"``, ``"SRNSGLD"`` or ``"PSGLD"``.
            ``"auto"`` takes `ReflectedHMC`, which is exact, or `SRNSGLD` if the set has only a
            projection.
        bayes_factor: whether to work out the Bayes factor of the constraint against none.

    Attributes:
        coef_: the posterior mean of the coefficients.
        intercept_: the posterior mean of the intercept.
        noise_sd_: the posterior mean of the noise's sd.
        coef_draws_: the coefficients' draws, ``(chain, draw, feature)``.
        intercept_draws_: the intercept's draws, ``(chain, draw)``.
        noise_sd_draws_: the draws of the noise's sd, ``(chain, draw)``.
        summary_: a DataFrame with each term's interval, ESS and R-hat.
        max_rhat_: the largest R-hat.
        converged_: whether R-hat and the ESS met their goals.
        sampler_: the name of the sampler that ran.
        notes_: the choices that were made for you, such as why ``"auto"`` was not exact.
        tuning_: the `TuningReport`.
        log_bayes_factor_: the log of the Bayes factor, or None. It is positive if the data favour
            the constraint.
        log_bayes_factor_se_: its standard error, or None.
        run_dir_: the folder of this fit, or None. ``load_samples(run_dir_ / "samples")`` opens its
            draws.

    Notes:
        These notes hold for `ConstrainedLogisticRegression` too, apart from the last two.

        **Constraints by label.** The bounds of a `Box` may be pandas Series, and the matrices of a
        `Polytope` DataFrames. They are matched to the columns of X by their labels, and columns
        that they leave out are free. A name that matches no column is an error. With an array for
        X, they count by position.

        **Weights.** Every row is evidence, even if it equals another. A row with a
        ``sample_weight`` of w counts as w rows, so weights change the posterior's width. Scale
        weights that are only relative to a mean of 1. There is a warning if they average less than
        a half, and leave fewer than ten rows to spare beyond the coefficients.

        **Priors.** The intercept at the features' mean has a Gaussian prior with an sd of 10, in
        the units of ``prior_scale``. A flat prior would give no posterior for the coefficients of
        constant or collinear columns. Unless the set holds them, they get a ``prior_scale`` of 10,
        with a warning. With more columns than rows the prior sets the intervals' width, and
        ``notes_`` suggests a smaller ``prior_scale``.

        **Speed.** Data that press hard against the set need short steps and long trajectories.
        Beyond 1,024 coefficients there is no full metric, and a fit is much slower.

        **The Bayes factor.** Under the constraint, the coefficients' prior is the same Gaussian,
        cut off at the set and normalised there. So one sign that is certainly right has a factor of
        2, and no more. The prior cannot be flat. The factor takes two tempered runs, which cost far
        more than the fit. The standard error of its log is at most about 0.07, unless a
        ``ConvergenceWarning`` says that a run has failed.

        **The noise.** Its variance has a vague inverse-gamma prior. If the features fit y almost
        exactly, that holds its sd above a floor, which ``notes_`` gives. With fewer than ten rows
        to spare, a vague prior would put the noise at zero, so its sd has an exponential prior with
        a mean of half the sd of y. The posterior is then a funnel, which only `ReflectedHMC` may
        sample. The rows are reduced to a triangular matrix, so their number does not affect the
        cost of a step.

        **Repeated rows** are checked if the coefficients can fit any values at the distinct rows.
        With fewer than ten rows to spare, the repeats are taken for copies, as in a bootstrap
        sample of a wide table. The weights are then scaled to add up to the distinct rows, and
        ``notes_`` says so. With more, the repeats' agreement shows that there is no noise, and
        there is a warning. If the coefficients can nearly fit any values, and no two distinct rows
        have the same features, there is a warning when copies would make the noise's sd at least
        30% too small.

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
        features = self._features(X)
        blocks = linear_predictors(features, self.coef_draws_, self.intercept_draws_)
        return joined(blocks, features.shape[0], axis=2)

    def predict_interval(self, X: ArrayLike, mass: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The ends of central intervals for a new observation of y, noise included."""
        features = self._features(X)
        blocks = linear_predictors(features, self.coef_draws_, self.intercept_draws_)
        # Each draw gets one quantile of the noise, in a fixed shuffled order.
        sd = torch.tensor(self.noise_sd_draws_, device="cpu").unsqueeze(-1)
        order = torch.randperm(sd.numel(), generator=torch.Generator().manual_seed(0), device="cpu")
        noise = sd * torch.special.ndtri((order.double() + 0.5) / sd.numel()).view_as(sd)
        ends = (torch.stack(interval(means + noise, mass)) for means in blocks)
        low, high = joined(ends, features.shape[0], axis=1)
        return low, high


def regressor_from(draws: Draws) -> ConstrainedLinearRegression:
    """An estimator that predicts from stored draws."""
    return ConstrainedLinearRegression()._adopt(draws)
