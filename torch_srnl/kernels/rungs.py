"""The exact kernel on a batch whose rungs each have a metric and a step of their own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_srnl.kernels.base import State
from torch_srnl.kernels.hamiltonian import Hamiltonian, Launch, Vectors
from torch_srnl.target import Evaluation


@dataclass(frozen=True)
class RungHamiltonian(Hamiltonian):
    """The batch holds the vectors of each rung in turn, and one gradient serves them all.

    Attributes:
        rungs: kernels of one class, which kick and move their own vectors.
    """

    rungs: Sequence[Hamiltonian]

    @classmethod
    def of(cls, rungs: Sequence[Hamiltonian]) -> RungHamiltonian:
        last = rungs[-1]
        return cls(last.segments, last.integrators, last.leapfrog_steps, rungs)

    def _as_vectors(self, values: np.ndarray, like: Tensor) -> Vectors:
        return self.rungs[0]._as_vectors(values, like)

    def _work(self, velocity: Vectors, kick: Vectors, impulse: Vectors) -> np.ndarray:
        return self.rungs[0]._work(velocity, kick, impulse)

    def _halt(self, vectors: Vectors, is_moving: np.ndarray) -> Vectors:
        return self.rungs[0]._halt(vectors, is_moving)

    def _colour(self, white: Sequence[Tensor]) -> Vectors:
        return _joined([rung._colour(own) for rung, *own in self._by_rung(*white)])

    def _half_kick(self, state: State, launch: Launch) -> tuple[Vectors, Vectors]:
        assert state.evaluation is not None
        pieces = self._by_rung(state.position, state.evaluation.gradient, launch.squared_scale)
        found = [
            rung._half_kick(State(x, evaluation=Evaluation(g)), launch._replace(squared_scale=s))
            for rung, x, g, s in pieces
        ]
        kicks, impulses = zip(*found, strict=True)
        return _joined(kicks), _joined(impulses)

    def _fly(
        self, x: Tensor, velocity: Vectors
    ) -> tuple[Tensor, Vectors, np.ndarray, np.ndarray | None]:
        found = [rung._fly(*own) for rung, *own in self._by_rung(x, velocity)]
        ends, velocities, valid, events = zip(*found, strict=True)
        flags = None if events[0] is None else _joined(events)
        return _joined(ends), _joined(velocities), _joined(valid), flags

    def _total_energy(self, launch: Launch, error: np.ndarray) -> np.ndarray:
        """The Hamiltonian of the last rung alone, which is the one whose draws are kept."""
        *_, (rung, energy, error, *white) = self._by_rung(launch.energy, error, *launch.white)
        return rung._total_energy(launch._replace(energy=energy, white=white), error)

    def _by_rung(self, *batches: Vectors) -> Iterator[tuple[Any, ...]]:
        stacks = (each.reshape(len(self.rungs), -1, each.shape[-1]) for each in batches)
        return zip(self.rungs, *stacks, strict=True)


def _joined(pieces: Sequence[Vectors]) -> Vectors:
    return torch.cat(list(pieces)) if isinstance(pieces[0], Tensor) else np.concatenate(pieces)
