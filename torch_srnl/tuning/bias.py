"""A check of the step's bias that needs no reference."""

from __future__ import annotations

import copy
from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_srnl.core import checks
from torch_srnl.core.precision import host_float64
from torch_srnl.noise import derive_key
from torch_srnl.optim import Sampler, as_sampler
from torch_srnl.optim.processes import whole
from torch_srnl.posterior.diagnostics import label_elements, spread_over, summarise
from torch_srnl.tuning.closure import Closure

if TYPE_CHECKING:
    import pandas as pd

_FALSE_ALARM, _MOST_DRAWS = 0.01, 2000


def check_bias(
    sampler: Any, closure: Callable[[], Any], *, steps: int = 2000, max_elements: int = 100
) -> pd.DataFrame:
    """Run at the sampler's lr and at half of it, and report which summaries moved.

    Both runs start from the present parameters, which should be in the bulk already, and cover
    the same time: ``steps`` steps and twice as many. The first fifth of each is dropped. The
    parameters and the sampler are left as they were, and no collector sees the runs.

    Returns:
        A row for the mean and the sd of each element (of at most ``max_elements``), with columns
        ``at_lr``, ``at_half``, ``shift`` (their difference in posterior sds), ``z`` (the same in
        Monte Carlo standard errors) and ``moved``. By chance alone, some row is marked as moved
        about one time in a hundred. A bias of first order is about twice the shift.
    """
    import pandas as pd

    sampler = as_sampler(sampler)
    checks.integer("steps", steps, at_least=20)
    params = sampler._named_parameters()
    shapes = {name: p.shape[sampler.defaults["chains"] is not None :] for name, p in params.items()}
    picked = spread_over(shapes, checks.integer("max_elements", max_elements, at_least=1))
    labels = [
        label for name, own in picked.items() for label in label_elements(name, shapes[name], own)
    ]
    full, half = (
        summarise(_run(sampler, closure, steps, parts, picked), labels) for parts in (1, 2)
    )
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
    return table


def _run(
    sampler: Sampler, closure: Callable[[], Any], steps: int, parts: int, picked: dict[str, Tensor]
) -> Tensor:
    """Draws ``(chain, draw, element)`` at ``lr / parts``, from a stand-in for the sampler."""
    params = sampler._named_parameters()
    everything = [param for group in sampler.param_groups for param in group["params"]]
    trial = copy.deepcopy(sampler, {id(param): param for param in everything})
    for group in trial.param_groups:
        group["lr"], group["seed"] = (
            float(group["lr"]) / parts,
            derive_key(group["seed"], "bias", parts),
        )
    start = {name: param.detach().clone() for name, param in params.items()}
    chains, thin, draws = sampler.defaults["chains"] or 1, parts * -(-steps // _MOST_DRAWS), []
    evaluate = Closure(closure, everything)
    try:
        for step in range(parts * steps):
            evaluate()
            trial._step_without_hooks()
            if step >= parts * steps // 5 and step % thin == 0:
                rows = (
                    whole(params[name].detach()).reshape(chains, -1)[:, own]
                    for name, own in picked.items()
                )
                draws.append(torch.cat([host_float64(row) for row in rows], 1))
    finally:
        trial.zero_grad()
        for name, param in params.items():
            param.detach().copy_(start[name])
    return torch.stack(draws, 1)
