"""A linear model's draws: their summary, and the linear predictor for new rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_srnl.estimators.data import Matrix
from torch_srnl.posterior.diagnostics import LARGEST_RHAT, LEAST_ESS, label_elements, summarise

_CHUNK_ELEMENTS = 1 << 20
"""Predictions are made this many numbers at a time, which stay in the cache."""


class Draws(NamedTuple):
    """The posterior draws of a linear model."""

    coef: np.ndarray
    """``(chain, draw, output, feature)``."""

    intercept: np.ndarray
    """``(chain, draw, output)``."""

    noise_sd: np.ndarray | None
    """``(chain, draw)``, for a regression."""

    @classmethod
    def of(cls, samples: Mapping[str, Tensor]) -> Draws:
        """From samples of a `RegressionModel`, whose intercept is that at the features' centre."""
        outputs = sum(name.startswith("coef.") for name in samples)
        coef = torch.stack([samples[f"coef.{k}"] for k in range(outputs)], 2)
        intercept = samples.get("intercept", 0.0) - (coef * samples["center"].unsqueeze(2)).sum(-1)
        noise = samples["log_noise_sd"].exp().numpy() if "log_noise_sd" in samples else None
        return cls(coef.numpy(), intercept.numpy(), noise)

    def summary(self, features: Sequence[str] = (), outputs: Sequence[object] = ()) -> pd.DataFrame:
        """A row for each term, under the names of the features and the outputs if there are any."""
        labels: list[str] = []
        columns = []
        for name, values in self._asdict().items():
            if values is not None:
                values = values[:, :, 0] if values.shape[2:3] == (1,) else values
                columns.append(values.reshape(*values.shape[:2], -1))
                places = torch.arange(columns[-1].shape[-1], device="cpu")
                labels += label_elements(name, values.shape[2:], places)
        if features:
            named = _names(features, outputs)
            labels[: len(named)] = named
        return summarise(torch.from_numpy(np.concatenate(columns, -1)), labels)


def have_converged(summary: pd.DataFrame) -> bool:
    """Whether R-hat and the ESS are good for every term that varies. The set may fix others."""
    varying = summary[summary["sd"] > 0]
    r_hat, ess = varying["r_hat"].max(), varying["ess_bulk"].min()
    return bool(r_hat <= LARGEST_RHAT and ess >= LEAST_ESS)


def linear_predictors(
    features: Matrix, coef: np.ndarray, intercept: np.ndarray
) -> Iterator[Tensor]:
    """The linear predictor ``(chain, draw, row, ...)``, for a few rows at a time."""
    weights = np.ascontiguousarray(coef.reshape(-1, coef.shape[-1]).T)
    rows = max(1, _CHUNK_ELEMENTS // intercept.size)
    for start in range(0, features.shape[0], rows):
        block = features[start : start + rows] @ weights
        block += intercept.ravel()
        yield torch.from_numpy(block).unflatten(1, intercept.shape).movedim(0, 2)


def joined(blocks: Iterable[Tensor], rows: int, axis: int = 0) -> np.ndarray:
    """The results for a few rows at a time, side by side along this axis.

    Each is copied and dropped at once. A small tensor that outlives a large one can keep the C
    library from reusing that one's memory, so a list of them may come to hold all the blocks.
    """
    result, start = None, 0
    for block in blocks:
        if result is None:
            result = block.new_empty(*block.shape[:axis], rows, *block.shape[axis + 1 :])
        result.narrow(axis, start, block.shape[axis]).copy_(block)
        start += block.shape[axis]
    assert result is not None
    return result.numpy()


def _names(features: Sequence[str], outputs: Sequence[object]) -> list[str]:
    own = [f"coef[{name}]" if name in ("intercept", "noise_sd") else name for name in features]
    if len(outputs) < 2:
        return own
    coefficients = [f"{name}[{output}]" for output in outputs for name in own]
    return coefficients + [f"intercept[{output}]" for output in outputs]
