"""A check of the step's bias that needs no reference."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_srnl.backends import choose_backend
from torch_srnl.backends.accelerated import Accelerated
from torch_srnl.core import checks
from torch_srnl.core.messages import warn
from torch_srnl.core.packing import Packing
from torch_srnl.core.precision import host_float64
from torch_srnl.core.types import LossClosure
from torch_srnl.kernels import Kernel, Langevin, State
from torch_srnl.kernels.divergence import DivergenceTest, are_too_many
from torch_srnl.noise import BEFORE_THE_START, StepNoise
from torch_srnl.optim import (
    Binding,
    Sampler,
    as_sampler,
    bindings_of,
    is_exact,
    sampled_parameters,
    warm_up_end,
)
from torch_srnl.optim.adapter import gradients_of
from torch_srnl.optim.closure import Closure
from torch_srnl.optim.processes import whole
from torch_srnl.optim.quantities import Functions, call_function, checked_functions
from torch_srnl.posterior.convergence import mean_mcse
from torch_srnl.posterior.diagnostics import evenly_spaced, label_elements, summarise

if TYPE_CHECKING:
    import pandas as pd

_FALSE_ALARM = 0.01
"""The chance that some row of the table is flagged when the step has no bias."""

_FEWEST_STEPS = 20
"""The least value of ``steps`` that is accepted."""

_MOST_DRAWS = 2000
"""A longer run is thinned to about this many draws."""

_BURN_IN = 0.2
"""The share of each run that is discarded."""

_NOTABLE_SHIFT = 0.1
"""If a run diverges, a shift of this many sds is flagged whatever its standard error."""


def check_bias(
    sampler: Optimizer,
    closure: LossClosure,
    *,
    steps: int = 2000,
    max_elements: int = 100,
    functions: Functions | None = None,
) -> pd.DataFrame:
    """Run at the sampler's lr and at half of it, and report which summaries moved.

    Both runs start from the present parameters, which should be in the bulk already, and cover
    the same time: ``steps`` steps and twice as many. The first fifth of each is dropped. The
    parameters and the sampler are left as they were, and no collector sees the runs.

    Args:
        sampler: the sampler to check.
        closure: as for `tune`.
        steps: the length of the run at lr. A longer one finds a smaller bias.
        max_elements: the most elements to compare, spaced evenly over the parameters.
        functions: as for `tune`. Their results get rows too, up to ``max_elements`` of them.

    Returns:
        A row for the mean and the sd of each element, with columns
        ``at_lr``, ``at_half``, ``shift`` (their difference in posterior sds), ``z`` (the same in
        Monte Carlo standard errors) and ``moved``. By chance alone, some row is marked as moved
        about one time in a hundred. A bias of first order is about twice the shift. If steps
        diverge there is a warning, and any shift above 0.1 counts as moved.

    Notes:
        If no row has moved, that shows only that the shifts are below the Monte Carlo error, which
        more ``steps`` reduce. With ``lr="auto"``, call this once the warm-up has ended.
        `ReflectedHMC` has no bias, and is refused.

    Example:
        >>> x = torch.randn(16, 1).requires_grad_()
        >>> sampler = PSGLD([("x", x)], 0.8, chains=16)  # far too large for a standard normal
        >>> table = check_bias(sampler, lambda: x.square().sum() / 2, steps=500)
        >>> list(table[table["moved"]].index)
        [('sd', 'x[0]')]
    """
    import pandas as pd

    sampler = as_sampler(sampler)
    if is_exact(sampler):
        raise ValueError("ReflectedHMC has no bias to check; see its divergences, and summary()")
    if warm_up_end(sampler) is None:
        raise ValueError(
            "the warm-up of lr='auto' has not chosen the step yet, so there is no bias to check. "
            "Go on until sampler.warming_up is false, or call tune(sampler, closure)"
        )
    checks.integer("steps", steps, at_least=_FEWEST_STEPS)
    checks.integer("max_elements", max_elements, at_least=1)
    draw, labels = _observer(sampler, checked_functions(functions), max_elements)
    evaluate = Closure(closure, sampler)
    full, diverged = _run(sampler, evaluate, steps, 1, draw, labels)
    half, also_diverged = _run(sampler, evaluate, steps, 2, draw, labels)
    tables = {}
    for name in ("mean", "sd"):
        change = full[name] - half[name]
        error = (full[f"mcse_{name}"] ** 2 + half[f"mcse_{name}"] ** 2) ** 0.5
        columns = {
            "at_lr": full[name],
            "at_half": half[name],
            "shift": change / half["sd"],
            "z": change / error,
        }
        tables[name] = pd.DataFrame(columns)
    table = pd.concat(tables, names=["summary", "element"])
    table["moved"] = table["z"].abs() > NormalDist().inv_cdf(1 - _FALSE_ALARM / (2 * len(table)))
    if diverged or also_diverged:  # a few outliers inflate a summary and its error alike
        table["moved"] |= table["shift"].abs() > _NOTABLE_SHIFT
        warn("check_bias: steps diverged, so no summary can be trusted. Lower lr.")
    return table


def _observer(
    sampler: Sampler, functions: Functions, most: int
) -> tuple[Callable[[], Tensor], list[str]]:
    """A function that reads the elements to compare, ``(chains, elements)``, and their labels."""
    params, chains = sampled_parameters(sampler), sampler.defaults["chains"]
    if clashing := params.keys() & functions.keys():
        raise ValueError(f"functions[{clashing.pop()!r}] has the name of a parameter; rename it")

    def results() -> dict[str, Tensor]:
        return {name: call_function(sampler, name, each) for name, each in functions.items()}

    of_params = {name: param.shape[chains is not None :] for name, param in params.items()}
    of_results = {name: result.shape[1:] for name, result in results().items()}
    shapes = of_params | of_results
    picked = evenly_spaced(of_params, most) | evenly_spaced(of_results, max(most, len(functions)))

    def draw() -> Tensor:
        values = params | results()
        flat = {name: whole(values[name].detach()).reshape(chains or 1, -1) for name in picked}
        return torch.cat([host_float64(flat[name][:, picked[name]]) for name in picked], 1)

    return draw, [each for k in picked for each in label_elements(k, shapes[k], picked[k])]


def _run(
    sampler: Sampler,
    evaluate: Closure,
    steps: int,
    divisor: int,
    draw: Callable[[], Tensor],
    labels: list[str],
) -> tuple[pd.DataFrame, bool]:
    """A summary of the sampler's kernels at ``lr / divisor``, and whether they diverged."""
    thin, draws = divisor * math.ceil(steps / _MOST_DRAWS), []
    evaluate()
    bindings = bindings_of(sampler)
    runs = [_BlockRun(binding, divisor) for binding in bindings]
    try:
        for step in range(divisor * steps):
            for run, gradients in zip(runs, gradients_of(bindings), strict=True):
                run.advance(step, gradients)
            if step >= _BURN_IN * divisor * steps and step % thin == 0:
                draws.append(draw())
            evaluate()
    finally:
        sampler.zero_grad()
        for run in runs:
            run.restore()
    return _summary(torch.stack(draws, 1), labels), any(run.diverged for run in runs)


