"""`sample`: from a log density to a checked posterior in one call."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from warnings import catch_warnings, filterwarnings

import torch
from torch import Tensor
from torch.optim import Optimizer
from tqdm.auto import tqdm

from torch_srnl.constraints import ConstraintLike
from torch_srnl.core import checks
from torch_srnl.core.messages import advising, recording, warn
from torch_srnl.inference.density import Density
from torch_srnl.inference.forms import Function, Point
from torch_srnl.inference.goal import ConvergenceGoal
from torch_srnl.inference.ranks import from_all_ranks, join_launched_processes, pool
from torch_srnl.inference.resume import Checkpoint, RunRecord, chains_of, read_checkpoint
from torch_srnl.inference.run import LR_BEFORE_TUNING, Outcome, Run, one_thread, progress_bar
from torch_srnl.inference.starts import checked_start, disperse, seeded, stacked, try_start
from torch_srnl.inference.tempering import TemperedRun, TemperingGoal, tempered_kind
from torch_srnl.kernels.divergence import are_too_many
from torch_srnl.noise.stream import derive_key
from torch_srnl.optim import (
    SAMPLERS,
    Sampler,
    as_sampler,
    is_exact,
    possible_bindings,
    steps_taken,
    tune_before_drawing,
)
from torch_srnl.optim.adoption import off_the_wall
from torch_srnl.optim.processes import world
from torch_srnl.optim.tempered import TemperedHMC
from torch_srnl.posterior import Samples
from torch_srnl.posterior.checked import CheckedSamples
from torch_srnl.priors import PriorLike
from torch_srnl.target.faults import TOLERATED_REFUSALS, TOLERATED_UNDEFINED
from torch_srnl.tuning.ladder import FEWEST_RUNGS

_WARM_UP_SHARE = 0.5
"""The share of the time that is left of ``max_seconds`` that the warm-up may take."""

_DRAWS_A_TIME = 4
"""A Langevin sampler's steps are thinned to about so many draws in an autocorrelation time."""

_UNKNOWN_TIME = 100.0
"""The autocorrelation time that is assumed where the warm-up could not measure it."""

_THREADED_ELEMENTS = 32_768
"""The elements of a typical operation from which torch itself would use several threads."""

_STUCK = 0.01
"""A chain whose mean acceptance is below this counts as stuck."""

_ADVICE = "A start nearer to the posterior, float64, or another form of the model may help."
"""Replaces a warning's advice on the sampler's settings, which a user of `sample` cannot reach."""


