"""A kernel for local parameters: only the vectors that the batch has data for take a step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_srnl.core.tensors import may_read
from torch_srnl.kernels.base import Gradient, Info, Kernel, State, evaluate
from torch_srnl.noise import Noise


@dataclass(frozen=True)
class Local:
    """A vector whose gradient is all zero stays put, and the others take the ``inner`` step.

    That is a Gibbs sampler's random scan, with a Langevin step for each conditional law. So the
    gradient must be that of the vector's own data and prior, and not an estimate for all the data.
    """

    inner: Kernel

    def init(self, position: Tensor, noise: Noise) -> State:
        return self.inner.init(position, noise)

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        evaluation = evaluate(gradient, state.position)
        present, loss = in_the_batch(evaluation.gradient), evaluation.loss
        if not may_read(present) or not present.any():  # so the vectors cannot be picked out
            moved, info = self.inner.step(state, evaluation.gradient, noise)
            return moved.where(present, state), _spread(info, lambda each: each * present, loss)
        rows = present.nonzero()[:, 0]
        chosen = State(*(None if each is None else each[rows] for each in state.vectors))  # type: ignore[arg-type]
        moved, info = self.inner.step(chosen, evaluation.gradient[rows], noise)
        fields: list[Any] = [
            None if old is None or new is None else old.index_copy(0, rows, new)
            for old, new in zip(state.vectors, moved.vectors, strict=True)
        ]

        def among_zeros(values: Tensor) -> Tensor:
            return values.new_zeros(len(present), values.shape[1]).index_copy_(0, rows, values)

        return State(*fields), _spread(info, among_zeros, loss)


def _spread(info: Info, to_all: Callable[[Tensor], Tensor], loss: Tensor | None) -> Info:
    """Extend the `Info` of the vectors that moved to all of them, with zeros for the others."""
    return Info(to_all(info.squared_drift), to_all(info.events), to_all(info.force_energy), loss)


def in_the_batch(gradient: Tensor) -> Tensor:
    """Flags ``(B, 1)`` for the vectors that the loss has given a gradient."""
    return (gradient != 0).any(-1, keepdim=True)


def share_of_rows(present: Tensor, chains: int) -> Tensor:
    """For each vector, ``(B, 1)``: the share of its chain's rows that are in the batch."""
    by_chain = present.view(chains, -1).float()
    return by_chain.mean(1, keepdim=True).expand_as(by_chain).reshape(-1, 1)
