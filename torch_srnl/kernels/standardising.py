"""The exact kernel in the standardised coordinates of a `Hierarchy`."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_srnl.kernels.base import Gradient, Info, State
from torch_srnl.kernels.hamiltonian import Hamiltonian, as_potential
from torch_srnl.noise import Noise
from torch_srnl.target import Evaluation
from torch_srnl.target.standardised import standardise
from torch_srnl.transforms.hierarchy import Hierarchy


@dataclass(frozen=True)
class Standardising:
    """Runs ``inner`` in the standardised coordinates w, and maps its result back.

    Its states are in the plain coordinates u, so the parameters alone say where a chain is.
    """

    inner: Hamiltonian
    hierarchy: Hierarchy

    def init(self, position: Tensor, noise: Noise) -> State:
        return State(position)

    def step(self, state: State, gradient: Gradient, noise: Noise) -> tuple[State, Info]:
        hierarchy, plain = self.hierarchy, as_potential(gradient)
        at_start = state.evaluation or plain(state.position)
        start = end = State(state.position, evaluation=at_start)

        def potential(w: Tensor) -> Evaluation:
            nonlocal end  # the last point that is evaluated is the proposal
            laws = hierarchy.conditionals(w)
            u = hierarchy.forward(w, laws)
            end = State(u, evaluation=(at_u := plain(u)))
            return standardise(hierarchy, w, laws, at_u)

        laws = hierarchy.conditionals(start.position)
        w = hierarchy.inverse(start.position, laws)
        entered = State(w, evaluation=standardise(hierarchy, w, laws, at_start))
        _, info = self.inner.step(entered, potential, noise)
        assert info.test is not None
        return end.where(torch.from_numpy(info.test.is_accepted), start), info