def sample(
    log_density: Callable[..., Any],
    start: Mapping[str, Any],
    *,
    constraint: ConstraintLike = None,
    prior: PriorLike = None,
    tempering: bool = False,
    seed: int | None = None,
    chains: int | None = None,
    ess: float = 1000,
    r_hat: float = 1.01,
    max_draws: int = 10_000,
    max_seconds: float | None = None,
    jitter: float = 0.5,
    batched: bool = False,
    returns_gradient: bool = False,
    compile: bool = False,
    sampler: str | Callable[..., Optimizer] = "ReflectedHMC",
    directory: str | os.PathLike[str] | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    device: torch.device | str | None = None,
    progress: bool | None = None,
) -> Samples:
    """Draw from the law with this log density, restricted to the sets, until the draws converge.

    It disperses the chains about the start, warms up, and draws until every element meets ``ess``
    and ``r_hat``. If a budget ends first, or Ctrl-C is pressed, it warns and returns the draws so
    far. Under torchrun every rank calls it, and each gets the chains of them all.

    Args:
        log_density: takes the parameters by name, for one point, and returns a number. Constants
            may be left out. Where it is not finite, or raises a ValueError, the density is zero.
        start: a value for each parameter, which also gives its shape. If one value is in float64,
            so is the whole run.
        constraint: a dict from names or ``fnmatch`` patterns to sets, or one set for all the
            parameters joined in order.
        prior: as for the samplers. ``log_density`` is then the log likelihood.
        tempering: True to weigh several modes and to estimate the evidence, on a ladder from the
            prior to the posterior. A parameter without a prior needs a bounded set.
        seed: of the starts and the steps; None draws one from torch's global generator.
        chains: how many, in each process. None takes from 4 to 128 by the cost of the function,
            or from 8 to 32 with tempering.
        ess: the least bulk and tail effective sample size, over all chains.
        r_hat: the largest R-hat, above 1.
        max_draws: the most draws of each chain.
        max_seconds: the most time, of which the warm-up may take half; or None. It does not cut
            compiling short.
        jitter: the sd of the chains' starts, as a share of each value's size, or of 1 at zero. It
            shrinks to fit the sets, and where the density is zero. With tempering, every second
            chain stays at the start.
        batched: True if the function takes many points on a first axis, and returns a number for
            each. That axis may have any length. A function that mixes the points is refused.
        returns_gradient: True if it returns the log density and a dict of its gradients by name.
            It may then use NumPy.
        compile: True to trace and compile the function with its gradient. That takes some seconds
            and a C++ compiler, so it pays in long runs. If it fails, or gives other values than the
            plain function, the run goes on uncompiled, with a warning.
        sampler: one of this package's, by name or class, or a ``functools.partial`` with options.
        directory: where to stream the draws. The same call resumes a run that is there.
        log_dir: a folder for TensorBoard's events.
        device: for the parameters; None leaves them where the start is. The data that the function
            uses are not moved.
        progress: whether to show a progress bar. None shows it on a terminal or in a notebook.

    Returns:
        The draws of the posterior, whose repr is a summary. They have these further attributes, of
        which the last four are None without tempering.

        - ``converged``: whether they met the goal. Read the warnings too, since chains can agree
          and still diverge.
        - ``warnings``: the text of each warning. These call minus the log density the loss.
        - ``interrupted``: whether Ctrl-C ended the run. Before the first draw it raises as usual.
        - ``log_evidence``: the logarithm of the likelihood's mean under the prior.
        - ``log_evidence_se``: its standard error.
        - ``round_trips``: how often a state went from the prior to the posterior and back.
        - ``ladder``: a dict of lists, with each rung's ``beta``, ``swap_rejection`` and
          ``acceptance_rate``.

    Notes:
        **The function.** It runs for all chains at once under ``vmap``, with the validation of
        ``torch.distributions`` on. If ``vmap`` refuses it, as for an ``if`` on a parameter or
        ``item()``, it is called for one chain at a time, with a warning. A ValueError, a
        FloatingPointError or a failed factorisation means a density of zero for that chain alone.
        Any other error is raised. There is a warning if the function raises in more than 1 move in
        100, or is NaN or plus infinity in more than 1 in 1,000. Declare every bound as a set, since
        chains can stick at one that only the function knows.

        **The goal.** Of more than 2,000 elements, that many are judged. Those that vary only by
        rounding have no say. No diagnostic sees a mode that no chain has found. Mass that lies
        nearer to a wall than the dtype resolves is drawn at the nearest value that it does.

        **The chains.** A cheap function gets 32 by default, or up to 128 with ``compile`` or a
        large ``ess``. Its operations are counted and not timed, so a seed gives the same run on one
        machine, unless ``max_seconds`` ends it. Under torchrun each rank warms up its own chains.
        If there is no process group yet, a Gloo group is started, and stays open.

        **Funnels.** Where a scale sets the width of other parameters, the warm-up of `ReflectedHMC`
        measures those in their conditional sds. The law stays exact, and the draws stay in your
        variables. This is tried for up to 2,500 parameters, and not with tempering. It has one
        layer, so a hierarchy of three levels keeps part of its funnel. So may parameters in a ball
        or a polytope, and divergences then give a warning. Under a prior with a kink, such as
        Laplace's, mixing is slow, and the deepest part of the neck may be missed with no warning.

        **Other samplers.** A function that uses minibatches needs a Langevin sampler, such as
        ``"ReflectedSGHMC"``. Those are tuned to a bias of 5%, and thinned to about four draws in an
        autocorrelation time. They cannot reject a point with no density, and stop with an error.

        **Resuming.** `load_samples` opens a ``directory``. The same call goes on from its last
        checkpoint with no second warm-up, and a higher ``ess`` extends a finished run. The first
        checkpoint is written after the warm-up. A call with another seed, sampler, temperature,
        ``tempering``, set, shape, log density, or number of chains or processes raises a
        FileExistsError and changes nothing. Log densities are compared at the last draw, and for
        the exact sampler at up to 128 more of each chain, so a change far out in a tail can pass.
        All ranks must see the directory.

        **Tempering.** The method is non-reversible parallel tempering with `ReflectedHMC`. Each
        chain is the top of its own ladder of 8 to 128 rungs. The run also waits until
        ``log_evidence_se`` is at most ``1 / sqrt(ess)``, and for ``ess / 4`` round trips, but at
        least three a chain. If the ladder did not mix in the warm-up, ``converged`` stays False.
        The prior counts as normalised on the set, so its constants do not change the evidence, but
        those of the likelihood do. The same call on a ``directory`` gives the evidence again, and
        `load_samples` does not. With ``log_dir``, TensorBoard gets the evidence and the round trips
        as they grow, and at the end the ladder, with the rung in place of the step.

    Example:
        >>> y = torch.tensor([1.2, 0.4, 2.1, 1.5, 0.9, 1.1])
        >>> def log_density(mu, sigma):
        ...     return torch.distributions.Normal(mu, sigma).log_prob(y).sum() - sigma
        >>> start = {"mu": 0.0, "sigma": 1.0}
        >>> samples = sample(log_density, start, constraint={"sigma": Box(0, math.inf)}, seed=0)
        >>> samples.converged, round(samples["mu"].mean().item(), 1)
        (True, 1.2)
    """
    began = time.monotonic()
    if not callable(log_density):
        raise TypeError(f"log_density must be a function of the parameters: {log_density!r:.60}")
    switches = {"batched": batched, "returns_gradient": returns_gradient, "compile": compile}
    for name, switch in (switches | {"tempering": tempering}).items():
        if not isinstance(switch, bool):
            raise TypeError(f"{name} must be True or False, got {switch!r}")
    goal = ConvergenceGoal(
        checks.number("ess", ess, above=0),
        checks.number("r_hat", r_hat, above=1),
        checks.integer("max_draws", max_draws, at_least=1),
    )
    seconds = (
        math.inf if max_seconds is None else checks.number("max_seconds", max_seconds, above=0)
    )
    checks.number("jitter", jitter, at_least=0)
    if chains is not None:
        checks.integer("chains", chains, at_least=1)
    folder, events = (None if each is None else Path(each) for each in (directory, log_dir))
    function = Function(log_density, batched, returns_gradient)
    join_launched_processes()

    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(catch_warnings())
        filterwarnings("ignore", ".*batching rule for aten::isclose")  # see `Guards`
        filterwarnings("ignore", "Singular sample")  # a Wishart prior's draw, which is not taken
        warnings = stack.enter_context(recording())
        stack.enter_context(advising(_ADVICE, keeps_advice_on_model=True))
        kind = tempered_kind(_kind(sampler)) if tempering else _kind(sampler)
        make = partial(_make_sampler, kind, constraint=constraint, prior=prior)
        one = _inside_sets(checked_start(start, device), make)
        work = try_start(function, one)
        stored = read_checkpoint(folder) if folder else None
        usual = work.ladders() if tempering else work.chains(goal.ess, compile)
        chains = chains or (chains_of(stored) if stored else usual)
        batch = chains * FEWEST_RUNGS if tempering else chains
        stack.enter_context(
            one_thread(batch * work.elements < _THREADED_ELEMENTS * work.operations)
        )
        parameters = stacked({name: each[0] for name, each in one.items()}, chains)
        stepper, density = make(parameters, seed), Density(function, parameters, work.uses_linalg)
        tempered = (
            TemperedRun(stepper, one, make, density) if isinstance(stepper, TemperedHMC) else None
        )

        checkpoint = folder and Checkpoint(folder, stepper, parameters, density)
        record = checkpoint.load(stored, seed) if checkpoint and stored else None
        if record is None:
            with seeded(_key_of_starts(stepper)):
                disperse(stepper, parameters, density, jitter)
        _prepare(density, stepper, compile and not tempered)

        bar = stack.enter_context(progress_bar(False if world()[0] else progress, "warm-up"))
        if record is None:
            left = began + seconds - time.monotonic()
            warm_up = tempered.warm_up if tempered else partial(_warm_up, stepper, density)
            record = warm_up(bar, _WARM_UP_SHARE * left)
        if tempered and compile:
            tempered.compile()
        for earlier in [message for message in record.warnings if message not in warnings]:
            warn(earlier)
        record.warnings = warnings
        run = Run(parameters, stepper, density, 0, record.thin, folder, events, pool=pool)
        if tempered:
            density = tempered.likelihood
            goal = TemperingGoal(goal.ess, goal.r_hat, goal.max_draws, tempered=tempered)
            run.scores, run.log_end = tempered.scores, tempered.log_ladder
        if checkpoint:
            run.save = partial(checkpoint.save, record)
            run.save()

        density.refusals, density.undefined, first_step = 0, 0, steps_taken(stepper)
        with _explaining_refusals(density):
            outcome = run.until(goal, bar, began + seconds)
        bar.close()
        if outcome.stop == "interrupt" and not outcome.samples.draws:
            raise KeyboardInterrupt
        if tempered:
            tempered.check_rungs()
        _check_refusals(density, chains * (steps_taken(stepper) - first_step))
        _check_goal(goal, outcome, record)
        everyones = dict.fromkeys(text for own in from_all_ranks(warnings) for text in own)
    result = goal.result(outcome.samples) if isinstance(goal, TemperingGoal) else None
    has_converged = all(from_all_ranks(goal.is_met(outcome.samples) and not record.has_failed))
    samples = CheckedSamples(outcome.samples, has_converged, (*everyones,), result)
    samples.interrupted = outcome.stop == "interrupt"
    return samples


