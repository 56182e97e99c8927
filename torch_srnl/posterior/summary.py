"""The summary table of a `Samples`, and the choice of elements for it and for the plots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_srnl.optim.layers import could_be_network
from torch_srnl.posterior import diagnostics, rounding
from torch_srnl.posterior.probe import OUTPUT, Probe

if TYPE_CHECKING:
    import pandas as pd

    from torch_srnl.posterior.samples import Samples


def summary_of(
    samples: Samples, names: Sequence[str] | None, max_rows: int, advice: str | None = None
) -> pd.DataFrame:
    """The table of `Samples.summary`, with its warnings. ``advice`` ends that on convergence."""
    labels, values = elements_of(samples, names, max_rows)
    table = diagnostics.summarise(values, labels)
    picked = picked_elements(samples, names, max_rows)
    fields = [samples._fields[name] for name, places in picked.items() for _ in range(len(places))]
    rounding.flag_rounded(table, values, fields)
    shapes = [samples._fields[name].shape for name in samples._chosen(names)]
    table.attrs["elements"] = sum(map(math.prod, shapes))
    if advice is None:
        is_network = could_be_network(shapes)
        advice = diagnostics.ON_WEIGHTS if is_network else diagnostics.ON_PARAMETERS
    diagnostics.check_convergence(table, advice)
    return table


def summary_of_outputs(
    samples: Samples, outputs: Tensor, probe: Probe, names: Sequence[str] | None, max_rows: int
) -> pd.DataFrame:
    """The summary of a probe's outputs at each draw, followed by that of the named tensors."""
    if not outputs.isfinite().all():
        raise ValueError("some of the probe's outputs are not finite, so they have no summary")
    both = samples._with_tensor(OUTPUT, outputs, names or ())
    may_be_logits = probe.is_batch and outputs.ndim > 3 and outputs.shape[-1] > 1
    advice = diagnostics.ON_LOGITS if may_be_logits else diagnostics.ON_PREDICTIONS
    return summary_of(both, list(both), max_rows, advice)


def picked_elements(samples: Samples, names: Sequence[str] | None, most: int) -> dict[str, Tensor]:
    """The flat indices in each tensor of at most ``most`` evenly spaced elements in all."""
    shapes = {name: samples._fields[name].shape for name in samples._chosen(names)}
    return diagnostics.evenly_spaced(shapes, most)


def elements_of(
    samples: Samples, names: Sequence[str] | None, most: int
) -> tuple[list[str], Tensor]:
    """The labels of the `picked_elements`, and their values ``(chain, draw, element)``."""
    samples._require_draws()
    labels, columns = [], []
    for name, picked in picked_elements(samples, names, most).items():
        labels += diagnostics.label_elements(name, samples._fields[name].shape, picked)
        pick = partial(_pick, picked=picked)
        columns.append(samples._gather(name, (len(picked),), pick).double())
    return labels, torch.cat(columns, -1)


def _pick(values: Tensor, picked: Tensor) -> Tensor:
    return values.unsqueeze(-1).flatten(2)[..., picked]
