"""Draws that their floating-point type has frozen or coarsened. R-hat and ESS see neither."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_srnl.core.messages import warn
from torch_srnl.posterior.source import Field

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_GAPS = 4
"""An sd should span this many gaps between neighbouring floats. With fewer, a quantile can be off
by an eighth of an sd, and a step, which is a fraction of an sd, is of the size of its rounding."""

_NEGLIGIBLE_GAP = 1e-2
"""A constant element is taken to be fixed on purpose, as the diagonal of a correlation matrix is,
if its gap between floats is below this share of the other elements' median sd."""

_DIAGNOSTICS = ["mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat"]


def flag_rounded(table: pd.DataFrame, values: Tensor, fields: Sequence[Field]) -> None:
    """List the spoilt rows of a summary in ``attrs["rounded"]``, and warn of the worst.

    A frozen row loses its diagnostics, which would claim that its mean is exact.

    Args:
        table: the summary, with a row for each element.
        values: ``(chain, draw, element)``, in float64.
        fields: the one to which each element belongs.
    """
    pooled = values.flatten(0, 1)
    gaps, sds = _gaps(pooled.abs().median(0).values, fields), (pooled - pooled[0]).std(0, False)
    resolved = sds > _FEWEST_GAPS * gaps
    # If nothing is resolved the median is NaN, and then no gap is negligible.
    fixed = (sds == 0) & ((gaps < _NEGLIGIBLE_GAP * sds[resolved].median()) | (pooled[0] == 0))
    # A run in which nothing has varied has other likely causes, and gets a warning of its own.
    rounded = (sds < _FEWEST_GAPS * gaps) & ~fixed & (sds > 0).any()
    table.attrs["rounded"] = table.index[rounded.numpy()].tolist()
    if not rounded.any():
        return
    table.loc[(rounded & (sds == 0)).numpy(), _DIAGNOSTICS] = math.nan
    worst = int((sds / gaps).where(rounded, math.inf).argmin())
    motion = f"has an sd of only {sds[worst]:.2g}" if sds[worst] else "has never moved"
    warn(
        f"rounding may have frozen or coarsened {int(rounded.sum())} of these elements: "
        f"{table.index[worst]} {motion}, at {pooled[0, worst]:.9g}, where the numbers of "
        f"{fields[worst].dtype} are {gaps[worst]:.2g} apart. Unless its set fixes it, sample its "
        "offset from a typical value, or use a type with more precision"
    )


def _gaps(sizes: Tensor, fields: Sequence[Field]) -> Tensor:
    """The gap from each size to the next float of its type; NaN for a tensor that is not
    sampled."""
    kinds = [torch.finfo(field.dtype) if field.sampled else None for field in fields]
    eps = sizes.new_tensor([kind.eps if kind else math.nan for kind in kinds])
    least = sizes.new_tensor([kind.smallest_normal if kind else math.nan for kind in kinds])
    return eps * sizes.maximum(least).log2().floor().exp2()
