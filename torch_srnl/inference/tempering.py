"""What ``tempering=True`` changes in `sample`: the sampler, the warm-up, and the goal."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from tqdm.auto import tqdm

from torch_srnl.core.messages import warn
from torch_srnl.inference.density import Density
from torch_srnl.inference.forms import Function, Point
from torch_srnl.inference.goal import ConvergenceGoal
from torch_srnl.inference.priors import prior_draws, require_prior
from torch_srnl.inference.ranks import from_all_ranks
from torch_srnl.inference.resume import RunRecord
from torch_srnl.inference.starts import stacked
from torch_srnl.kernels.divergence import are_too_many
from torch_srnl.optim import ReflectedHMC, Sampler, possible_bindings
from torch_srnl.optim.adapter import ClosureLikelihood, target_for
from torch_srnl.optim.joint_prior import function_of
from torch_srnl.optim.tempered import TemperedHMC
from torch_srnl.posterior import Samples, TensorBoardLogger
from torch_srnl.posterior.checked import TemperingResult
from torch_srnl.target.faults import TOLERATED_REFUSALS
from torch_srnl.target.tempered import TemperedTarget

_PLAIN_WEIGHTS = {"num_data": 1, "weight_decay": 0, "temperature": 1}
"""The sampler's options that would reweight the density, with the only values that tempering takes.
"""

_TRIPS_AN_ESS = 0.25
"""The round trips that are wanted for each effective sample. Each is a new choice of a mode."""

_TRIPS_A_LADDER = 3
"""The fewest round trips of a ladder on average, however small an ESS is asked for."""

_TOLERATED_DIVERGENCES = 0.02
"""The share of a lower rung's short steps that may diverge. Its law has cliffs where the likelihood
sets in."""

_TOLERATED_ROUNDING = 0.05
"""The largest rounding error of the log likelihood that gets no warning. Its constant terms, and so
the evidence, may be off by about as much."""

_ON_FUNNELS = "Write a hierarchical prior in its non-centred form, or narrow a vague one."


def tempered_kind(kind: Callable[..., Optimizer]) -> Callable[..., Optimizer]:
    """The sampler that tempers this one."""
    plain, options = (kind.func, kind.keywords) if isinstance(kind, partial) else (kind, {})
    if plain is not ReflectedHMC:
        name = getattr(plain, "__name__", plain)
        raise ValueError(f"tempering needs the exact sampler ReflectedHMC, not {name}")
    for name, value in _PLAIN_WEIGHTS.items():
        if options.get(name, value) != value:
            raise ValueError(f"tempering does not take {name}; write it into log_density or prior")
    return partial(TemperedHMC, **options)


@dataclass
class TemperedRun:
    """A tempered sampler, and the function on a batch of any size.

    Attributes:
        start: the parameters of one chain.
        make: makes a sampler of the same kind for other parameters.
        density: for the sampler's own parameters.
        likelihood: the same for the whole ladder. It counts the faults at the top.
        prior: likewise for a prior that is a function, so that each point is refused on its own.
    """

    sampler: TemperedHMC
    start: Point
    make: Callable[[Point, int], Sampler]
    density: Density
    _on_gradient: Callable[[], object] = lambda: None

    def __post_init__(self) -> None:
        self.sampler.targets, self._ladders = self._target_for, self.sampler.defaults["chains"]
        self.likelihood, self.prior = self.density, None
        for binding in possible_bindings(self.sampler):
            require_prior(binding)
        if log_prior := function_of(self.sampler.param_groups[0]):
            self.prior = Density(Function(lambda **x: log_prior(x), False, False), self.start)

    def warm_up(self, bar: tqdm, seconds: float) -> RunRecord:
        """Tune the ladders within so many seconds, and warn if the evidence cannot be trusted."""
        self._keep_start()
        bar.unit, self._on_gradient = " gradients", bar.update
        deadline = time.monotonic() + seconds
        done = self.sampler.warm_up(deadline)
        self.likelihood.require_separate_chains()  # which a batch of one chain could not show
        self._on_gradient, was_cut_short = lambda: None, time.monotonic() > deadline
        if has_failed := not (done.has_forgotten and done.has_mixed):
            state, advice = "the ladder had not mixed", _ON_FUNNELS
            if not done.has_forgotten:
                state = "the draws still depended on the start"
                advice = "A mode may be too narrow for the prior's draws to find: narrow the prior."
            advice = "Start a new run with a larger max_seconds." if was_cut_short else advice
            warn(
                f"warm-up: it ended while {state}, so the weights of modes and log_evidence may be "
                f"wrong. {advice}"
            )
        if (rounding := self.density.rounding_noise()) > _TOLERATED_ROUNDING:
            warn(
                f"log_density has rounding errors of about {rounding:.1g}, so log_evidence may be "
                "off by as much or more. Give the start and the data in float64"
            )
        if self.prior:
            self.prior.refusals = 0
        return RunRecord(was_cut_short=was_cut_short, has_failed=has_failed)

    def compile(self) -> None:
        """Compile the likelihood and the prior for the batch size of the final ladder."""
        for density in filter(None, [self.likelihood, self.prior]):
            density.compile()

    def scores(self) -> dict[str, Tensor]:
        """The evidence and the round trips so far, for TensorBoard."""
        tally = self.sampler.ladders.tally
        value, error = tally.log_evidence()
        numbers = {
            "log_evidence": value,
            "log_evidence_se": error,
            "round_trips": tally.round_trips,
        }
        return {f"tempering/{k}": torch.tensor(v, device="cpu") for k, v in numbers.items()}

    def log_ladder(self, logger: TensorBoardLogger) -> None:
        """Write the ladder to TensorBoard, with the rung in place of the step."""
        columns = self.rungs()
        columns["log10_beta"] = [math.nan, *map(math.log10, columns.pop("beta")[1:])]
        for name, values in columns.items():
            for rung, value in enumerate(values):
                if not math.isnan(value):
                    logger.log(rung, **{f"ladder/{name}": value})

    def rungs(self) -> dict[str, list[float]]:
        """Each rung's beta, rate of rejected swaps and rate of accepted trajectories."""
        tally = self.sampler.ladders.tally
        moves = max(tally.moves, 1)
        return {
            "beta": tally.betas.tolist(),
            "swap_rejection": [math.nan, *(tally.rejections / moves).tolist()],
            "acceptance_rate": (tally.acceptances / moves).tolist(),
        }

    def check_rungs(self) -> None:
        """Warn of a prior that often raises, and of divergences below the top rung.

        The sampler itself warns of those on the top rung.
        """
        tally = self.sampler.ladders.tally
        counts = zip(tally.betas[:-1], tally.divergences, tally.short_moves, strict=False)
        failing = [b for b, k, n in counts if are_too_many(k, n, _TOLERATED_DIVERGENCES)]
        if self.prior and self.prior.refusals > TOLERATED_REFUSALS * tally.moves + 1:
            warn(
                f"the prior raised at {self.prior.refusals} points, and its density was taken to "
                "be zero there, which changes log_evidence. If that is right, declare the range in "
                f"constraint=. The last error was {self.prior.last_refusal}"
            )
        if failing:
            warn(
                f"even short steps diverge on {len(failing)} rungs, from beta = {failing[0]:.2g} "
                f"up, so log_evidence may be wrong. {_ON_FUNNELS}"
            )

    @torch.no_grad()
    def _keep_start(self) -> None:
        """Undo the jitter of every second chain. The start may be all that shows a narrow mode."""
        for name, parameter in self.density.parameters.items():
            parameter[::2] = self.start[name]

    def _target_for(self, vectors: int) -> TemperedTarget:
        """The likelihood and the prior on a batch of so many vectors."""
        parameters = stacked({name: each[0] for name, each in self.start.items()}, vectors)
        bindings, top = possible_bindings(self.make(parameters, 0)), vectors - self._ladders
        likelihood = self.likelihood = self.density.for_parameters(parameters, top)

        def closure() -> Tensor:
            self._on_gradient()
            return likelihood()

        target = target_for(bindings, ClosureLikelihood(bindings, closure), with_energy=True)
        if self.prior is not None:
            self.prior = self.prior.for_parameters(parameters, 0)
            target.prior = ClosureLikelihood(bindings, self.prior)
        return TemperedTarget(target, prior_draws(bindings, parameters, target))