def _kind(sampler: str | Callable[..., Optimizer]) -> Callable[..., Optimizer]:
    return sampler if callable(sampler) else SAMPLERS[checks.choice("sampler", sampler, SAMPLERS)]


def _make_sampler(
    kind: Callable[..., Optimizer], parameters: Point, seed: int | None, **options: Any
) -> Sampler:
    chains = len(next(iter(parameters.values())))
    options |= {"chains": chains, "seed": seed, "processes": "independent"}
    return as_sampler(kind(list(parameters.items()), LR_BEFORE_TUNING, **options))


def _inside_sets(start: Point, make: Callable[[Point, int], Sampler]) -> Point:
    """The start as the parameters of one chain, strictly inside their sets."""
    parameters = stacked(start, 1)
    for binding in possible_bindings(make(parameters, 0)):
        binding.block.assign(off_the_wall(binding))
    return parameters


def _key_of_starts(sampler: Sampler) -> int:
    return derive_key(sampler.defaults["seed"], world()[0], "starts")


def _prepare(density: Density, sampler: Sampler, compiles: bool) -> None:
    """Check that the function suits the sampler, and compile it if that was asked for."""
    is_repeatable = density.is_repeatable()
    if is_exact(sampler) and not is_repeatable:
        raise ValueError(
            "log_density gave two different values at one point, as it does with minibatches or "
            "dropout. The exact sampler needs a fixed function; or pass sampler='ReflectedSGHMC'"
        )
    if is_repeatable:
        density.require_separate_chains()
    if compiles and is_repeatable:
        density.compile()
    elif compiles:
        warn("log_density runs uncompiled, as its value varies from call to call")


