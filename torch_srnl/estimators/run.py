"""The run that fits an estimator: choosing a sampler, tuning it, and drawing until it converges."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torch_srnl.constraints import Capability, Constraint, as_convex_set
from torch_srnl.core.messages import SamplerWarning, advising
from torch_srnl.estimators.advice import option
from torch_srnl.estimators.batches import BatchedLoss
from torch_srnl.estimators.categorical import CategoricalModel
from torch_srnl.estimators.draws import Draws, have_converged
from torch_srnl.estimators.folders import EVENTS, SAMPLES
from torch_srnl.estimators.model import LARGEST_DENSE, RegressionModel
from torch_srnl.estimators.refit import refit_step
from torch_srnl.inference.run import LR_BEFORE_TUNING, Goal, Run, one_thread, progress_bar
from torch_srnl.optim import SAMPLERS, is_exact, tune_briefly
from torch_srnl.posterior import Samples
from torch_srnl.tuning import TuningReport

MOST_EXACT_ROWS = 50_000
"""A logistic regression with more distinct rows than this takes minibatches."""

_SLOW_MIXING = 0.05
"""With fewer effective samples than this for each draw, the trajectories are lengthened."""

_BURN_IN = 100
"""The steps that a Langevin sampler discards. The exact one discards none."""

_THIN = 2
"""A Langevin sampler's steps from one draw to the next. Each step of the exact one is a draw."""

_MOMENTUM = 0.6
"""The momentum of `ReflectedSGHMC`."""

_LONG_TRAJECTORY = 32
"""A trajectory of this many leapfrog steps is not lengthened further."""

_WORTH_THREADS = 200_000
"""A run takes one thread if one chain's loss has fewer multiplications than this."""


class Fit:
    """Starts the model's chains, and makes their sampler.

    Attributes:
        name: of the sampler.
        notes: on the choices that were made for the user.
    """

    def __init__(
        self, model: RegressionModel, constraint: Constraint | None, asked: str, seed: int
    ) -> None:
        generator = torch.Generator().manual_seed(seed)
        model.start(constraint, generator)
        self._model, self.notes = model, list[str]()
        self._evaluate: Callable[[], Tensor] = model.evaluate
        rows = model.data.rows if isinstance(model, CategoricalModel) else model.size
        large = model.data.rows > MOST_EXACT_ROWS and asked != "ReflectedHMC"
        if isinstance(model, CategoricalModel) and large and model.laplace is not None:
            self._evaluate = batches = BatchedLoss(model, generator)
            rows = batches.size
            self.notes.append(
                f"with {model.data.rows:,} distinct rows, gradients come from minibatches of "
                f"{batches.size:,} with a control variate. The draws are then not exact, but "
                f"within about {option('bias')}; for exact ones set {option('sampler')} to "
                "ReflectedHMC"
            )
        self._small = rows * model.size < _WORTH_THREADS
        self.name = self._choose(asked, constraint)
        options: dict[str, Any] = {"momentum": _MOMENTUM} if self.name == "ReflectedSGHMC" else {}
        self._sampler = SAMPLERS[self.name](
            model.named_parameters(),
            LR_BEFORE_TUNING,
            constraint={"coef.*": constraint},
            chains=len(model.intercept),
            seed=seed,
            processes="independent",
            **options,
        )

    @contextmanager
    def running(self) -> Iterator[None]:
        """Set the number of threads, and the warnings' advice, to suit this run."""
        prior, exact = option("prior_scale"), is_exact(self._sampler)
        advice = f"Lower {option('bias')} or {prior}, or set {option('sampler')} to ReflectedHMC."
        with ExitStack() as stack:
            stack.enter_context(advising(f"Lower {prior}, or widen the set." if exact else advice))
            stack.enter_context(one_thread(self._small))
            if exact and self._model.has_funnel:  # the model's own move explores its neck
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", ".* moves (have )?diverge", SamplerWarning)
            yield

    def tune(self, bias: float, progress: bool) -> TuningReport:
        """Tune the sampler. If gradients are costly, the exact one tries a Laplace
        approximation."""
        model, sampler = self._model, self._sampler
        costly = not self._small
        if costly and is_exact(sampler) and isinstance(model, CategoricalModel) and model.laplace:
            report = tune_briefly(sampler, model.evaluate_roughly, bias, LARGEST_DENSE, progress)
            if refitted := refit_step(sampler, self._closure, report):
                return refitted
        with model.tuning():
            return tune_briefly(sampler, self._closure, bias, LARGEST_DENSE, progress)

    def draw(self, goal: Goal, folder: Path | None, progress: bool) -> None:
        """Draw until the goal is met. Ctrl-C ends the fit, which has no use for fewer draws."""
        model = self._model
        burn_in, thin = (0, 1) if is_exact(self._sampler) else (_BURN_IN, _THIN)
        run = Run(
            model,
            self._sampler,
            self._closure,
            burn_in,
            thin,
            directory=folder and folder / SAMPLES,
            log_dir=folder and folder / EVENTS,
            before_step=model.between_steps,
            scores=model.scores,
        )
        with progress_bar(progress) as bar:
            if run.until(goal, bar).stop:
                raise KeyboardInterrupt

    def lengthen(self) -> None:
        """Double the trajectories of chains that mix slowly. That is worth up to four draws."""
        group = self._sampler.param_groups[0]
        if "leapfrog_steps" in group and group["leapfrog_steps"] < _LONG_TRAJECTORY:
            group["leapfrog_steps"] *= 2

    def _choose(self, asked: str, constraint: Constraint | None) -> str:
        model = self._model
        if model.few_rows and asked not in ("auto", "ReflectedHMC"):
            raise ValueError(
                f"{model.data.count:g} rows for {model.size} coefficients leave the noise "
                f"free to be near zero, where {asked} diverges; set {option('sampler')} to auto"
            )
        if model.few_rows or asked != "auto":
            return "ReflectedHMC" if model.few_rows else asked
        if constraint and Capability.RAY_EXIT not in as_convex_set(constraint).capabilities:
            self.notes.append(
                "the set has only a projection, so SRNSGLD samples it. The draws are not exact, "
                f"but within about {option('bias')}"
            )
            return "SRNSGLD"
        return "ReflectedSGHMC" if isinstance(self._evaluate, BatchedLoss) else "ReflectedHMC"

    def _closure(self) -> Tensor:
        for param in self._sampler.param_groups[0]["params"]:
            param.grad = None
        return self._evaluate()


@dataclass
class Doubling:
    """The goal of a fit: its draws double, up to ``most``, until their summary has converged."""

    fit: Fit
    first: int
    most: int
    features: Sequence[str]
    outputs: Sequence[object]
    draws: Draws = field(init=False)
    summary: pd.DataFrame = field(init=False)

    def wanted(self, samples: Samples) -> int:
        self.draws = Draws.of(samples)
        self.summary = self.draws.summary(self.features, self.outputs)
        if have_converged(self.summary):
            return samples.draws
        if self.summary["ess_bulk"].min() < _SLOW_MIXING * samples.chains * samples.draws:
            self.fit.lengthen()
        return min(2 * samples.draws, self.most)