def _summary(draws: Tensor, labels: list[str]) -> pd.DataFrame:
    """The summary table, with standard errors that allow for dependent chains.

    Chains that share their batches are not independent. So each error is raised to at least that of
    the average over the chains, taken as a single chain.
    """
    table, values = summarise(draws, labels), draws.numpy()
    if len(values) == 1:
        return table
    squares = (values - values.mean((0, 1))) ** 2
    with np.errstate(all="ignore"):  # constant elements give NaN
        of_mean, of_variance = (
            mean_mcse(torch.from_numpy(each.mean(0, keepdims=True))).numpy()
            for each in (values, squares)
        )
        table["mcse_mean"] = np.fmax(table["mcse_mean"], of_mean)
        table["mcse_sd"] = np.fmax(table["mcse_sd"], of_variance / (2 * table["sd"]))
    return table


class _BlockRun:
    """One block's chain at a shorter step, with a state and noise that are not the sampler's."""

    def __init__(self, binding: Binding, divisor: int) -> None:
        self._binding, self._divisor = binding, divisor
        self._start, rates = binding.block.read(), binding.dynamics.rates
        dynamics = replace(binding.dynamics, rates=rates._replace(lr=rates.lr / divisor))
        assert isinstance(dynamics, Langevin)
        kernel = binding.kernel_of(dynamics)
        count, size = self._start.shape
        packing = Packing(count, [size], self._start.dtype, self._start.device)
        backend = choose_backend(binding.group.get("backend", "auto"), kernel, packing)
        self._kernel: Kernel = Accelerated(kernel, backend)
        self._state: State = kernel.init(self._start, self._noise(BEFORE_THE_START))
        self._test, self._wild = DivergenceTest(size), False
        self._moves = self._divergences = 0

    @property
    def diverged(self) -> bool:
        return self._wild or are_too_many(self._divergences, self._moves)

    def advance(self, step: int, gradients: list[Tensor]) -> None:
        """Step from these gradients of the parameters, and write the result to them."""
        block = self._binding.block
        gradient = block.packing.join(gradients).detach()
        self._state, info = self._kernel.step(self._state, gradient, self._noise(step))
        if self._binding.group["nonfinite"] == "raise" and not info.is_finite.all():
            raise FloatingPointError(
                f"check_bias met a NaN or infinite gradient of {block.name}; lower lr"
            )
        block.assign(self._state.position)
        self._moves += len(gradient)
        if self._test.is_due(float(info.force_energy.nan_to_num(0.0).max())):
            self._divergences += int(self._test.count(info.force_energy, 1.0))
            self._wild |= self._test.was_wild

    def restore(self) -> None:
        self._binding.block.assign(self._start)

    def _noise(self, step: int) -> StepNoise:
        return self._binding.stream.at(step).branch(f"check_bias at lr / {self._divisor}")
