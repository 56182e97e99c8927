"""Scores of a posterior's predictions. Each averages the predictions first, then scores."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_srnl.core import checks
from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import working_dtype


def classification_scores(probabilities: Any, labels: Any, *, bins: int = 15) -> dict[str, float]:
    """``accuracy``, ``log_loss``, ``calibration_error`` and ``mse`` of the mean prediction.

    ``probabilities`` is ``(chain, draw, n, classes)``, or ``(chain, draw, n)`` for class 1 of
    two, or either without its first two axes. The calibration error is the expected gap between
    confidence and accuracy over equal bins of confidence, and ``mse`` is the Brier score.
    """
    mean, labels = _as_double(probabilities), _as_double(labels).flatten()
    mean = (mean.mean((0, 1)) if mean.ndim > 2 else mean).unsqueeze(-1).flatten(1)
    mean = torch.cat([1 - mean, mean], -1) if mean.shape[-1] == 1 else mean
    if len(mean) != len(labels):
        raise ValueError(f"there are predictions for {len(mean)} cases, but {len(labels)} labels")
    if not (mean.min() >= -1e-6 and (mean.sum(-1) - 1).abs().max() <= 0.02):
        raise ValueError(
            "these are not probabilities: apply sigmoid or softmax to the model's output"
        )
    if not torch.isin(labels, torch.arange(mean.shape[-1], device="cpu")).all():
        raise ValueError(f"labels must be whole numbers from 0 to {mean.shape[-1] - 1}")
    truth = one_hot(labels.long(), mean.shape[-1])
    confidence, predicted = mean.max(-1)
    correct = (predicted == labels).double()
    which = (confidence * checks.integer("bins", bins, at_least=1)).long().clamp_max(bins - 1)
    gaps = torch.bincount(which, correct - confidence)
    return {
        "accuracy": float(correct.mean()),
        "log_loss": float(-(mean * truth).sum(-1).clamp_min(1e-15).log().mean()),
        "calibration_error": float(gaps.abs().sum() / len(labels)),
        "mse": float((mean - truth).square().sum(-1).mean()) / (2 if mean.shape[-1] == 2 else 1),
    }


def regression_scores(
    predictions: Any, targets: Any, *, noise_sd: Any = None, mass: float = 0.9
) -> dict[str, float]:
    """The ``mse`` of the mean of predictions ``(chain, draw, ...)``.

    Given the sd of Gaussian observation noise, a number or ``(chain, draw)``, also the predictive
    ``log_loss`` and the ``coverage`` of the central predictive intervals of this mass.
    """
    predictions, targets = _as_double(predictions), _as_double(targets).flatten()
    if predictions.ndim < 3 or predictions.shape[2:].numel() != len(targets):
        raise ValueError(
            f"predictions must be (chain, draw, ...) for {len(targets)} targets, "
            f"got {tuple(predictions.shape)}"
        )
    errors = targets - predictions.flatten(2).flatten(0, 1)
    scores = {"mse": float(errors.mean(0).square().mean())}
    if noise_sd is not None:
        sd = _as_double(noise_sd).expand(predictions.shape[:2]).reshape(-1, 1)
        law = torch.distributions.Normal(torch.zeros_like(sd), sd)
        scores["log_loss"] = math.log(len(errors)) - float(law.log_prob(errors).logsumexp(0).mean())
        scores["coverage"] = float(
            ((law.cdf(errors).mean(0) - 0.5).abs() <= _mass(mass) / 2).double().mean()
        )
    return scores


def interval(draws: Tensor, mass: float = 0.9) -> tuple[Tensor, Tensor]:
    """The ends of the central interval of this mass, over the first two axes of ``(chain, draw,
    ...)``."""
    if draws.ndim < 2 or not draws.shape[:2].numel():
        raise ValueError(f"draws must be shaped (chain, draw, ...), got {tuple(draws.shape)}")
    tail = (1 - _mass(mass)) / 2
    ends = np.quantile(
        _as_double(draws).numpy(), [tail, 1 - tail], axis=(0, 1)
    )  # torch's has a size limit
    low, high = torch.from_numpy(ends).to(working_dtype(draws.dtype)).to(draws.device)
    return low, high


def _mass(mass: float) -> float:
    if not 0 < checks.number("mass", mass) < 1:
        raise ValueError(f"mass must lie between 0 and 1, got {mass}")
    return mass


def _as_double(values: Any) -> Tensor:
    tensor = values.detach() if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    return host_float64(tensor)
