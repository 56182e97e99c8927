"""What the estimators share: their parameters, and the tuned run that fits them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor
from tqdm.auto import tqdm

from torch_srnl.constraints import Capability, Constraint, Intersection, as_convex_set
from torch_srnl.core import checks
from torch_srnl.core.messages import advising
from torch_srnl.estimators.model import Draws, Model
from torch_srnl.optim import SRNSGLD, ReflectedSGHMC, Sampler
from torch_srnl.posterior import SampleCollector, TensorBoardLogger
from torch_srnl.posterior.diagnostics import LARGEST_RHAT, LEAST_ESS, label_elements, summarise
from torch_srnl.tuning import tune_briefly

LARGEST_DENSE = 1024
_THIN, _BURN_IN, _LOG_EVERY = 2, 100, 20
_FEWEST_DRAWS = 8
"""R-hat splits each chain in two, and needs a few draws in each half."""

_CHUNK_ELEMENTS = 1 << 22
"""Predictions are made this many numbers at a time, which is 32 MB."""

_LR_BEFORE_TUNING, _MOMENTUM = 1e-4, 0.6


class PosteriorEstimator(BaseEstimator):
    """See the two subclasses for the parameters."""

    _advice = "Lower bias, standardise the features, or tighten the prior."
    """What a user of the estimator, who never sees its sampler, can do about a warning."""

    def __init__(
        self,
        constraint: Constraint | None = None,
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

    def _model_options(self) -> tuple[int, bool, float | None]:
        checks.integer("draws", self.draws, at_least=_FEWEST_DRAWS)
        checks.integer("max_draws", self.max_draws, at_least=0)
        if self.constraint is not None:
            as_convex_set(self.constraint)
        prior = (
            None
            if self.prior_scale is None
            else checks.number("prior_scale", self.prior_scale, above=0)
        )
        return checks.integer("chains", self.chains, at_least=1), bool(self.fit_intercept), prior

    def _sample(self, model: Model) -> Draws:
        """Tune, then draw; double the number of draws, up to ``max_draws``, until they converge."""
        seed = int(check_random_state(self.random_state).randint(2**31))
        model.start(self.constraint, torch.Generator().manual_seed(seed))
        sampler = _sampler(model, self.constraint, self.chains, seed)

        def closure() -> Tensor:
            sampler.zero_grad()
            loss = model()
            loss.backward()
            return loss.detach() / self.chains

        with ExitStack() as stack:
            stack.enter_context(advising(self._advice))
            bar = stack.enter_context(
                tqdm(desc="tuning", unit="draw", total=self.draws, disable=not self.verbose)
            )
            self.tuning_ = tune_briefly(sampler, closure, self.bias, LARGEST_DENSE)
            bar.set_description("sampling")
            folder = None if self.run_dir is None else Path(self.run_dir)
            collector = SampleCollector(
                model,
                sampler,
                burn_in=_BURN_IN,
                thin=_THIN,
                directory=folder and folder / "samples",
            )
            stack.enter_context(collector)
            logger = folder and stack.enter_context(
                TensorBoardLogger(folder / "tensorboard", sampler, model=model, every=_LOG_EVERY)
            )
            step, wanted = 0, self.draws
            while True:
                while step < _BURN_IN + _THIN * wanted:
                    sampler.step(closure)
                    step += 1
                    bar.update(max(step - _BURN_IN, 0) // _THIN - bar.n)
                    if logger and step % _LOG_EVERY == 0:
                        with torch.no_grad():
                            logger.log(None, **model.scores())
                draws = Draws.of(collector.samples)
                self._summarise(draws)
                if self.converged_ or wanted >= self.max_draws:
                    break
                wanted = bar.total = min(2 * wanted, self.max_draws)
            if logger:
                logger.log_diagnostics(collector)
        if not self.converged_:
            warnings.warn(
                f"the chains have not converged: the largest R-hat is {self.max_rhat_:.3f} "
                f"(wanted: at most {LARGEST_RHAT}) and the least ESS is "
                f"{self.summary_['ess_bulk'].min():.0f} (at least {LEAST_ESS}). "
                "Raise max_draws, or tighten the prior or the constraint",
                ConvergenceWarning,
                stacklevel=3,
            )
        return draws

    def _summarise(self, draws: Draws) -> None:
        named = {
            "coef": draws.coef,
            "intercept": draws.intercept if self.fit_intercept else None,
            "noise_sd": draws.noise_sd,
        }
        labels, columns = [], []
        for name, values in named.items():
            if values is not None:
                values = values[:, :, 0] if values.shape[2:3] == (1,) else values
                columns.append(values.reshape(*values.shape[:2], -1))
                labels += label_elements(
                    name, values.shape[2:], torch.arange(columns[-1].shape[-1], device="cpu")
                )
        self.summary_ = summarise(torch.from_numpy(np.concatenate(columns, -1)), labels)
        self.max_rhat_ = float(self.summary_["r_hat"].max())
        self.converged_ = bool(
            self.max_rhat_ <= LARGEST_RHAT and self.summary_["ess_bulk"].min() >= LEAST_ESS
        )

    def _features(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, dtype=np.float64, reset=False)


def predictors(features: np.ndarray, coef: np.ndarray, intercept: np.ndarray) -> Iterator[Tensor]:
    """The linear predictor ``(chain, draw, row, ...)``, for a few rows at a time."""
    weights, offsets = (torch.tensor(array, device="cpu") for array in (coef, intercept))
    rows = max(1, _CHUNK_ELEMENTS // intercept.size)
    for start in range(0, len(features), rows):
        block = torch.from_numpy(features[start : start + rows].copy())
        yield (weights @ block.mT + offsets.unsqueeze(-1)).movedim(-1, 2)


def _sampler(model: Model, constraint: Constraint | None, chains: int, seed: int) -> Sampler:
    """All the parameters share one vector, and so one preconditioner."""
    params = [(name, param) for name, param in model.named_parameters() if param.requires_grad]
    options: dict[str, Any] = {
        "constraint": {"coef.*": constraint},
        "chains": chains,
        "seed": seed,
        "processes": "independent",
    }
    # Bouncing is exact in an intersection, where a skew projection needs many iterations.
    if isinstance(constraint, Intersection) and Capability.RAY_EXIT in constraint.capabilities:
        return ReflectedSGHMC(params, _LR_BEFORE_TUNING, momentum=_MOMENTUM, **options)
    return SRNSGLD(params, _LR_BEFORE_TUNING, **options)
