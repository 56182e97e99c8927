"""The run that fits an estimator: choosing a sampler, tuning it, and drawing until it converges."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_srnl.constraints import Capability, Constraint, as_convex_set
from torch_srnl.core.messages import SamplerWarning, advising, progress_interval
from torch_srnl.estimators.advice import option
from torch_srnl.estimators.batches import BatchedLoss
from torch_srnl.estimators.categorical import CategoricalModel
from torch_srnl.estimators.draws import Draws
from torch_srnl.estimators.folders import EVENTS, SAMPLES
from torch_srnl.estimators.model import LARGEST_DENSE, Model
from torch_srnl.estimators.refit import refit_step
from torch_srnl.optim import PSGLD, SRNSGLD, ReflectedHMC, ReflectedSGHMC, is_exact, tune_briefly
from torch_srnl.posterior import SampleCollector, TensorBoardLogger
from torch_srnl.tuning import TuningReport

SAMPLERS = {kind.__name__: kind for kind in (ReflectedHMC, ReflectedSGHMC, SRNSGLD, PSGLD)}

MOST_EXACT_ROWS = 50_000
"""A logistic regression with more distinct rows than this takes minibatches."""

_THIN, _BURN_IN, _LOG_EVERY = 2, 100, 20
"""The first two are for the Langevin samplers. Each step of the exact one is a draw."""

_LR_BEFORE_TUNING, _MOMENTUM = 1e-4, 0.6

_LONG_TRAJECTORY = 32

_WORTH_THREADS = 200_000
"""Multiplications in one chain's loss. Below this, threads gain nothing, and on a busy machine
their waiting for each other makes a run tens of times as slow."""


class Run:
    """Starts the model's chains, and makes their sampler.

    Attributes:
        name: of the sampler.
        notes: on the choices that were made for the user.
    """

    def __init__(self, model: Model, constraint: Constraint | None, asked: str, seed: int) -> None:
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
            _LR_BEFORE_TUNING,
            constraint={"coef.*": constraint},
            chains=len(model.intercept),
            seed=seed,
            processes="independent",
            **options,
        )

    @contextmanager
    def running(self) -> Iterator[None]:
        """The threads, and the warnings, that suit this run."""
        prior, exact = option("prior_scale"), is_exact(self._sampler)
        advice = f"Lower {option('bias')} or {prior}, or set {option('sampler')} to ReflectedHMC."
        with ExitStack() as stack:
            stack.enter_context(advising(f"Lower {prior}, or widen the set." if exact else advice))
            if self._small:
                stack.callback(torch.set_num_threads, torch.get_num_threads())
                torch.set_num_threads(1)
            if exact and self._model.has_funnel:  # whose neck the model's own move covers
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", ".* moves (have )?diverge", SamplerWarning)
            yield

    def tune(self, bias: float, progress: bool) -> TuningReport:
        """If gradients are dear, the exact sampler is first tuned on a Laplace approximation."""
        model, sampler = self._model, self._sampler
        dear = not self._small
        if dear and is_exact(sampler) and isinstance(model, CategoricalModel) and model.laplace:
            report = tune_briefly(sampler, model.evaluate_roughly, bias, LARGEST_DENSE, progress)
            if refitted := refit_step(sampler, self._closure, report):
                return refitted
        with model.tuning():
            return tune_briefly(sampler, self._closure, bias, LARGEST_DENSE, progress)

    def draws(
        self, first: int, most: int, folder: Path | None, progress: bool
    ) -> Generator[Draws, None, None]:
        """All the draws so far: ``first`` of them, and then twice as many, up to ``most``."""
        model, sampler = self._model, self._sampler
        burn_in, thin = (0, 1) if is_exact(self._sampler) else (_BURN_IN, _THIN)
        with ExitStack() as stack:
            bar = tqdm(
                desc="sampling",
                unit=" draws",
                total=first,
                disable=not progress,
                mininterval=progress_interval(),
            )
            stack.enter_context(bar)
            collector = SampleCollector(
                model, sampler, burn_in=burn_in, thin=thin, directory=folder and folder / SAMPLES
            )
            stack.enter_context(collector)
            logger = folder and stack.enter_context(
                TensorBoardLogger(folder / EVENTS, sampler, model=model, every=_LOG_EVERY)
            )
            step, wanted = 0, first
            while True:
                while step < burn_in + thin * wanted:
                    model.between_steps()
                    sampler.step(self._closure)
                    step += 1
                    bar.update(max(step - burn_in, 0) // thin - bar.n)
                    if logger and step % _LOG_EVERY == 0:
                        with torch.no_grad():
                            logger.log(None, **model.scores())
                if logger:
                    logger.log_diagnostics(collector)
                yield Draws.of(collector.samples)
                if wanted >= most:
                    return
                wanted = bar.total = min(2 * wanted, most)

    def lengthen(self) -> None:
        """For chains that mix slowly: twice the trajectory is worth up to four draws."""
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
