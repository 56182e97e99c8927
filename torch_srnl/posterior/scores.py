"""Scores of a posterior's predictions. Each averages the predictions first, then scores."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_srnl.core import checks
from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import working_dtype
from torch_srnl.core.types import Numbers

_ROUNDING = 1e-6
"""How far below zero a probability may lie."""

_HALF_PRECISION_ROUNDING = 0.02
"""How far from one the sum of a row's probabilities may lie."""

_LEAST_PROBABILITY = 1e-15
"""It keeps the log loss of a confident mistake finite."""


def classification_scores(
    probabilities: Numbers, labels: Numbers, *, bins: int = 15
) -> dict[str, float]:
    """``accuracy``, ``log_loss``, ``calibration_error`` and ``mse`` of the mean prediction.

    The calibration error is the expected gap between confidence and accuracy. ``mse`` is the Brier
    score: the squared error of the probability of class 1 if there are two classes, and otherwise
    its sum over the classes.

    Args:
        probabilities: ``(chain, draw, n, classes)``, or ``(chain, draw, n)`` for class 1 of two, or
            either without its first two axes. The output of a `Predictor` goes in as one chain, as
            ``probabilities[None]``.
        labels: n class numbers, from 0.
        bins: the number of equally wide bins of confidence, for the calibration error.

    Example:
        >>> classification_scores([0.9, 0.2, 0.4, 0.7], [1, 0, 1, 1])["accuracy"]
        0.75
    """
    mean, classes = mean_probabilities(probabilities, labels)
    truth = one_hot(classes, mean.shape[-1])
    return {
        "accuracy": float((mean.argmax(-1) == classes).double().mean()),
        "log_loss": float(-(mean * truth).sum(-1).clamp_min(_LEAST_PROBABILITY).log().mean()),
        "calibration_error": reliability(mean, classes, bins).calibration_error,
        "mse": float((mean - truth).square().sum(-1).mean()) / (2 if mean.shape[-1] == 2 else 1),
    }


def mean_probabilities(probabilities: Numbers, labels: Numbers) -> tuple[Tensor, Tensor]:
    """The mean prediction as ``(n, classes)``, and the n labels, both checked."""
    given, classes = as_double(probabilities), as_double(labels).flatten()
    if given.ndim == 3 and given.shape[1] == len(classes) != given.shape[2]:
        refuse_one_axis(given)
    mean = (given.mean((0, 1)) if given.ndim > 2 else given).unsqueeze(-1).flatten(1)
    if len(mean) != len(classes):
        raise ValueError(f"there are predictions for {len(mean)} cases, but {len(classes)} labels")
    require_probabilities(mean)
    mean = torch.cat([1 - mean, mean], -1) if mean.shape[-1] == 1 else mean
    if not torch.isin(classes, torch.arange(mean.shape[-1], device="cpu")).all():
        raise ValueError(f"labels must be whole numbers from 0 to {mean.shape[-1] - 1}")
    return mean, classes.long()


def are_probabilities(values: Tensor) -> bool:
    """Whether the last axis holds the probabilities of classes or, at length one, of class 1."""
    if values.shape[-1] == 1:
        return bool(values.min() >= -_ROUNDING and values.max() <= 1 + _ROUNDING)
    gap = (values.sum(-1) - 1).abs().max()
    return bool(values.min() >= -_ROUNDING and gap <= _HALF_PRECISION_ROUNDING)


def require_probabilities(values: Tensor) -> None:
    if not are_probabilities(values):
        raise ValueError(
            "these are not probabilities: apply sigmoid or softmax to the model's output. If the "
            "last axis has separate labels and not classes, add one more, as in values[..., None]"
        )


def refuse_one_axis(values: Tensor) -> None:
    """Raise if what should be ``(chain, draw, n)`` is a predictor's ``(draw, n, classes)``."""
    if values.shape[-1] > 1 and values.std() > 0 and are_probabilities(values):
        raise ValueError(
            f"probabilities of shape {tuple(values.shape)} sum to one along their last axis, so "
            "they lack an axis. They must be (chain, draw, n, classes): pass a predictor's as "
            "probabilities[None]"
        )


class Reliability(NamedTuple):
    """For each bin of confidence that holds cases: their number, and their means."""

    counts: Tensor
    confidence: Tensor
    accuracy: Tensor

    @property
    def calibration_error(self) -> float:
        return float(
            (self.counts * (self.accuracy - self.confidence).abs()).sum() / self.counts.sum()
        )


def reliability(mean: Tensor, classes: Tensor, bins: int) -> Reliability:
    confidence, predicted = mean.max(-1)
    which = (confidence * checks.integer("bins", bins, at_least=1)).long().clamp_max(bins - 1)
    _, which, counts = which.unique(return_inverse=True, return_counts=True)
    sums = (torch.bincount(which, each) for each in (confidence, (predicted == classes).double()))
    return Reliability(counts, *(each / counts for each in sums))


