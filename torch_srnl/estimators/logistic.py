"""Bayesian logistic regression with constrained coefficients."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from torch_srnl.constraints import Constraint
from torch_srnl.estimators.base import PosteriorEstimator
from torch_srnl.estimators.bounds import Bound
from torch_srnl.estimators.categorical import CategoricalModel
from torch_srnl.estimators.data import Data, Matrix, checked_weights
from torch_srnl.estimators.draws import Draws, joined, linear_predictors
from torch_srnl.posterior import interval


class ConstrainedLogisticRegression(ClassifierMixin, PosteriorEstimator):
    """Samples the posterior of a binary or multinomial logistic regression.

    Each class's coefficients are log odds against the first class, and lie in the set.

    Args:
        constraint: a set for each class's coefficients, in the units of X, or a dict of bounds
            ``(low, high)`` by column name or pattern. The intercept is free.
        prior_scale: the sd of the Gaussian prior on the effect of one sd of a feature (of the whole
            step, if it has two values), in log odds; None for a flat prior.
        fit_intercept, chains, draws, max_draws, bias: as in `ConstrainedLinearRegression`.
        random_state, verbose, run_dir, bayes_factor: likewise.
        sampler: likewise, except that ``"auto"`` takes `ReflectedSGHMC` for minibatches.
        class_weight: a dict from classes to weights, or ``"balanced"``. It multiplies each row's
            ``sample_weight``.

    Attributes:
        classes_: the class labels.
        coef_: the posterior mean of the coefficients, shaped as in scikit-learn's
            ``LogisticRegression``.
        intercept_: the posterior mean of the intercepts, shaped likewise.
        coef_draws_: the coefficients' draws, with ``(chain, draw)`` in front.
        intercept_draws_: the intercepts' draws, with ``(chain, draw)`` in front.

    Notes:
        See `ConstrainedLinearRegression` for weights, priors, speed and the Bayes factor. It also
        describes ``summary_``, ``max_rhat_``, ``converged_``, ``sampler_``, ``notes_``,
        ``tuning_``, ``log_bayes_factor_``, ``log_bayes_factor_se_`` and ``run_dir_``.

        **Minibatches** are used for more than 50,000 distinct rows, unless ``sampler`` is
        ``"ReflectedHMC"`` or there are more than 1,024 coefficients. The draws are then right to
        about ``bias``. The batches have a control variate at the mode, and draw rows by their
        leverage, so that a rare category is in every batch. The runs for a Bayes factor still read
        all the rows at every step.

    Example:
        >>> X = torch.randn(200, 2).numpy()
        >>> y = X[:, 0] + torch.randn(200).numpy() > 0
        >>> model = ConstrainedLogisticRegression(Box(0, math.inf), random_state=0).fit(X, y)
        >>> bool((model.coef_draws_ >= 0).all()), model.predict_proba(X).shape
        (True, (200, 2))
    """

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
        class_weight: dict[Any, float] | str | None = None,
        bayes_factor: bool = False,
    ) -> None:
        super().__init__(
            constraint,
            prior_scale=prior_scale,
            fit_intercept=fit_intercept,
            chains=chains,
            draws=draws,
            max_draws=max_draws,
            bias=bias,
            random_state=random_state,
            verbose=verbose,
            run_dir=run_dir,
            sampler=sampler,
            bayes_factor=bayes_factor,
        )
        self.class_weight = class_weight

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of version 1 have no ``class_weight``."""
        super().__setstate__({"class_weight": None} | state)

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> ConstrainedLogisticRegression:
        """Draw from the posterior. A row of weight w counts as w rows."""
        self._check_parameters()
        features, targets = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(targets)
        classes, labels = np.unique(targets, return_inverse=True)
        weights = checked_weights(sample_weight, len(labels))
        weights = (
            weights * self._class_weights(classes, targets, np.bincount(labels, weights))[labels]
        )
        if len(present := np.unique(labels[weights > 0])) < 2:
            raise ValueError(f"y has only one class, {classes[present]}; at least two are needed")
        data = Data(features, labels.astype(np.int64), weights, bool(self.fit_intercept))
        model = CategoricalModel(data, len(classes), *self._model_options(data))
        return self._adopt(self._sample(model, list(classes[1:])), classes)

    def _class_weights(self, classes: np.ndarray, y: np.ndarray, totals: np.ndarray) -> np.ndarray:
        if self.class_weight == "balanced":
            return totals[totals > 0].mean() / np.where(totals > 0, totals, np.inf)
        weights = compute_class_weight(self.class_weight, classes=classes, y=y)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError(
                f"class_weight must be finite and not negative, got {self.class_weight}"
            )
        return weights

    def _adopt(self, draws: Draws, classes: np.ndarray) -> ConstrainedLogisticRegression:
        first = [(0, 0), (0, 0), (int(len(classes) > 2), 0)]
        self.classes_ = classes
        self.coef_draws_, self.intercept_draws_ = (
            np.pad(draws.coef, [*first, (0, 0)]),
            np.pad(draws.intercept, first),
        )
        self.coef_, self.intercept_ = (
            self.coef_draws_.mean((0, 1)),
            self.intercept_draws_.mean((0, 1)),
        )
        self.n_features_in_ = self.coef_.shape[-1]
        return self

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Posterior predictive probabilities, ``(row, class)``."""
        features = self._features(X)
        means = (each.mean((0, 1)) for each in self._probabilities(features))
        return joined(means, features.shape[0])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The most probable class."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def predict_draws(self, X: ArrayLike) -> np.ndarray:
        """Each draw's probabilities, ``(chain, draw, row, class)``."""
        features = self._features(X)
        return joined(self._probabilities(features), features.shape[0], axis=2)

    def predict_interval(self, X: ArrayLike, mass: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The ends of central intervals for the probabilities, each ``(row, class)``."""
        features = self._features(X)
        ends = (torch.stack(interval(each, mass)) for each in self._probabilities(features))
        low, high = joined(ends, features.shape[0], axis=1)
        return low, high

    def _probabilities(self, features: Matrix) -> Iterator[torch.Tensor]:
        for logits in linear_predictors(features, self.coef_draws_, self.intercept_draws_):
            yield (
                torch.cat([-logits, logits], -1).sigmoid()
                if logits.shape[-1] == 1
                else logits.softmax(-1)
            )


def classifier_from(draws: Draws, classes: np.ndarray) -> ConstrainedLogisticRegression:
    """An estimator that predicts from stored draws."""
    return ConstrainedLogisticRegression()._adopt(draws, classes)
