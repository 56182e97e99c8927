"""Summaries of draws."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_srnl.core import checks
from torch_srnl.core.messages import advise, warn
from torch_srnl.posterior.convergence import bulk_ess, mean_mcse, r_hat, tail_ess

if TYPE_CHECKING:
    import pandas as pd

LARGEST_RHAT = 1.05
"""Above this, the chains' means differ by about a third of an sd."""

LEAST_ESS = 100
"""With fewer effective draws, a mean's standard error exceeds a tenth of an sd."""

ON_PARAMETERS = (
    "Take more steps, with a longer burn_in. If R-hat stays high, compare the chains with "
    "plot_trace(): they may lie in different modes."
)
ON_WEIGHTS = (
    "But if this is a network, its symmetries leave the weights unidentified, so that they need "
    "not mix. Judge its predictions instead, by summary(probe=inputs). Otherwise take more steps."
)
ON_PREDICTIONS = "Take more steps, with a longer burn_in."
ON_LOGITS = (
    f"{ON_PREDICTIONS} If the outputs are logits, their common shift need not mix: pass "
    "probe=lambda model: model(inputs).softmax(-1)."
)

_GOLDEN = (5**0.5 - 1) / 2
"""The golden ratio less one. The fractional parts of its multiples have no period."""


def evenly_spaced(shapes: Mapping[str, Sequence[int]], most: int) -> dict[str, Tensor]:
    """Flat indices of at most ``most`` elements, shared fairly among tensors, evenly spaced."""
    checks.integer("the number of elements", most, at_least=0)
    sizes = {name: size for name, shape in shapes.items() if (size := torch.Size(shape).numel())}
    names = [list(sizes)[k] for k in _evenly(len(sizes), most).tolist()]
    quota = {}
    for left, name in zip(
        range(len(names), 0, -1), sorted(names, key=sizes.__getitem__), strict=True
    ):
        quota[name] = min(sizes[name], most // left)
        most -= quota[name]
    return {name: _evenly(sizes[name], quota[name]) for name in names}


def _evenly(size: int, most: int) -> Tensor:
    """One index from each of at most ``most`` equal stretches.

    Its place within the stretch varies, as a fixed one could miss whole columns of a matrix.
    """
    count = max(min(size, most), 1)
    stretches = torch.arange(min(size, most), device="cpu")
    return stretches * size // count + (stretches * _GOLDEN % 1 * (size // count)).long()


def label_elements(name: str, shape: Sequence[int], indices: Tensor) -> list[str]:
    """Labels such as ``weight[0, 3]``."""
    if not shape:
        return [name]
    places = np.stack(np.unravel_index(indices.numpy(), shape), -1)
    return [f"{name}{place.tolist()}" for place in places]


def summarise(values: Tensor, labels: Sequence[str]) -> pd.DataFrame:
    """The summary table of draws ``(chain, draw, element)``, with a row for each element."""
    import pandas as pd

    array = values.double().numpy()
    pooled = array.reshape(-1, array.shape[-1])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # constant elements give NaN, which the table shows
        # About the first draw, a constant's sd is exactly zero.
        table = {"mean": pooled.mean(0), "sd": (pooled - pooled[:1]).std(0, ddof=1)}
        table |= {f"q{share}": np.percentile(pooled, share, axis=0) for share in (5, 50, 95)}
        table["mcse_mean"] = mean_mcse(values).numpy()
        mcse_variance = mean_mcse(torch.from_numpy((array - table["mean"]) ** 2)).numpy()
        table["mcse_sd"] = mcse_variance / (2 * table["sd"])  # by the delta method
        diagnostics = {"ess_bulk": bulk_ess, "ess_tail": tail_ess, "r_hat": r_hat}
        table |= {name: diagnostic(values).numpy() for name, diagnostic in diagnostics.items()}
    return pd.DataFrame(table, index=list(labels))


def worst_of(table: pd.DataFrame) -> dict[str, float]:
    """A summary's least ESS of each kind, and its largest R-hat."""
    least = table[["ess_bulk", "ess_tail"]].min().add_prefix("min_").to_dict()
    return least | {"max_r_hat": table["r_hat"].max()}


def check_convergence(table: pd.DataFrame, advice: str) -> None:
    """Warn once of the worst row of a summary. Constant elements have no R-hat, and pass."""
    varying = table[table["sd"] > 0]
    r_hats, ess = varying["r_hat"], varying["ess_bulk"].fillna(0)
    faults = []
    if (r_hats > LARGEST_RHAT).any():
        faults.append(f"{r_hats.idxmax()} has R-hat {r_hats.max():.3f} (above {LARGEST_RHAT})")
    if (ess < LEAST_ESS).any():
        faults.append(f"{ess.idxmin()} has an ESS of {ess.min():.0f} (below {LEAST_ESS})")
    if len(table) and varying.empty:
        faults.append("no element has varied")
    if faults:
        warn(f"these draws cannot be trusted yet: {', and '.join(faults)}. {advise(advice)}")
