"""The Bayes factor of an estimator's constraint against none, from two tempered runs."""

from __future__ import annotations

import math
import sys
import warnings

from sklearn.exceptions import ConvergenceWarning

from torch_srnl.constraints import Constraint
from torch_srnl.core.messages import SamplerWarning
from torch_srnl.estimators.advice import option
from torch_srnl.estimators.model import RegressionModel
from torch_srnl.inference import sample
from torch_srnl.posterior.checked import CheckedSamples
from torch_srnl.posterior.diagnostics import LARGEST_RHAT
from torch_srnl.tuning.tally import Estimate

_ESS = 400
"""The goal of each run. It holds the log evidence to a standard error of 0.05."""


def require_bayes_factor(constraint: object, prior_scale: float | None) -> None:
    """Raise unless there is a constraint and a proper prior, which a Bayes factor needs."""
    if not constraint:
        raise ValueError(
            f"{option('bayes_factor')} compares a constraint with none, but there is no constraint"
        )
    if prior_scale is None:
        raise ValueError(
            f"a flat prior has no Bayes factor, so {option('bayes_factor')} needs a finite "
            f"{option('prior_scale')}"
        )


def log_bayes_factor(
    model: RegressionModel, constraint: Constraint, seed: int, progress: bool
) -> Estimate:
    """The log evidence with the constraint less that without. Both runs start at the first
    chain."""
    start = {name: each[0].detach() for name, each in model.named_parameters()}
    runs = []
    for offset, region in enumerate([{"coef.*": constraint}, None]):
        side = "with" if region else "without"
        if progress:
            print(f"The Bayes factor's run {side} the constraint:", file=sys.stderr)
        with warnings.catch_warnings():  # their advice is on options that the user does not have
            warnings.simplefilter("ignore", SamplerWarning)
            run = sample(
                model.log_likelihood,
                start,
                constraint=region,
                prior=model.priors(),
                tempering=True,
                batched=True,
                seed=seed + offset,
                ess=_ESS,
                r_hat=LARGEST_RHAT,
                progress=progress,
            )
        assert isinstance(run, CheckedSamples)
        if run.interrupted:
            raise KeyboardInterrupt
        assert run.log_evidence is not None
        assert run.log_evidence_se is not None
        runs.append(Estimate(run.log_evidence, run.log_evidence_se))
        for text in run.warnings:
            warnings.warn(
                f"the Bayes factor may be wrong. In its run {side} the constraint, "
                f"{text.split('. ')[0]}. Lower {option('prior_scale')}, or use fewer features",
                ConvergenceWarning,
                stacklevel=4,
            )
    inside, free = runs
    return Estimate(
        inside.value - free.value, math.hypot(inside.standard_error, free.standard_error)
    )
