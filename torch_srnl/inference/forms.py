"""The ways to evaluate a log density, and its gradient, at the points of all the chains."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

from torch_srnl.core.precision import has_float64
from torch_srnl.inference.guards import Guards
from torch_srnl.target.density import REFUSALS

Point: TypeAlias = dict[str, Tensor]
"""A value for each parameter. The points of all the chains are stacked on a first axis."""


class Losses(NamedTuple):
    """Minus the log density of each chain, and its gradient for each parameter in turn."""

    values: Tensor
    gradients: list[Tensor]
    is_refused: Tensor | None = None
    """Flags the chains at whose points the function would raise. Their other entries are void."""

    error: Exception | None = None
    """What it raised at one of them, if that is known."""


Form: TypeAlias = Callable[[Point], Losses]
"""One way to evaluate the function at the points of all the chains."""


@dataclass(frozen=True)
class Function:
    """A user's log density. Each public method but `at` is a `Form` of it."""

    call: Callable[..., Any]
    is_batched: bool
    returns_gradient: bool

    def vectorised(self, points: Point) -> Losses:
        """All chains in one call, which is quick. It raises if the function does for any chain."""
        with torch.set_grad_enabled(not self.returns_gradient):
            if self.is_batched:
                chains = len(next(iter(points.values())))
                return self._losses(points, *self._checked(points, (chains,)))
            return self._losses(points, *vmap(self.at, randomness="different")(points))

    def guarded(self, points: Point) -> Losses:
        """All chains in one call, with a flag in place of an error if a check of torch's fails."""

        def with_verdict(point: Point) -> tuple[Tensor, list[Tensor], Tensor]:
            with Guards() as guards:
                value, gradients = self.at(point)
            passes = torch.ones_like(value, dtype=torch.bool)
            for verdict in guards.verdicts:
                passes = passes & verdict
            return value, gradients, passes

        with torch.set_grad_enabled(not self.returns_gradient):
            values, gradients, passes = vmap(with_verdict, randomness="different")(points)
            return self._losses(points, values, gradients)._replace(is_refused=~passes)

    def looped(self, points: Point) -> Losses:
        """One chain at a time, which suits any function. A refused chain's loss is infinite."""
        first = next(iter(points.values()))
        values = torch.full((len(first),), math.inf, dtype=first.dtype, device=first.device)
        gradients = [torch.full_like(each, math.nan) for each in points.values()]
        is_refused, refusal = torch.zeros_like(values, dtype=torch.bool), None
        for chain in range(len(first)):
            point = {name: each[chain].detach().requires_grad_() for name, each in points.items()}
            try:
                with torch.set_grad_enabled(not self.returns_gradient):
                    own = self._losses(point, *self.at(point))
            except REFUSALS as error:
                is_refused[chain], refusal = True, error
                continue
            values = values.to(own.values.dtype)
            for stack, entry in zip(
                [values, *gradients], [own.values, *own.gradients], strict=True
            ):
                stack[chain] = entry
        return Losses(values, gradients, is_refused, refusal)

    def at(self, point: Point) -> tuple[Tensor, list[Tensor]]:
        """The log density at one point, and its gradients if the function gives them."""
        if not self.is_batched:
            return self._checked(point, ())
        value, gradients = self._checked({k: v.unsqueeze(0) for k, v in point.items()}, (1,))
        return value[0], [gradient[0] for gradient in gradients]

    def _checked(self, point: Point, shape: tuple[int, ...]) -> tuple[Tensor, list[Tensor]]:
        if not self.returns_gradient:
            return _log_density(self.call(**point), shape, point), []
        result = self.call(**{name: each.detach().clone() for name, each in point.items()})
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)):
            raise TypeError(
                "with returns_gradient=True, log_density must return the log density and a dict "
                f"of its gradients by name, got {type(result).__name__}"
            )
        value, named = result
        return _log_density(value, shape, point), [_gradient(named, *it) for it in point.items()]

    def _losses(self, points: Point, values: Tensor, gradients: list[Tensor]) -> Losses:
        """Negate the values and their gradients. An unused parameter's gradient is zero."""
        if self.returns_gradient:
            gradients = [-gradient for gradient in gradients]
        elif values.requires_grad:
            inputs, minus_one = list(points.values()), torch.full_like(values, -1)
            gradients = list(torch.autograd.grad(values, inputs, minus_one, materialize_grads=True))
        else:
            gradients = [torch.zeros_like(each) for each in points.values()]
        return Losses(-values.detach(), gradients)


def _log_density(value: object, shape: tuple[int, ...], point: Point) -> Tensor:
    if isinstance(value, numbers.Real | np.ndarray):
        device = next(iter(point.values())).device
        dtype = torch.float64 if has_float64(device) else torch.float32
        value = torch.as_tensor(value, dtype=dtype, device=device)
    if not isinstance(value, Tensor) or value.is_complex():
        raise TypeError(f"log_density must return a real tensor, got {value!r:.60}")
    if value.shape != shape and value.numel() != math.prod(shape):
        wanted = f"one number for each point, shaped {shape}" if shape else "one number"
        advice = "Keep the first axis" if shape else "Add up its terms with sum()"
        raise TypeError(
            f"log_density must return {wanted}, not shape {tuple(value.shape)}. {advice}"
        )
    value = value if value.shape == shape else value.reshape(shape)
    return value if value.is_floating_point() else value.float()


def _gradient(gradients: Mapping[str, Any], name: str, like: Tensor) -> Tensor:
    if name not in gradients:
        raise TypeError(f"log_density returned no gradient for {name!r}")
    gradient = torch.as_tensor(gradients[name], dtype=like.dtype, device=like.device)
    if gradient.shape != like.shape:
        raise TypeError(
            f"log_density returned a gradient of shape {tuple(gradient.shape)} for {name!r}, "
            f"which has shape {tuple(like.shape)}"
        )
    return gradient
