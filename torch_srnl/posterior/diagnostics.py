"""Summaries of draws, and their conversion for ArviZ."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any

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

_GOLDEN = (5**0.5 - 1) / 2
"""The fractional parts of its multiples keep to no period."""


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
    """One index in each of some equal stretches. A fixed place in them could miss whole columns."""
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
    """One row for each element of ``(chain, draw, element)``."""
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


def check_convergence(table: pd.DataFrame) -> None:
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
        advice = advise(
            "Take more steps, with a longer burn_in. If R-hat stays high, compare the chains with "
            "plot_trace(): they may lie in different modes."
        )
        warn(f"these draws cannot be trusted yet: {', and '.join(faults)}. {advice}")


def to_arviz(tensors: Mapping[str, Tensor], statistics: Mapping[str, Tensor]) -> Any:
    """ArviZ's container for tensors shaped ``(chain, draw, ...)``."""
    arviz, posterior = _arviz(), _apart_from_dimensions(tensors)
    groups = {
        group: {k: (v.float() if v.dtype == torch.bfloat16 else v).numpy() for k, v in each.items()}
        for group, each in (("posterior", posterior), ("sample_stats", statistics))
        if each
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Mm]ore chains|.*chain dimension to be longer")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)


def _apart_from_dimensions(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """ArviZ drops a variable that has the name of a dimension, so such a name gets a ``_``."""
    dimensions = {"chain", "draw"} | {
        f"{name}_dim_{axis}" for name, values in tensors.items() for axis in range(values.ndim - 2)
    }
    if not (clashing := [name for name in tensors if name in dimensions]):
        return dict(tensors)
    old, new = clashing[0], clashing[0] + "_"
    while new in tensors:
        new += "_"
    warn(f"ArviZ has a dimension named {old!r}, so the tensor of that name is {new!r} there")
    return _apart_from_dimensions({new if k == old else k: v for k, v in tensors.items()})


def _arviz() -> Any:
    """ArviZ 0.23 announces 1.0 on import, and fails if it cannot note that in the user's cache."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return import_module("arviz")
        except OSError:
            with _temporary_home():
                return import_module("arviz")


@contextmanager
def _temporary_home() -> Iterator[None]:
    before = {name: os.environ.get(name) for name in ("XDG_CACHE_HOME", "HOME")}
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(dict.fromkeys(before, folder))
        try:
            yield
        finally:
            for name, value in before.items():
                if value is None:
                    del os.environ[name]
                else:
                    os.environ[name] = value
