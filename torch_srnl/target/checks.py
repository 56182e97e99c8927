"""Finding out whether a target can be sampled: at its start, and by its gradient."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache

import torch
from torch import Tensor

from torch_srnl.core.precision import host_float64
from torch_srnl.core.tensors import epsilon, norm
from torch_srnl.target.density import Evaluation, Target, Term

NOT_REPEATABLE = (
    "the closure gave two different losses at one point, as it does with minibatches, dropout or "
    "data that changes between steps. ReflectedHMC's Metropolis test needs one fixed loss: use all "
    "the data and model.eval(), or use ReflectedSGHMC. No step was taken"
)

_REPEATABLE_ENERGY = 1e-3
"""Two energies at one point may differ by this much, as sums may change their order."""

_REPEATABLE_GRADIENT = 1e-2
"""Two gradients at one point may differ by this share of the longest. They are compared too, since
at a start such as zero all batches may have the same loss."""

_ROUNDING = 8
"""The units of rounding by which a loss may be off."""

_MOVE_SHARES = (0.01, 0.1, 1.0)
"""A gradient is wrong only if it fails over all these shares of a move, short and long."""

_AGREEMENT = 0.2
"""The share of the loss's change that the trapezoid rule may miss."""

_LEAST_ERROR = 0.02
"""The share that it may miss if the miss grows in proportion to the move. A wrong gradient's miss
does so, and those of rounding and curvature do not."""

_BATCHES = 8
"""If the loss or its gradient is noisy, a disagreement must hold on average over this many
batches."""

_STANDARD_ERRORS = 3
"""The number of standard errors by which that average may be off."""

_MOST_TENSOR_CHECKS = 16
"""More tensors than this are checked several at a time."""


def require_finite(target: Target, start: Evaluation, consequence: str) -> None:
    """Raise, naming the parameters at fault, unless the gradient and any energy are finite."""
    undefined = ~start.gradient.isfinite().cpu()
    chains, cause = undefined.any(-1), f"the gradient of {target.describe(undefined.any(0))}"
    if not chains.any() and start.energy is not None:
        chains, cause = ~start.energy.isfinite()[:, 0], "the loss"
    if chains.any():
        raise FloatingPointError(
            f"{consequence}: in chain {int(chains.int().argmax())}, {cause} is NaN or infinite "
            "where it starts. Start it where the loss and its gradient are defined"
        )


def require_repeatable(target: Target, first: Evaluation, second: Evaluation) -> None:
    """Raise unless two evaluations at one point agree well enough for a Metropolis test."""
    assert first.energy is not None
    assert second.energy is not None
    allowed = _REPEATABLE_ENERGY + _ROUNDING * energy_resolution(target, first)
    change, size = norm(first.gradient - second.gradient), norm(first.gradient)
    same_gradient = not (change > _REPEATABLE_GRADIENT * size.max()).any()
    if not (same_gradient and (first.energy - second.energy).abs().max() <= allowed):
        raise ValueError(NOT_REPEATABLE)


def energy_resolution(target: Target, evaluation: Evaluation) -> float:
    """The rounding error of the energy. A loss that was cast up from float32 counts as float32."""
    weights, loss = target.parts[0].weights, evaluation.loss
    assert loss is not None
    precision = epsilon(loss.float() if torch.equal(loss.float().double(), loss) else loss)
    return precision * float(loss.abs().max()) * weights.num_data / weights.temperature


def on_one_batch(target: Target, positions: Sequence[Tensor]) -> Iterator[Tensor]:
    """The positions in turn, with torch's generators put back so that each meets the same batch."""
    devices = {segment.device for segment in target.segments if segment.device.type == "cuda"}
    for number, position in enumerate(positions, 1):
        with torch.random.fork_rng(devices, enabled=number < len(positions)):
            yield position


def wrong_gradients(target: Target, start: Tensor, end: Tensor) -> Tensor | None:
    """Flags for the columns of the tensors whose gradient does not explain the loss's changes.

    Each tensor in turn is moved part of the way from ``start`` to ``end``, which are positions in
    the sets. The change of the loss is compared with the trapezoid rule on its gradient. The result
    is None if the batches come from elsewhere than torch's generator, so no two losses compare.
    The prior is checked apart, as the loss may be the chains' mean.
    """
    wrong = _wrong_in_likelihood(target, start, end)
    if target.prior is None:
        return wrong
    in_prior = _wrong_in_likelihood(Target(target.parts, target.prior), start, end)
    if in_prior is None or not in_prior.any():
        return wrong
    return in_prior if wrong is None else wrong | in_prior