def _warm_up(sampler: Sampler, density: Density, bar: tqdm, seconds: float) -> RunRecord:
    """Tune the sampler within so many seconds, warn of its faults, and choose the thinning."""

    def counted() -> Tensor:
        bar.update()
        return density()

    bar.unit = " gradients"
    report, findings = tune_before_drawing(
        sampler, counted, seconds if seconds < math.inf else None
    )
    record = RunRecord(was_cut_short=findings.spent.startswith("max_seconds"))
    if findings.spent:
        findings.spent = "its half of max_seconds" if record.was_cut_short else "its limit"
    # A Langevin sampler's bias rests on its warm-up, so no later check can settle its doubts.
    for fault in findings.lasting_faults() if is_exact(sampler) else findings.faults():
        warn(f"warm-up: {fault}")
    if is_exact(sampler):
        return replace(record, doubts=[f"warm-up: {doubt}" for doubt in findings.doubts()])
    steps = report.autocorrelation_time
    steps = _UNKNOWN_TIME if steps is None or math.isnan(steps) else steps
    return replace(record, thin=max(round(steps / _DRAWS_A_TIME), 1))


@contextmanager
def _explaining_refusals(density: Density) -> Iterator[None]:
    """Name the function's own error if a Langevin sampler stops at a point with no density."""
    try:
        yield
    except FloatingPointError as error:
        if not density.refusals:
            raise
        raise ValueError(
            f"a chain has reached a point where log_density raises {density.last_refusal}. Only "
            "the exact sampler can reject such points; declare the range in constraint="
        ) from error


