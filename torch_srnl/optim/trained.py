"""Telling trained weights from those that an initialiser has just drawn."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

from torch import Tensor, nn

from torch_srnl.optim.independence import (
    equal_scales,
    independent_layers,
    independent_rows,
    root_mean_square,
)

_MOST_WRITES = 10
"""An initialiser writes to a bias a few times, and an optimizer at least once in each step."""

_SIGNIFICANCE = 1e-6
"""The level of the tests of the values, over all of a module's matrices."""

_SIGNIFICANCE_IF_OVERWRITTEN = 1e-3
"""Their level once a bias has been overwritten with irregular values, as few initialisers do."""

_BIAS_RANGE = 3.0
"""A trained bias is at most this factor smaller than a fresh one, or larger than the weights."""

_DISTINCT_SHARE = 0.9
"""A bias with a smaller share of distinct entries has been filled by hand, at least in part."""


def sign_of_training(module: nn.Module, fresh: Mapping[str, Tensor]) -> str | None:
    """Why the parameters that ``fresh`` would replace look trained, or None if nothing shows it.

    Loading and copying erase a tensor's history, so the values are tested too. To differ from the
    default law is not enough, since a user's own initialiser does that as well.

    Args:
        fresh: some of the parameters, by name, of a copy that has just been initialised.
    """
    weights = {k: p for k, p in module.named_parameters() if p.is_floating_point() and p.numel()}
    replaced = {name: weight for name, weight in weights.items() if name in fresh}
    return _sign_in_history(replaced) or _sign_in_values(weights, fresh)


def _sign_in_history(weights: Mapping[str, Tensor]) -> str | None:
    """A sign of training in the tensors' gradients, counts of writes or marks, or None.

    An initialiser may fill a matrix column by column, so writes are counted on the biases.
    """
    has_biases = any(weight.ndim == 1 for weight in weights.values())
    for name, weight in weights.items():
        if weight.grad is not None:
            return f"{name} has a gradient"
        if _writes(weight) > _MOST_WRITES and (weight.ndim == 1 or not has_biases):
            return f"{name} has been updated {_writes(weight)} times"
        if getattr(weight, "_is_hf_initialized", False):
            return f"{name} was loaded by from_pretrained"
    return None


def _sign_in_values(weights: Mapping[str, Tensor], fresh: Mapping[str, Tensor]) -> str | None:
    """A sign of training that the tests of `independence` find in the values, or None."""
    matrices = {name: weight for name, weight in weights.items() if weight.ndim > 1}
    p_values = {
        f"the rows of {name} are correlated": independent_rows(weight)
        for name, weight in matrices.items()
        if name in fresh
    }
    if not p_values:
        return None
    for first, second in itertools.pairwise(matrices):
        if first in fresh or second in fresh:
            p_value = independent_layers(matrices[first], matrices[second])
            p_values[f"{first} and {second} are correlated"] = p_value
    level = _SIGNIFICANCE
    pairs = [(weights[name], fresh[name]) for name in weights if name in fresh]
    largest = max(map(root_mean_square, matrices.values()))
    if any(_is_overwritten_bias(weight, drawn, largest) for weight, drawn in pairs):
        level = _SIGNIFICANCE_IF_OVERWRITTEN
        default_law = len(pairs) * min(map(equal_scales, pairs))
        one_law = equal_scales(list(weights.values()))  # as of a draw from the prior
        p_values["its weights and its biases have been overwritten"] = max(default_law, one_law)
    sign = min(p_values, key=p_values.__getitem__)
    return sign if p_values[sign] * len(matrices) < level else None


def _is_overwritten_bias(bias: Tensor, fresh: Tensor, weights_size: float) -> bool:
    """Whether a bias looks as if trained values were loaded into it.

    Most initialisers leave a bias alone, fill it with constants, or give it its own scale.
    """
    if bias.ndim != 1 or not (_is_irregular(bias) and _is_irregular(fresh)):
        return False
    has_changed = _writes(bias) > _writes(fresh) or equal_scales([bias, fresh]) < _SIGNIFICANCE
    least, most = root_mean_square(fresh) / _BIAS_RANGE, _BIAS_RANGE * weights_size
    return has_changed and least < root_mean_square(bias) < most


def _is_irregular(bias: Tensor) -> bool:
    return len(set(bias.tolist())) > max(_DISTINCT_SHARE * len(bias), 1)


def _writes(weight: Tensor) -> int:
    return 0 if weight.is_inference() else weight._version
