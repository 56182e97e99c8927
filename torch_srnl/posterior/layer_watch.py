"""Each layer's norm, measured temperature and share of moves at the wall."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

from torch_srnl.core.tensors import working_dtype
from torch_srnl.optim import Sampler, health, warm_up_end
from torch_srnl.optim.processes import local
from torch_srnl.posterior.diagnostics import evenly_spaced

_SMOOTHED_OVER = 2000
"""A small layer's temperature is averaged over this many degrees of freedom, for a noise of 3%."""

_RECENT_SHARE = 0.2
"""The average covers no more of the run than about this, so that it soon forgets the start."""

_FIRST_SHOWN_AT = 50
"""A temperature is first logged at this many degrees of freedom, where its noise is 20%."""


class LayerWatch:
    """Measures up to ``most`` layers for the logger.

    A layer is the tensors of one module. A tensor that belongs to no inner module is a layer by
    itself.
    """

    def __init__(self, params: Mapping[str, Tensor], most: int) -> None:
        layers = defaultdict(list)
        for name, param in params.items():
            is_named = not name.rpartition(".")[2].removeprefix("param").isdigit()
            layers[(is_named and name.rpartition(".")[0]) or name].append(param)
        self._layers = {
            name: layers[name] for name in evenly_spaced(dict.fromkeys(layers, ()), most)
        }
        self._energies = dict.fromkeys(self._layers, health.KineticEnergy(0.0, 0.0))
        self._walls = dict.fromkeys(self._layers, (0, 0))
        self._before: health.Positions = {}
        self._visits = 0

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_before": {}}

    def restart(self, sampler: Sampler) -> None:
        """Count the moves at the wall from now on."""
        self._wall_shares(sampler)

    def prepare(self, sampler: Sampler) -> None:
        """Call this before the step after which `measure` is called."""
        self._before = health.positions(sampler, self._params())

    def measure(self, sampler: Sampler, chains: int) -> dict[str, float]:
        """Each layer's measurements, by tag. A norm is the mean over the first ``chains``
        chains."""
        has_chains = sampler.defaults["chains"] is not None
        norms = {
            name: _norm(own, chains if has_chains else 0) for name, own in self._layers.items()
        }
        kinds = {
            "norm": norms,
            "temperature": self._temperatures(sampler),
            "wall_contact_rate": self._wall_shares(sampler),
        }
        return {f"{kind}/{name}": it for kind, own in kinds.items() for name, it in own.items()}

    def _params(self) -> set[Tensor]:
        return {param for own in self._layers.values() for param in own}

    def _temperatures(self, sampler: Sampler) -> dict[str, float]:
        before, self._before, found = self._before, {}, {}
        if warm_up_end(sampler) is None:  # its steps are trials
            return {}
        self._visits += 1
        least_decay = 1 / (_RECENT_SHARE * self._visits)
        energies = health.kinetic_energies(sampler, self._params(), before)
        for name, params in self._layers.items():
            own = [energies[param] for param in params if param in energies]
            measured, expected = (sum(energy[part] for energy in own) for part in (0, 1))
            if expected > 0 and math.isfinite(measured):
                kept, past = (
                    max(1 - max(expected / _SMOOTHED_OVER, least_decay), 0),
                    self._energies[name],
                )
                energy = health.KineticEnergy(
                    kept * past.measured + measured, kept * past.expected + expected
                )
                self._energies[name] = energy
                if energy.expected >= _FIRST_SHOWN_AT:
                    found[name] = energy.measured / energy.expected
        return found

    def _wall_shares(self, sampler: Sampler) -> dict[str, float]:
        counts, found = health.wall_counts(sampler), {}
        for name, params in self._layers.items():
            own = [counts[param] for param in params if param in counts]
            moves, contacts = (sum(pair[part] for pair in own) for part in (0, 1))
            past_moves, past_contacts = self._walls[name]
            if moves > past_moves:
                found[name] = (contacts - past_contacts) / (moves - past_moves)
            self._walls[name] = moves, contacts
        return found


def _norm(params: list[Tensor], chains: int) -> float:
    """The norm of these tensors together, averaged over the first ``chains`` chains.

    ``chains`` is 0 if there is no chain axis. A shard's norm is scaled up to its whole tensor.
    """
    squares = torch.zeros((), device="cpu")
    for param in params:
        own = local(param).detach()
        values = own[:chains].unsqueeze(-1).flatten(1) if chains else own.reshape(1, -1)
        norms = torch.linalg.vector_norm(values, dim=1, dtype=working_dtype(own.dtype))
        squares = squares + norms.cpu().square() * param.numel() / max(own.numel(), 1)
    return float(squares.sqrt().mean())