def _check_refusals(density: Density, moves: int) -> None:
    """Warn if the function was often NaN or infinite, or often raised."""
    if are_too_many(density.undefined, moves, TOLERATED_UNDEFINED):
        warn(
            f"log_density was NaN or plus infinity at {density.undefined} points in {moves} moves, "
            "so the draws miss that region. Look for an overflow or a log(0), and use a stable "
            "form such as logsigmoid, or float64. If there is no density there, declare the range "
            "in constraint="
        )
    if density.refusals > TOLERATED_REFUSALS * moves + 1:
        warn(
            f"log_density raised at {density.refusals} points in {moves} moves, and the density "
            "was taken to be zero there. If that is right, declare the range in constraint=, which "
            f"also samples faster. The last error was {density.last_refusal}"
        )


def _stuck_chains(samples: Samples) -> int:
    chances = samples.statistics.get("acceptance_rate")
    return 0 if chances is None else int((chances.mean(1) < _STUCK).sum())


def _check_goal(goal: ConvergenceGoal, outcome: Outcome, record: RunRecord) -> None:
    """Warn if the draws miss the goal, with the cause and the warm-up's doubts."""
    samples, stop = outcome
    if goal.is_met(samples):
        return
    cause, advice = "max_draws was reached", "Raise max_draws."
    if stop == "time":
        cause, advice = "max_seconds had passed", "Raise max_seconds."
    elif stop == "interrupt":
        cause, advice = "the run was interrupted", "Let it run for longer."
    if stuck := _stuck_chains(samples):
        advice = (
            f"{stuck} of the chains hardly moved. If the density drops to zero at some bound, "
            "declare that in constraint=."
        )
    if record.was_cut_short:
        advice = "The warm-up ran out of time, so start a new run with a larger max_seconds."
    subject = "these draws and log_evidence" if isinstance(goal, TemperingGoal) else "these draws"
    if not isinstance(goal, TemperingGoal):
        advice += (
            " If R-hat stays high, compare the chains with plot_trace(). They may lie in different "
            "modes, which tempering=True can weigh."
        )
    warn(
        f"{subject} cannot be trusted yet: {goal.shortfall(samples)}, when {cause} at "
        f"{samples.draws} draws a chain. {advice}"
    )
    for doubt in record.doubts:
        warn(doubt)
