"""What a kernel is: a Markov transition, written as a function from one state to the next.

A kernel holds settings and no state, and changes none of its arguments. So one kernel can wrap
another, as a Metropolis test, a change of variables or a tuner does::

    state = kernel.init(position, stream.at(BEFORE_THE_START))
    for step in range(steps):
        state, info = kernel.step(state, potential, stream.at(step))

All tensors hold a batch of B independent vectors of size d.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from torch import Tensor

from torch_srnl.noise import Noise
from torch_srnl.target import Evaluation

Potential: TypeAlias = Callable[[Tensor], Evaluation]
"""Evaluates the loss at positions ``(B, d)``. It may use a fresh minibatch at each call."""

Gradient: TypeAlias = Tensor | Potential
"""The loss's gradient at the state's position, or a function that evaluates it anywhere."""


class State(NamedTuple):
    """All that one step hands on to the next."""

    position: Tensor
    """The B points, ``(B, d)``, which lie in the set."""

    velocity: Tensor | None = None
    """The velocities of a kinetic kernel, ``(B, d)``."""

    unconstrained: Tensor | None = None
    """Under a change of variables, the position in the new variables, ``(B, d)``."""

    last_gradient: Tensor | None = None
    """The gradient of f at the previous step, ``(B, d)``, for a kernel that extrapolates."""

    evaluation: Evaluation | None = None
    """The potential at the position, which a kernel with a Metropolis test keeps."""

    @property
    def vectors(self) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
        """The fields that are shaped as the position, which are those that an optimizer stores."""
        return self.position, self.velocity, self.unconstrained, self.last_gradient

    def where(self, chosen: Tensor, other: State) -> State:
        """This state for the vectors that are flagged, ``(B, 1)``, and the other for the rest."""
        chosen = chosen.to(self.position.device)
        fields: list[Any] = [
            None if ours is None or theirs is None else ours.where(chosen, theirs)  # type: ignore[arg-type]
            for ours, theirs in zip(self, other, strict=True)
        ]
        return State(*fields)


class MetropolisTest(NamedTuple):
    """How an exact kernel judged its proposals. The arrays are ``(B, 1)``."""

    acceptance: np.ndarray
    """The probability with which the proposal was to be accepted."""

    is_accepted: np.ndarray
    is_divergent: np.ndarray

    gradients: int
    """The number of gradients that the proposal took."""

    total_energy: Callable[[], np.ndarray]
    """Works out the Hamiltonian of the new state. A rejected chain keeps the velocity it drew."""


class Info(NamedTuple):
    """What happened in one step. No later step depends on it."""

    squared_drift: Tensor
    """``(B, 1)``: the squared length of the move that the gradient caused. It is infinite where
    the gradient was not finite, and that vector's new state is then to be discarded."""

    events: Tensor
    """``(B, 3)``: whether the step touched the wall, whether the ray of ``boundary="project"``
    missed the set, and whether the return to the set stopped at ``max_iterations``, inside but not
    exact."""

    force_energy: Tensor
    """``(B, 1)``: ``lr F' D F / 2 T`` for the force F, which is the squared length of the drift
    over that of one coordinate's noise. A sound step has about ``d / 10``; T = 0 gives zero."""

    loss: Tensor | None = None
    """``(B, 1)``: the loss at the start of the step, if the kernel was given a potential."""

    test: MetropolisTest | None = None
    """The verdict of an exact kernel, whose `squared_drift` and `force_energy` are zero."""

    @property
    def is_finite(self) -> Tensor:
        return self.squared_drift < math.inf

    @property
    def touched_wall(self) -> Tensor:
        return self.events[:, :1]


class Kernel(Protocol):
    """A Markov transition."""

    def init(self, position: Tensor, noise: Noise) -> State:
        """The state from which to start at these positions."""

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        """The next state. Each step needs noise of its own."""


def evaluate(gradient: Gradient, position: Tensor) -> Evaluation:
    """Evaluate a potential at the position, or wrap a gradient that is known already."""
    return Evaluation(gradient) if isinstance(gradient, Tensor) else gradient(position)
