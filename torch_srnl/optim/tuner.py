"""`tune`: checks its arguments, runs the warm-up, and writes the result into the sampler."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_srnl.core import checks
from torch_srnl.core.messages import warn
from torch_srnl.core.types import LossClosure
from torch_srnl.optim.access import as_sampler, bindings_of, possible_bindings
from torch_srnl.optim.adapter import ClosureLikelihood, hierarchy_of, position_of, target_for
from torch_srnl.optim.adoption import (
    adopt_variables,
    off_the_wall,
    report_of,
    slots_of,
    start_sampling,
    tuning_stream,
    unmoved_names,
    write_settings,
)
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.budget import BudgetSpentError, CountedClosure, default_gradients
from torch_srnl.optim.closure import Closure
from torch_srnl.optim.layers import has_hidden_layers, is_surely_network
from torch_srnl.optim.network_tuner import warm_up_network
from torch_srnl.optim.quantities import (
    Functions,
    call_function,
    checked_functions,
    function_quantities,
    totals_of,
)
from torch_srnl.optim.sampler import Sampler
from torch_srnl.target.checks import require_finite, require_repeatable
from torch_srnl.target.standardised import Standardised
from torch_srnl.tuning import (
    Findings,
    Schedule,
    Settings,
    TuningOptions,
    TuningReport,
    WarmUp,
)
from torch_srnl.tuning.local import LocalTarget

_LARGEST_BIAS = 0.5
"""Beyond this, the first-order measure of the bias means little."""

_FEWEST_STEPS = 8
"""A shorter window could not be split in halves that each show a variance."""

_FEWEST_GRADIENTS = 20
"""The least ``max_gradients``. The checks of the closure at the start take up to half as many."""

_LARGEST_CHECKED = 1 << 20
"""The most parameters of a network whose gradient is checked, which takes a dozen more copies."""


def tune(
    sampler: Optimizer,
    closure: LossClosure,
    *,
    bias: float = 0.05,
    lr: bool = True,
    skew: bool = True,
    preconditioner: bool | Literal["diagonal"] = True,
    steps: int = 40,
    dense_limit: int = 256,
    transform: bool = True,
    progress: bool | None = None,
    aim: Literal["auto", "worst", "average"] = "auto",
    max_gradients: int | None = None,
    max_seconds: float | None = None,
    functions: Functions | None = None,
    extrapolate: bool = True,
) -> TuningReport:
    """Move the parameters to the bulk of the posterior, and choose the sampler's settings.

    It writes lr, skew, preconditioner and transform to the sampler's groups, so they stay fixed and
    travel in its checkpoint. Collectors see none of the warm-up. If it fails, the parameters are
    put back.

    Args:
        sampler: the sampler to tune.
        closure: computes the loss on a fresh batch, calls ``backward`` on it and returns it.
        bias: the target for the relative error of the sd in any direction, and of means in sds;
            at most 0.5. `ReflectedHMC` has no bias, so its step follows the acceptance rate, and
            its ``leapfrog_steps`` are chosen too.
        lr: False keeps the sampler's lr, and D then takes up the step's size.
        skew: False keeps the sampler's J.
        preconditioner: False keeps the sampler's D. ``"diagonal"`` allows only a diagonal, which
            keeps a large model on the fused path.
        steps: the unit of the windows' lengths, at least 8. They grow from a quarter of it.
        dense_limit: the most parameters for which full matrices are used. Beyond it, D is a
            diagonal plus low rank.
        transform: False keeps the sampler's variables. Otherwise a `Box`, a `Simplex` or `Ordered`
            is stepped in logarithms if the density vanishes or blows up at its wall, and a
            `PositiveSemidefinite` matrix in its Cholesky factor. `ReflectedHMC` also changes the
            variables where many walls are pressed.
        progress: whether to show a progress line. None shows it on a terminal or in a notebook.
        aim: ``"worst"`` holds every direction to the bias. ``"average"`` holds the mean variance to
            it, over all directions and over those that the batches' noise heats.
            ``"auto"`` takes that for a network beyond ``dense_limit``, and for sharded models.
        max_gradients: the most calls of the closure. At least 20; the default is 12,000 for one
            parameter, and 6,000 more for each factor of ten, times ``steps / 40`` if that is
            more than 1.
        max_seconds: the most time, or None. At either limit the best settings so far are kept,
            and a warning says what had not settled.
        functions: names for quantities that you will report, such as a total. The step is shortened
            until the ``bias`` holds for their means and sds too. Each takes a dict of the named
            parameters, and returns a tensor with any chains on its first axis. The parameters
            themselves hold the draw, so it may call the model instead.
        extrapolate: False keeps the sampler's own option of that name. Otherwise it is turned on if
            a total or a function gains from it, but never with ``boundary="project"`` or
            ``"mirror"``, or with ``backend="triton"``.

    Returns:
        A `TuningReport` of what was found and chosen.

    Notes:
        **Using it.** Make any scheduler after `tune`. Use four or more chains if you can: they warm
        up in fewer gradients than one, and only they can disagree. Nothing is chosen by the clock,
        so a seed gives the same settings on every run unless ``max_seconds`` ends it. Tune again
        if you change the batch size. For `ReflectedHMC`, `sample` gives the limits on funnels.

        **What it checks.** Each of these gives a `SamplerWarning`:

        - A gradient that is not that of the loss, as after a ``detach()``. With minibatches this
          check needs a closure that draws its rows itself, as with ``torch.randint``, since a
          ``DataLoader``'s cannot be drawn twice. A network is checked only if it is not sharded,
          and has up to about a million parameters in all its chains.
        - A tensor that gets no gradient, and so is not sampled.
        - A gradient that is NaN where the loss is finite. At the start, that is an error.
        - A direction in which the loss is flat or falls without end, so the posterior is improper.
        - An infinite loss under a Langevin sampler, which sees only the gradient.
        - A ``ValueError``, ``FloatingPointError`` or ``LinAlgError`` at more than 1% of the moves.
          Such an error marks a point with no density. Any other is raised at once.
        - A deeper mode that the chains have left. This check needs exact gradients.
        - Chains that disagree, moves that diverge, or a limit that ends the warm-up.

        **Sums and functions.** If each of n parameters is 5% of its sd too high, their sum may be
        ``5% sqrt(n)`` of its own sd too high. So name what you will report in ``functions``. They
        need no gradient, and at most 256 elements of each result are measured. A bias beyond
        ``bias`` turns on extrapolation, and then shortens the step. There is a warning if the
        batches' noise or a limit leaves that unconfirmed. The report's ``biases`` has the results.
        A network's warm-up measures none, and refuses ``functions``.

        **Totals that you did not name.** The total of each tensor with more than 25 elements is
        measured too, and so are the columns' totals of one that has a set and more than 25 rows. A
        bias beyond twice ``bias`` turns on extrapolation, and one beyond five times gives a
        warning, but the step is not shortened. This is left out for a nearly Gaussian law with no
        set, and if the chains mix too slowly for it.

        **Limits.** A loss of the wrong scale, as from a wrong ``num_data``, is just another target,
        and passes every check. The settings suit one mode, and no check can see a mode that no
        chain has found. A Langevin sampler may cross a low barrier during the warm-up, as it would
        later. A network's warm-up looks for neither flat directions nor modes, since it has many of
        both. Beyond ``dense_limit``, D misses correlations that no few directions explain, as along
        a long time series; raise it if there is memory for a dense matrix.

    Example:
        >>> x = torch.zeros(16, 2, requires_grad=True)
        >>> sampler = SRNSGLD([x], 1e-3, constraint=Ball(20.0), chains=16)
        >>> def closure():
        ...     sampler.zero_grad()
        ...     loss = ((x - 5) / torch.tensor([0.01, 1.0])).square().sum() / 2
        ...     loss.backward()
        ...     return loss
        >>> tune(sampler, closure).preconditioner
        ('dense',)
        >>> round(x[:, 0].mean().item(), 1)
        5.0
    """
    sampler = as_sampler(sampler)
    options = _options(bias, lr, skew, preconditioner, transform, extrapolate)._replace(
        steps=checks.integer("steps", steps, at_least=_FEWEST_STEPS),
        dense_limit=checks.integer("dense_limit", dense_limit),
    )
    if not callable(closure):
        raise TypeError(f"closure must be a function that computes the loss, got {closure!r:.60}")
    checks.choice("aim", aim, ("auto", "worst", "average"))
    if max_gradients is not None:
        checks.integer("max_gradients", max_gradients, at_least=_FEWEST_GRADIENTS)
    if max_seconds is not None:
        checks.number("max_seconds", max_seconds, above=0)
    functions, limits = checked_functions(functions), (max_gradients, max_seconds)
    with _off_the_walls(sampler):
        for name, function in functions.items():  # so that a mistake shows before the long wait
            call_function(sampler, name, function)
        report, findings = _tune(sampler, closure, options, functions, aim, progress, *limits)
    _warn_of(findings)
    if lr and any("initial_lr" in group for group in sampler.param_groups):
        warn(
            "tune has set lr, but a scheduler made before it may go back to the old one; "
            "remove each group's 'initial_lr', and make the scheduler after tune"
        )
    return report


def tune_briefly(
    sampler: Sampler, closure: LossClosure, bias: float, dense_limit: int, progress: bool
) -> TuningReport:
    """`tune` for a density that is smooth up to the wall, with no long windows.

    The starts are taken as they are, and the caller goes on until its draws have converged.
    """
    options = _options(bias, True, True, True, False, False)
    options = options._replace(dense_limit=dense_limit, measures_mixing=False)
    report, findings = _tune(sampler, closure, options, {}, "worst", progress, None, None)
    _warn_of(findings)
    return report


def tune_before_drawing(
    sampler: Sampler, closure: LossClosure, max_seconds: float | None
) -> tuple[TuningReport, Findings]:
    """`tune` for a caller who judges the draws that follow, and warns of the findings itself."""
    options = _options(TuningOptions().bias, True, True, True, True, True)
    return _tune(sampler, closure, options, {}, "worst", False, None, max_seconds)


def _warn_of(findings: Findings) -> None:
    for fault in findings.faults():
        warn(f"tune: {fault}")


def _tune(
    sampler: Sampler,
    closure: LossClosure,
    options: TuningOptions,
    functions: Functions,
    aim: str,
    progress: bool | None,
    max_gradients: int | None,
    max_seconds: float | None,
) -> tuple[TuningReport, Findings]:
    """Run the warm-up that suits the model, and write its settings to the sampler.

    The caller warns of the findings, once all is set, since a warning may be an error.
    """
    sampler._agree()
    options = options._replace(skew=options.skew and "skew" in sampler.defaults)
    possible = possible_bindings(sampler)
    size = sum(binding.block.size_of_chain for binding in possible)
    limits = max_gradients or default_gradients(size, options.steps), max_seconds
    with CountedClosure(Closure(closure, sampler), sampler, *limits, progress) as counted:
        on_average = _aims_at_average(sampler, counted, options, aim, size)
        counted()
        _require_tunable(sampler, options)
        bindings = bindings_of(sampler)
        if on_average and functions:
            raise ValueError(
                "a network's warm-up aims at the average direction, and cannot hold functions to "
                "the bias. Pass them to check_bias afterwards, or pass aim='worst'"
            )
        if on_average and any(binding.local_rows for binding in bindings):
            raise ValueError("a network's warm-up does not take local=True; pass aim='worst'")
        if options.measures_mixing:
            asked = function_quantities(sampler, bindings, functions, options.bias)
            options = options._replace(quantities=[*asked, *totals_of(bindings, options.bias)])
        warm_up = _tune_network if on_average else _tune_target
        findings = warm_up(sampler, bindings, counted, options)
    findings.unmoved = unmoved_names(possible, bindings)
    findings.is_network = on_average or is_surely_network(sampler.param_groups)
    return report_of(sampler, bindings, findings, options.bias, counted.calls, on_average), findings


def _tune_target(
    sampler: Sampler, bindings: list[Binding], closure: CountedClosure, options: TuningOptions
) -> Findings:
    """Run the warm-up that holds every direction to the bias."""
    likelihood = ClosureLikelihood(bindings, closure)
    target = target_for(bindings, likelihood, with_energy=sampler._is_exact)
    slots = slots_of(bindings)
    if any(slot.is_local for slot in slots):
        target = LocalTarget(target, slots)
    start = position_of(bindings, target, [binding.block.read() for binding in bindings])
    hierarchy = hierarchy_of(sampler.param_groups, target)
    if hierarchy and not (options.transform and options.preconditioner):  # D is in its coordinates
        target, options = Standardised(target, hierarchy), options._replace(transform=False)
        start = hierarchy.inverse(start, hierarchy.conditionals(start))
    first = target(start)
    require_finite(target, first, "tune cannot start")
    if sampler._is_exact:
        require_repeatable(target, first, target(start))
    stream = tuning_stream(sampler.defaults)
    schedule = Schedule(target, slots, options, start, stream)
    settings = _run(WarmUp(schedule), closure)
    if settings is None:  # so the variables stay as they are, with the D that acts on them
        for binding, x in zip(bindings, schedule.target.points(schedule.position), strict=True):
            binding.block.assign(x)
    else:
        adopt_variables(bindings, schedule.target, schedule.position)
        write_settings(bindings, settings, options)
        for group in sampler.param_groups if schedule.findings.leapfrog_steps else ():
            group["leapfrog_steps"] = schedule.findings.leapfrog_steps
        start_sampling(sampler)
    return schedule.findings


def _tune_network(
    sampler: Sampler, bindings: list[Binding], closure: CountedClosure, options: TuningOptions
) -> Findings:
    """Run the warm-up that holds the average direction to the bias."""
    is_small = sum(p.numel() for each in bindings for p in each.block.params) <= _LARGEST_CHECKED
    is_checked = is_small and not any(each.block.sharded for each in bindings)
    starts = [each.block.read() for each in bindings if is_checked]

    def check(findings: Findings) -> None:
        if is_checked:
            with suppress(BudgetSpentError):
                _check_gradient(bindings, closure, starts, findings)

    findings = warm_up_network(sampler, bindings, closure, options, check)
    start_sampling(sampler)
    return findings


@torch.no_grad()
def _check_gradient(
    bindings: list[Binding], closure: CountedClosure, starts: list[Tensor], findings: Findings
) -> None:
    """Compare the gradient with the loss, on the line from the present values to the starts."""
    target = target_for(bindings, ClosureLikelihood(bindings, closure))
    ends = [binding.block.read() for binding in bindings]
    try:
        findings.check_gradient(target, target.position(ends), target.position(starts))
    finally:
        for binding, x in zip(bindings, ends, strict=True):
            binding.block.assign(x)


@torch.no_grad()
def _run(warm_up: WarmUp[Any], closure: CountedClosure) -> Settings | None:
    closure.enforce_limits()
    try:
        while not warm_up.is_finished:
            warm_up.advance()
    except BudgetSpentError as error:
        warm_up.plan.findings.spent = str(error)
    return warm_up.conclude()


def _aims_at_average(
    sampler: Sampler, closure: CountedClosure, options: TuningOptions, aim: str, size: int
) -> bool:
    """Whether the model gets a network's warm-up. Finding out may call the closure."""
    blocks = [binding.block for binding in possible_bindings(sampler)]
    if aim == "average" or any(block.sharded for block in blocks):
        if aim == "worst" or sampler._is_exact:
            raise ValueError(
                "sharded parameters are tuned with aim='average', and ReflectedHMC has no such aim"
            )
        return True
    is_open = aim == "auto" and options.sizes_step and not sampler._is_exact
    is_large = size > options.dense_limit
    return is_open and is_large and has_hidden_layers(closure, sampler.param_groups)


