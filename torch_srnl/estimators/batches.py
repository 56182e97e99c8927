"""Minibatches of a large logistic regression, with a control variate at its mode."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_srnl.estimators.categorical import CategoricalModel
from torch_srnl.optim import ControlVariate

_FEWEST_ROWS = 1000
"""The least size of a batch."""

_ROWS_PER_PARAMETER = 10
"""A batch has at least this many rows for each parameter.

The ratio of the gradient's noise to the curvature is about the inverse of this number.
"""

_EVEN_SHARE = 0.2
"""Of a batch, this share is spread evenly, in case the leverages miss a row that matters."""


class BatchedLoss:
    """An unbiased gradient at each call. Rows are drawn by their leverage, and weighted back.

    The few rows of a rare category are thus in every batch, and not in one of a hundred at a
    hundred times their weight.
    """

    def __init__(self, model: CategoricalModel, generator: torch.Generator) -> None:
        assert model.laplace is not None
        data, leverages = model.data, model.leverages()
        self.size = max(_FEWEST_ROWS, _ROWS_PER_PARAMETER * model.size)
        even = data.weights / data.weights.sum()
        row_probs = torch.lerp(leverages / leverages.sum(), even, _EVEN_SHARE)
        self._ends = row_probs.cumsum(0)
        self._weights = data.weights / (self.size * row_probs)
        self._generator, self._chains = generator, len(model.intercept)
        parts = torch.arange(data.rows, device="cpu").split(self.size)
        batches = [(rows, data.weights[rows] * data.rows / len(rows)) for rows in parts]
        self._loss = ControlVariate(model, lambda m, *batch: m.on_rows(*batch).sum(), batches)
        starts = model.joined(model.stacked()).detach()
        model.assign(model.laplace.mode.view_as(starts[0]))
        self._loss.anchor()
        model.assign(starts)

    def __call__(self) -> Tensor:
        """Set the gradients from a new batch, and return the chains' mean loss.

        The batch is stratified: each of its rows comes from one of equally likely strata.
        """
        places = self._ends.new_empty(self.size).uniform_(generator=self._generator)
        places = (places + torch.arange(self.size, device="cpu")) / self.size
        rows = torch.searchsorted(self._ends, places).clamp_max(len(self._ends) - 1)
        total = self._loss(rows, self._weights[rows])
        total.backward()
        return total.detach() / self._chains
