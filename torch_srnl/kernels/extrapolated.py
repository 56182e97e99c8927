"""The overdamped step with no bias of first order, for the same one gradient."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_srnl.kernels.base import Gradient, Info, Kernel, State, evaluate
from torch_srnl.kernels.langevin import Rates
from torch_srnl.kernels.overdamped import Overdamped
from torch_srnl.noise import Noise


@dataclass(frozen=True)
class Extrapolated(Overdamped):
    """Takes the gradient to the middle of the step, by the two-step Adams-Bashforth rule::

        g = grad f(x) + (grad f(x) - grad f(x_before)) / 2

    An Euler step holds the gradient of its start, which lags half a step behind the path. That lag
    is all of its first-order bias, also at a flat wall and with a skew. The errors that the noise
    of minibatches and the corners of a set cause stay as they are. The chain diverges at half of
    the step at which Euler's does.
    """

    @cached_property
    def inner(self) -> Overdamped:
        """The Euler step, for gradients of f itself."""
        rates = Rates(self.rates.lr, temperature=self.rates.temperature)
        return Overdamped(self.geometry, rates, self.boundary)

    def init(self, position: Tensor, noise: Noise) -> State:
        return State(position, last_gradient=torch.zeros_like(position))

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        return self.step_by(self.inner, state, gradient, noise)

    def step_by(
        self, kernel: Kernel, state: State, gradient: Gradient, noise: Noise
    ) -> tuple[State, Info]:
        """Take `step` with ``kernel``, a back end's faster form of ``inner``, in its place."""
        x, last = state.position, state.last_gradient
        if last is None:
            raise ValueError("this kernel needs a state with the last gradient, as its init makes")
        evaluation = evaluate(gradient, x)
        # It is tamed first, or a force like 1 / depth would come back a step later, reversed.
        present = self.energy_gradient(x, evaluation.gradient)
        moved, info = kernel.step(State(x), present.add(present - last, alpha=1 / 2), noise)
        return moved._replace(last_gradient=present), info._replace(loss=evaluation.loss)
