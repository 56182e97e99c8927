"""How unsure a posterior's predictions are, and how much of that more data would remove."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.special import entr, ndtr, ndtri

from torch_srnl.core.tensors import working_dtype
from torch_srnl.core.types import Numbers
from torch_srnl.posterior import scores

_HALVINGS = 40
"""The steps of bisection for a quantile. They leave a trillionth of the bracket's width."""


def classification_uncertainty(probabilities: Numbers) -> dict[str, Tensor]:
    """Each case's predictive entropy in nats, and its aleatoric and epistemic parts.

    Aleatoric uncertainty is noise, which would remain with endless data. Epistemic uncertainty is
    the draws' disagreement, and marks an input unlike the training data.

    Args:
        probabilities: ``(chain, draw, ..., classes)``, or ``(chain, draw, n)`` for class 1 of two.
            The output of a `Predictor` goes in as one chain, as ``probabilities[None]``.

    Returns:
        A dict with the ``mean`` probabilities and their ``entropy``. That is the sum of the
        ``expected_entropy`` of one draw, which is aleatoric, and the ``mutual_information`` between
        the label and the weights, which is epistemic.

    Example:
        >>> agreed, disputed = [0.5, 0.5], [0.0, 1.0]  # two cases, each by two draws
        >>> found = classification_uncertainty(torch.tensor([agreed, disputed]).T[None])
        >>> found["entropy"], found["mutual_information"]
        (tensor([0.6931, 0.6931]), tensor([0.0000, 0.6931]))
    """
    given = _draws("probabilities", probabilities)
    draws = given.flatten(0, 1)
    if given.ndim == 3:
        scores.refuse_one_axis(given)
        draws = draws.unsqueeze(-1)
    scores.require_probabilities(draws)
    classes = torch.cat([1 - draws, draws], -1) if draws.shape[-1] == 1 else draws
    classes = classes.clamp_min(0)
    classes = classes / classes.sum(-1, keepdim=True)
    entropy, expected = entr(classes.mean(0)).sum(-1), entr(classes).sum(-1).mean(0)
    found = {
        "mean": given.mean((0, 1)),
        "entropy": entropy,
        "expected_entropy": expected,
        "mutual_information": (entropy - expected).clamp_min(0),
    }
    return _like(probabilities, found)


def regression_uncertainty(
    predictions: Numbers, noise_sd: Numbers, *, mass: float = 0.9
) -> dict[str, Tensor]:
    """Summarise the law of each new observation, which is a mixture of one Gaussian for each draw.

    Args:
        predictions: each draw's mean, ``(chain, draw, ...)``. The output of a `Predictor` goes in
            as one chain, as ``predictions[None]``.
        noise_sd: as in `regression_scores`, so it may depend on the draw and on the input.
        mass: the probability of the central interval.

    Returns:
        A dict with the ``mean`` and ``sd``, and the variance's two parts. These are
        ``aleatoric_variance`` from the noise, and ``epistemic_variance`` from the draws'
        disagreement. The interval's ends, ``low`` and ``high``, are exact quantiles of the mixture.

    Example:
        >>> found = regression_uncertainty(torch.zeros(4, 100, 2), [1.0, 2.0])
        >>> found["sd"], found["high"]
        (tensor([1., 2.]), tensor([1.6449, 3.2897]))
    """
    given, tail = _draws("predictions", predictions), (1 - scores.checked_mass(mass)) / 2
    if not given.isfinite().all():
        raise ValueError("predictions must be finite")
    sds = scores.for_each_prediction(scores.as_double(noise_sd), given.shape).flatten(0, 1)
    means = given.flatten(0, 1)
    aleatoric, epistemic = sds.square().mean(0), means.var(0, correction=0)
    found = {
        "mean": means.mean(0),
        "sd": (aleatoric + epistemic).sqrt(),
        "aleatoric_variance": aleatoric,
        "epistemic_variance": epistemic,
        "low": _lower_quantile(means, sds, tail),
        "high": -_lower_quantile(-means, sds, tail),
    }
    return _like(predictions, found)


def _lower_quantile(means: Tensor, sds: Tensor, level: float) -> Tensor:
    """A quantile of the mixture along the first axis, by bisection between its components'."""
    low, high = (means + sds * ndtri(means.new_tensor(level))).aminmax(dim=0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_short = ndtr((middle - means) / sds).mean(0) < level
        low, high = middle.where(is_short, low), high.where(is_short, middle)
    return (low + high) / 2


def _draws(name: str, values: Numbers) -> Tensor:
    draws = scores.as_double(values)
    if draws.ndim < 3 or not draws.numel():
        raise ValueError(
            f"{name} must be shaped (chain, draw, case, ...), got {tuple(draws.shape)}. "
            f"Pass a predictor's as {name}[None]"
        )
    if draws.ndim == 3 and draws.shape[2] == 1 and len(draws) > 1:
        raise ValueError(
            f"{name} of shape {tuple(draws.shape)} could be (draw, case, 1) or (chain, draw, 1). "
            f"Pass a predictor's as {name}[None], and those of a single case as {name}[..., None]"
        )
    return draws


def _like(given: Numbers, found: dict[str, Tensor]) -> dict[str, Tensor]:
    """The results on the device of the given tensor, and in its dtype or float32."""
    if not isinstance(given, Tensor):
        return found
    return {name: it.to(working_dtype(given.dtype)).to(given.device) for name, it in found.items()}
