"""A kernel that steps in other variables, in which the wall is gone."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torch_srnl.core.tensors import surely_all
from torch_srnl.kernels.base import Gradient, Info, Kernel, State, evaluate
from torch_srnl.kernels.langevin import Langevin, Rates
from torch_srnl.noise import Noise
from torch_srnl.transforms import ChangeOfVariables

_LONGEST_MOVE = 10.0
"""The most that a changed variable, which is a logarithm, may move in one step. From a steep start,
a longer move would land where it takes ages to return from."""


class Transformed:
    """Runs a Langevin kernel on u, for the law that makes ``x = variables.forward(u)`` right.

    The state's position is x, and gradients are taken at x. The kernel's geometry, with its D and
    J, is that of u.
    """

    def __init__(self, kernel: Langevin, variables: ChangeOfVariables) -> None:
        self._weights, self._variables = kernel.rates.weights, variables
        rates = Rates(kernel.rates.lr, temperature=kernel.rates.temperature)
        self.inner = replace(kernel, rates=rates)

    def init(self, position: Tensor, noise: Noise) -> State:
        inner = self.inner.init(self._variables.inverse(position), noise)
        return inner._replace(position=position, unconstrained=inner.position)

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        return self.step_by(self.inner, state, gradient, noise)

    def step_by(
        self, kernel: Kernel, state: State, gradient: Gradient, noise: Noise
    ) -> tuple[State, Info]:
        """Take `step` with ``kernel``, a back end's faster form of ``inner``, in its place."""
        x, variables = state.position, self._variables
        known = state.unconstrained
        u = variables.inverse(x) if known is None else variables.follow(known, x)
        if u is not known and surely_all(x.isfinite()):  # x was set from outside, perhaps wrongly
            x = variables.strictly_inside(x)
            u = variables.follow(u, x)
        evaluation = evaluate(gradient, x)
        energy_gradient = self._weights.gradient_in(variables, u, x, evaluation.gradient)
        inner = state._replace(position=u, unconstrained=None)
        inner, info = kernel.step(inner, energy_gradient, noise)
        capped = inner.position.clamp(u - _LONGEST_MOVE, u + _LONGEST_MOVE)
        u = capped.where(variables.changed(u), inner.position)
        moved = inner._replace(position=variables.forward(u), unconstrained=u)
        return moved, info._replace(loss=evaluation.loss)


def transformed(kernel: Langevin, variables: ChangeOfVariables | None) -> Kernel:
    """The kernel in the new variables, if there are any."""
    return kernel if variables is None else Transformed(kernel, variables)