def regression_scores(
    predictions: Numbers, targets: Numbers, *, noise_sd: Numbers | None = None, mass: float = 0.9
) -> dict[str, float]:
    """The ``mse`` of the mean prediction and, given the noise, its ``log_loss`` and ``coverage``.

    Args:
        predictions: each draw's means, ``(chain, draw, ...)``. The output of a `Predictor` goes in
            as one chain, as ``predictions[None]``.
        targets: one for each of a draw's predictions.
        noise_sd: the sd of Gaussian observation noise. It is a number, one for each draw as
            ``(chain, draw)``, one for each target, or one for each prediction, as from a network
            that predicts its own noise. A vector that could be for the draws or for the targets is
            refused.
        mass: the probability of the central predictive intervals whose coverage is scored.

    Example:
        >>> regression_scores(torch.zeros(4, 100, 2), [1.0, -1.0])
        {'mse': 1.0}
    """
    errors, shape = errors_of(predictions, targets)
    scores = {"mse": float(errors.mean(0).square().mean())}
    if noise_sd is not None:
        sd = for_each_prediction(as_double(noise_sd), shape).reshape(errors.shape)
        law = torch.distributions.Normal(torch.zeros_like(sd), sd)
        scores["log_loss"] = math.log(len(errors)) - float(law.log_prob(errors).logsumexp(0).mean())
        scores["coverage"] = float(
            (mass_to_cover(errors, sd) <= checked_mass(mass)).double().mean()
        )
    return scores


def errors_of(predictions: Numbers, targets: Numbers) -> tuple[Tensor, torch.Size]:
    """The targets less each draw's predictions, as ``(draw, target)``, and the predictions'
    shape."""
    draws, observed = as_double(predictions), as_double(targets).flatten()
    if draws.ndim < 3 or draws.shape[2:].numel() != len(observed):
        raise ValueError(
            f"predictions must be (chain, draw, ...) for {len(observed)} targets, "
            f"got {tuple(draws.shape)}. Pass a predictor's as predictions[None]"
        )
    return observed - draws.flatten(2).flatten(0, 1), draws.shape


def mass_to_cover(errors: Tensor, sd: Tensor) -> Tensor:
    """For each target, the mass of the narrowest central predictive interval that holds it."""
    return (2 * torch.special.ndtr(errors / sd).mean(0) - 1).abs()


def for_each_prediction(sd: Tensor, shape: torch.Size) -> Tensor:
    """The noise's sds in the predictions' shape. One that can be read in two ways is refused."""
    if not (valid := sd.isfinite() & (sd > 0)).all():
        raise ValueError(f"noise_sd must be positive and finite, got {float(sd[~valid][0])}")
    draws, targets = shape[:2], shape[2:]
    by_target = sd.shape == (targets.numel(),) or _broadcasts(sd.shape, targets)
    if _broadcasts(sd.shape, draws):
        if by_target and sd.shape != draws and sd.min() < sd.max():
            raise ValueError(
                f"a noise_sd of shape {tuple(sd.shape)} could be for the draws or for the targets. "
                f"Expand it to {tuple(draws)} for the draws, or to {tuple(shape)} for the targets"
            )
        return sd.expand(draws).unsqueeze(-1).expand(*draws, targets.numel()).reshape(shape)
    if sd.shape in ((targets.numel(),), (*draws, targets.numel())):  # the targets' axes are flat
        sd = sd.unflatten(-1, targets)
    if by_target or (sd.ndim == len(shape) and _broadcasts(sd.shape, shape)):
        return sd.expand(shape)
    raise ValueError(
        f"noise_sd has shape {tuple(sd.shape)}. It must be a number, or of shape {tuple(draws)} "
        f"for the draws, {tuple(targets)} for the targets, or {tuple(shape)} for both"
    )


def _broadcasts(shape: torch.Size, to: torch.Size) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(size in (1, wanted) for size, wanted in pairs)


def interval(draws: Tensor, mass: float = 0.9) -> tuple[Tensor, Tensor]:
    """The two ends of each element's central interval, over all chains and draws.

    It covers the draws themselves. For a new observation, with its noise, use
    `regression_uncertainty`.

    Args:
        draws: ``(chain, draw, ...)``.
        mass: the share of the draws that lie between the ends.

    Example:
        >>> interval(torch.arange(101.0).unsqueeze(0))
        (tensor(5.), tensor(95.))
    """
    if draws.ndim < 2 or not draws.shape[:2].numel():
        raise ValueError(f"draws must be shaped (chain, draw, ...), got {tuple(draws.shape)}")
    tail = (1 - checked_mass(mass)) / 2
    # torch.quantile has a size limit.
    ends = np.quantile(as_double(draws).numpy(), [tail, 1 - tail], axis=(0, 1))
    low, high = torch.from_numpy(ends).to(working_dtype(draws.dtype)).to(draws.device)
    return low, high


def checked_mass(mass: float) -> float:
    if not 0 < checks.number("mass", mass) < 1:
        raise ValueError(f"mass must lie between 0 and 1, got {mass}")
    return mass


def as_double(values: Numbers) -> Tensor:
    tensor = values.detach() if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    return host_float64(tensor)
