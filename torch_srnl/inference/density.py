"""A log density as a sampler's closure, in the quickest form that works."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from torch_srnl.core.messages import first_line, warn
from torch_srnl.core.precision import host_float64
from torch_srnl.inference.compiled import compiled_form
from torch_srnl.inference.forms import Form, Function, Losses, Point

_PROBED_CHAINS = 3
"""So many chains are evaluated again one by one, to check a quicker form."""

_SAME_VALUE = 1e-3
"""The relative difference by which two forms may differ, as their sums go in another order."""

_SHORT_MOVE = 1e-3
"""The share of the way to the next chain over which the gradient predicts the loss's change."""


class Density:
    """The user's log density as a sampler's closure.

    Calling it gives each chain's loss, and sets the parameters' gradients.

    The forms are tried from the quickest on. A form that raises has either met a point with no
    density, or cannot run this function. A slower form tells which, and in the second case the
    quicker one is given up. A chain whose point is refused gets an infinite loss, and the other
    chains go on.

    Args:
        uses_linalg: a function that does may catch the error of a factorisation. Unguarded, one
            chain's failure would then send all the chains down its fallback.

    Attributes:
        refusals: the number of points that have been refused.
        undefined: the number at which the log density was NaN or plus infinity.
        last_refusal: the text of the error at the last refused one.
    """

    def __init__(self, function: Function, parameters: Point, uses_linalg: bool = False) -> None:
        self._function, self.parameters = function, parameters
        self._forms: list[Form] = [function.guarded, function.looped]
        if function.is_batched or not uses_linalg:
            self._forms.insert(0, function.vectorised)
        self.refusals, self.undefined, self.last_refusal = 0, 0, ""
        self._first_counted = 0

    def __call__(self) -> Tensor:
        losses = self._evaluate()
        for parameter, gradient in zip(self.parameters.values(), losses.gradients, strict=True):
            parameter.grad = gradient
        if not losses.values.min().item() > -math.inf:
            self.undefined += int((~(losses.values[self._first_counted :] > -math.inf)).sum())
        return losses.values

    def for_parameters(self, parameters: Point, first_counted: int) -> Density:
        """The same function for other chains, of which those from this index on are counted.

        A form that either of the two gives up is lost to both.
        """
        other = copy.copy(self)
        other.parameters, other._first_counted = parameters, first_counted
        return other

    def is_repeatable(self) -> bool:
        """Whether two calls agree, as they do not with minibatches or dropout."""
        return _agree(self._evaluate(), self._evaluate())

    def rounding_noise(self) -> float:
        """The typical change of the loss, over a short move, that its gradient does not explain.

        The loss's own size does not show this if large terms cancel, as in a binomial of a million.
        """
        here = {name: each.detach() for name, each in self.parameters.items()}
        there = {name: each.lerp(each.roll(1, 0), _SHORT_MOVE) for name, each in here.items()}
        moved = self.for_parameters({k: v.detach().requires_grad_() for k, v in there.items()}, 0)
        before, after = self._evaluate(), moved._evaluate()
        misses = host_float64(after.values) - host_float64(before.values)
        for name, early, late in zip(here, before.gradients, after.gradients, strict=True):
            by_trapezoid = host_float64((early + late) / 2 * (there[name] - here[name]))
            misses -= by_trapezoid.reshape(len(misses), -1).sum(-1)
        # The upper quartile, since a coarse loss often does not change at all.
        return float(misses.nan_to_num(0, 0, 0).abs().quantile(0.75))

    def require_separate_chains(self) -> None:
        """Check that a point has the same value in a batch as alone.

        If it has not, a batched function is refused, and any other is called one chain at a time.
        """
        if len(self._forms) == 1 or self._agrees_with_loop(self._evaluate()):
            return
        if self._function.is_batched:
            raise ValueError(
                "log_density gives a point one value in a batch and another alone, so it mixes the "
                "chains. Look for a sum over the first axis, or a broadcast along it"
            )
        self._give_up(len(self._forms) - 1, "it gave other values under vmap")

    def compile(self) -> None:
        """Put a compiled form first, or warn of why that cannot be done."""
        try:
            form = compiled_form(self._function, self.parameters)
            losses = form(self.parameters)
        except Exception as error:
            warn(f"log_density runs uncompiled, as compiling it failed: {first_line(error)}")
            return
        if losses.is_refused is not None and losses.is_refused.any():
            losses = self._settle_refusals(losses, losses.is_refused.nonzero()[:, 0])
        if not self._agrees_with_loop(losses):
            warn("log_density runs uncompiled, as its compiled form gave other values")
            return
        self._forms = [form, *self._forms]  # a new list, as the form fits only these parameters

    def _evaluate(self) -> Losses:
        """The losses by the quickest form that works."""
        *quicker, slowest = self._forms
        failures: list[Exception] = []
        for form in quicker:
            try:
                losses = form(self.parameters)
                break
            except Exception as error:
                failures.append(error)
        else:
            losses = slowest(self.parameters)
        if losses.is_refused is not None and losses.is_refused.any():
            return self._settle_refusals(losses, losses.is_refused.nonzero()[:, 0])
        if failures:
            self._give_up(len(failures), first_line(failures[0]))
        return losses

    def _give_up(self, count: int, reason: str) -> None:
        """Drop so many of the quickest forms, and warn if only the loop is left."""
        del self._forms[:count]
        if len(self._forms) == 1:
            warn(
                "log_density is called for one chain at a time, which is slow. vmap cannot run "
                f"NumPy, item() or a branch on a parameter, and here: {reason.split('. ')[0]}"
            )

    def _settle_refusals(self, losses: Losses, chains: Tensor) -> Losses:
        """Evaluate these flagged chains one by one, and count those that are refused.

        Only a plain call shows whether the function raises, as it may catch the error itself.
        """
        alone = losses
        if losses.error is None:
            alone = self._function.looped({k: v[chains] for k, v in self.parameters.items()})
            pairs = zip(losses.gradients, alone.gradients, strict=True)
            values = losses.values.index_copy(0, chains, alone.values.to(losses.values))
            losses = Losses(values, [ours.index_copy(0, chains, its) for ours, its in pairs])
        if alone.is_refused is not None and alone.error is not None:
            refused = alone.is_refused.nonzero()[:, 0] if losses.error else chains[alone.is_refused]
            self.refusals += int((refused >= self._first_counted).sum())
            self.last_refusal = first_line(alone.error)
        return losses

    def _agrees_with_loop(self, losses: Losses) -> bool:
        few = slice(_PROBED_CHAINS)
        alone = self._function.looped({k: v[few] for k, v in self.parameters.items()})
        return _agree(Losses(losses.values[few], [each[few] for each in losses.gradients]), alone)


def _agree(first: Losses, second: Losses) -> bool:
    def pieces(losses: Losses) -> tuple[Tensor, Tensor]:
        gradients = torch.cat([host_float64(each).flatten() for each in losses.gradients])
        return host_float64(losses.values).nan_to_num(0, 0, 0), gradients.nan_to_num(0, 0, 0)

    pairs = zip(pieces(first), pieces(second), strict=True)
    return all((a - b).norm() <= _SAME_VALUE * (1 + b.norm()) for a, b in pairs)