@dataclass
class TemperingGoal(ConvergenceGoal):
    """A goal that also wants round trips, and a log evidence good to ``1 / sqrt(ess)``."""

    tempered: TemperedRun | None = None
    _pooled: tuple[int, TemperingResult] | None = field(default=None, init=False)

    def result(self, samples: Samples) -> TemperingResult:
        """The result of all ranks' ladders together. Every rank must call this."""
        if self._pooled is None or self._pooled[0] != samples.draws:
            assert self.tempered is not None
            tally = self.tempered.sampler.ladders.tally
            everyones = from_all_ranks((*tally.log_evidence(), tally.round_trips))
            values, errors, trips = np.transpose(everyones)
            error = float(np.linalg.norm(errors)) / len(errors)
            found = float(values.mean()), error, int(trips.sum()), self.tempered.rungs()
            self._pooled = samples.draws, TemperingResult(*found)
        return self._pooled[1]

    def _needed(self, samples: Samples) -> float:
        result = self.result(samples)
        for_trips = self._least_trips(samples) / max(result.round_trips, 1)
        return max(super()._needed(samples), for_trips, self.ess * result.log_evidence_se**2)

    def _faults(self, samples: Samples) -> list[str]:
        result, faults = self.result(samples), super()._faults(samples)
        if result.round_trips < (least := self._least_trips(samples)):
            faults.append(
                f"there were only {result.round_trips} round trips between the prior and the "
                f"posterior (below {least}), which is too few to weigh modes"
            )
        if not result.log_evidence_se <= (most := self.ess**-0.5):
            faults.append(
                f"log_evidence has a standard error of {result.log_evidence_se:.2g} "
                f"(above {most:.2g})"
            )
        return faults

    def _least_trips(self, samples: Samples) -> int:
        return math.ceil(max(_TRIPS_AN_ESS * self.ess, _TRIPS_A_LADDER * samples.chains))