def _require_tunable(sampler: Sampler, options: TuningOptions) -> None:
    sampler._check_groups()
    groups = [
        group for group in sampler.param_groups if any(p.grad is not None for p in group["params"])
    ]
    if not all(group["temperature"] for group in groups):
        raise ValueError("tune needs a positive temperature: at 0 there is no law to sample")
    if not options.lr and not all(float(group["lr"]) for group in groups):
        raise ValueError("lr=False keeps the sampler's lr, so that must be positive")


def _options(
    bias: float,
    lr: bool,
    skew: bool,
    preconditioner: bool | str,
    transform: bool,
    extrapolate: bool,
) -> TuningOptions:
    if not 0 < checks.number("bias", bias) <= _LARGEST_BIAS:
        raise ValueError(f"bias must be above 0 and at most {_LARGEST_BIAS}, got {bias}")
    switches = {"lr": lr, "skew": skew, "transform": transform, "extrapolate": extrapolate}
    for name, switch in switches.items():
        if switch not in (True, False):
            raise ValueError(f"{name} must be True or False, to tune it or not, got {switch!r}")
    if preconditioner not in (True, False, "diagonal"):
        raise ValueError(f"preconditioner must be True or False, or 'diagonal': {preconditioner!r}")
    options = TuningOptions(bias, lr, skew, "full" if preconditioner else None)
    if preconditioner == "diagonal":
        options = options._replace(preconditioner="diagonal")
    is_free = options.sizes_step  # either of these would change the step that was to be kept
    return options._replace(transform=transform and is_free, extrapolate=extrapolate and is_free)


@contextmanager
def _off_the_walls(sampler: Sampler) -> Iterator[None]:
    """Move starts off the wall, where many losses are infinite. An error puts the starts back."""
    starts = [(binding, binding.block.read()) for binding in possible_bindings(sampler)]
    try:
        for binding, _ in starts:
            if binding.region is not None:
                binding.block.assign(off_the_wall(binding))
        yield
    except BaseException:
        for binding, x in starts:
            binding.block.assign(x)
        raise
    finally:
        sampler.zero_grad()
