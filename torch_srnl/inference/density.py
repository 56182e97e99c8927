"""A log density as a sampler's closure, in the quickest form that works."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.core.messages import first_line, warn
from torch_srnl.inference.compiled import compiled_form
from torch_srnl.inference.forms import Form, Function, Losses, Point

_PROBED_CHAINS = 3
"""So many chains are evaluated again one by one, to check a quicker form."""

_AGREEMENT = 1e-3
"""The relative difference by which two forms may differ, as their sums go in another order."""


class Density:
    """Calling it gives each chain's loss, and sets the parameters' gradients.

    The forms are tried from the quickest on. A form that raises has either met a point with no
    density, or cannot run this function. A slower form tells which, and in the second case the
    quicker one is given up. A chain whose point is refused gets an infinite loss, and the other
    chains go on.

    Attributes:
        refusals: the number of points that have been refused.
    """

    def __init__(self, function: Function, parameters: Point) -> None:
        self._function, self._parameters = function, parameters
        self._forms: list[Form] = [function.vectorised, function.guarded, function.looped]
        self._refused_point: Point = {}
        self.refusals = 0

    def __call__(self) -> Tensor:
        losses = self._evaluate()
        if _any_refused(losses):
            losses = self._with_no_density(losses)
        for parameter, gradient in zip(self._parameters.values(), losses.gradients, strict=True):
            parameter.grad = gradient
        return losses.values

    def is_repeatable(self) -> bool:
        """Whether two calls agree, as they do not with minibatches or dropout."""
        return _agree(self._evaluate(), self._evaluate())

    def require_separate_chains(self) -> None:
        """Raise if a batched function gives a point another value in company than alone."""
        if not self._agrees_with_loop(self._evaluate()):
            raise ValueError(
                "log_density gives a point one value in a batch and another alone, so it mixes the "
                "chains. Look for a sum over the first axis, or a broadcast along it"
            )

    def compile(self) -> None:
        """Put a compiled form first, or warn of why that cannot be done."""
        try:
            form = compiled_form(self._function, self._parameters)
            losses = form(self._parameters)
        except Exception as error:
            warn(f"log_density runs uncompiled, as compiling it failed: {first_line(error)}")
            return
        if not self._agrees_with_loop(losses):
            warn("log_density runs uncompiled, as its compiled form gave other values")
            return
        self._forms.insert(0, form)

    def last_refusal(self) -> str:
        """The text of the error at the last point that was refused."""
        error = self._function.looped(self._refused_point).error
        return "lost" if error is None else first_line(error)

    def _evaluate(self) -> Losses:
        *quicker, slowest = self._forms
        failures: list[Exception] = []
        for form in quicker:
            try:
                losses = form(self._parameters)
                break
            except Exception as error:
                failures.append(error)
        else:
            losses = slowest(self._parameters)
        if failures and not _any_refused(losses):
            del self._forms[: len(failures)]
            if len(self._forms) == 1:
                warn(
                    "log_density is called for one chain at a time, which is slow, as it cannot be "
                    f"vectorised: {first_line(failures[0])}"
                )
        return losses

    def _with_no_density(self, losses: Losses) -> Losses:
        assert losses.is_refused is not None
        chains = losses.is_refused.nonzero()[:, 0]
        self.refusals += len(chains)
        self._refused_point = {k: v.detach()[chains[:1]] for k, v in self._parameters.items()}
        gradients = [gradient.index_fill(0, chains, math.nan) for gradient in losses.gradients]
        return Losses(losses.values.index_fill(0, chains, math.inf), gradients)

    def _agrees_with_loop(self, losses: Losses) -> bool:
        few = slice(_PROBED_CHAINS)
        alone = self._function.looped({k: v[few] for k, v in self._parameters.items()})
        return _agree(Losses(losses.values[few], [each[few] for each in losses.gradients]), alone)


def _any_refused(losses: Losses) -> bool:
    return losses.is_refused is not None and bool(losses.is_refused.any())


def _agree(first: Losses, second: Losses) -> bool:
    def pieces(losses: Losses) -> tuple[Tensor, Tensor]:
        return losses.values.double(), torch.cat([g.flatten().double() for g in losses.gradients])

    pairs = zip(pieces(first), pieces(second), strict=True)
    return all((a - b).norm() <= _AGREEMENT * (1 + b.norm()) for a, b in pairs)