def _wrong_in_likelihood(target: Target, start: Tensor, end: Tensor) -> Tensor | None:
    x, y = (target.join(target.points(u)) for u in (start, end))
    wrong = torch.zeros(target.size, dtype=torch.bool, device="cpu")
    first, replayed = (_term(target, each) for each in on_one_batch(target, [x, x]))
    if first is None or first.value is None or replayed is None or replayed.value is None:
        return wrong
    if not torch.allclose(first.value, replayed.value, rtol=_ROUNDING * epsilon(x), atol=0):
        return None
    fresh = _term(target, x) or first
    is_noisy = not all(map(torch.equal, fresh.gradients, first.gradients))
    is_noisy |= fresh.value is not None and not torch.equal(fresh.value, first.value)
    tensors = [columns for _, columns in target.tensors()]
    bundle = math.ceil(len(tensors) / _MOST_TENSOR_CHECKS)
    for first_tensor in range(0, len(tensors), bundle):
        chosen = tensors[first_tensor : first_tensor + bundle]
        columns, move = slice(chosen[0].start, chosen[-1].stop), torch.zeros_like(x)
        move[:, columns] = (y - x)[:, columns]
        wrong[columns] = _is_wrong(target, x, move, is_noisy)
    return wrong


def _is_wrong(target: Target, x: Tensor, move: Tensor, is_noisy: bool) -> bool:
    """Whether the gradient fails to predict the loss's change along this move.

    It fails if it is far off at every share of the move that can be judged, or if it is a little
    off by an amount that grows in proportion to the move.
    """
    ends = [_within_sets(target, x, x + share * move) for share in _MOVE_SHARES]
    changes = cache(lambda index: _changes(target, x, ends[index]))
    verdicts = (_agrees(target, x, end, changes(k), is_noisy) for k, end in enumerate(ends))
    judged = (verdict for verdict in verdicts if verdict is not None)
    if next(judged, True) is False and not any(judged):
        return True
    if is_noisy or not (short := _misses(changes(0), len(x))).any():
        return False
    growth = _misses(changes(1), len(x)) / short * _MOVE_SHARES[0] / _MOVE_SHARES[1]
    return bool(((growth - 1).abs() < _AGREEMENT).sum() >= short.count_nonzero() / 2)


def _within_sets(target: Target, x: Tensor, end: Tensor) -> Tensor:
    """A chain that would end outside a set stays at x."""
    for part in target.parts:
        if part.region is not None:
            end = end.where(part.is_in(part.region, end), x)
    return end


def _agrees(
    target: Target, x: Tensor, end: Tensor, first: Tensor | None, is_noisy: bool
) -> bool | None:
    """Whether the gradient predicts the loss's change; None if that is too small to tell.

    ``first`` is the `_changes` on one batch. If a noisy one disagrees, more batches are averaged.
    """
    if first is None:
        return None
    verdict = _verdict(first, len(x))
    if verdict is not False or not is_noisy:
        return verdict
    others = (_changes(target, x, end) for _ in range(_BATCHES - 1))
    batches = torch.stack([first, *(each for each in others if each is not None)])
    mean, scatter = batches.mean(0), (batches[:, 0] - batches[:, 1]).std(0)
    mean[2] += _STANDARD_ERRORS * scatter / math.sqrt(len(batches))
    return _verdict(mean, len(x))


def _changes(target: Target, x: Tensor, end: Tensor) -> Tensor | None:
    """On one batch, three rows: each loss's change, the trapezoid rule's, and that rule's error."""
    before, after = (_term(target, each) for each in on_one_batch(target, [x, end]))
    if before is None or before.value is None or after is None or after.value is None:
        return None
    early, late = (
        (host_float64(target.join(each.gradients)).nan_to_num(0.0) * host_float64(end - x))
        for each in (before, after)
    )
    # The rule is within the second of these if each slope is monotone, even across a kink.
    predicted, doubt = (
        terms.view(len(before.value), -1).sum(-1, keepdim=True) / 2
        for terms in (early + late, (late - early).abs())
    )
    coarsest = max(torch.finfo(part.storage).eps for part in target.parts)
    rounding = _ROUNDING * coarsest * before.value.abs()
    return torch.stack([after.value - before.value, predicted, doubt + rounding])


def _verdict(changes: Tensor, chains: int) -> bool | None:
    """Whether at least half of the clear `_changes` are as predicted; None if none is clear."""
    actual, predicted, doubt = changes
    size = torch.maximum(predicted.abs(), actual.abs())
    telling = (_AGREEMENT * size > doubt) & actual.isfinite()
    if not telling.any():
        return None
    factors = (1, chains // len(actual))  # the chains' mean may be returned in place of their sum
    close = [(factor * actual - predicted).abs() < 2 * _AGREEMENT * size for factor in factors]
    return any(each[telling].double().mean() >= 1 / 2 for each in close)


def _misses(changes: Tensor | None, chains: int) -> Tensor:
    """By how much the trapezoid rule misses each loss's change; zero if within its own error."""
    if changes is None:
        return torch.zeros(1, 1, device="cpu")
    actual, predicted, doubt = changes
    of_sum, of_mean = (factor * actual - predicted for factor in (1, chains // len(actual)))
    misses = of_sum.where(of_sum.abs() < of_mean.abs(), of_mean)
    return misses.where(misses.abs() > _LEAST_ERROR * predicted.abs() + doubt, 0.0)


def _term(target: Target, x: Tensor) -> Term | None:
    return target.likelihood_at([part.take(x) for part in target.parts])
