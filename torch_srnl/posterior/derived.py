"""Draws in a model's own variables, with what the model tells of its data."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_srnl.core.messages import warn
from torch_srnl.posterior.checked import CheckedSamples
from torch_srnl.posterior.chunks import MemoryChunk
from torch_srnl.posterior.export import Dims, Groups
from torch_srnl.posterior.pointwise import LogLikelihood, Named
from torch_srnl.posterior.source import STATISTIC, Field


class Observations(NamedTuple):
    """A model's data by name, and their pointwise log likelihood."""

    data: Named
    log_likelihood: Named | Callable[[], Named] | None
    """Its values, a function that works them out, or None if a copy has lost that function."""

    left_out: Sequence[str] = ()
    """The data that have no pointwise log likelihood."""


class ModelSamples(CheckedSamples):
    """What `sample_pyro` returns. It holds its draws in memory, and pickles without the model."""

    def __init__(
        self,
        run: CheckedSamples,
        tensors: Mapping[str, Tensor],
        sampled: Collection[str],
        observations: Observations,
        dims: Dims,
    ) -> None:
        """The tensors take the place of the run's. Those that are not sampled are deterministic."""
        super().__init__(run, run.converged, run.warnings)
        self._fields = {
            name: Field(tuple(values.shape[2:]), values.dtype, name in sampled, shared=False)
            for name, values in tensors.items()
        }
        statistics = {STATISTIC + name: values for name, values in run.statistics.items()}
        self._parts = [[MemoryChunk(run.steps, {**tensors, **statistics})]]
        self._widths = [run.chains]
        self._observations, self._dims = observations, dims

    def __getstate__(self) -> dict[str, Any]:
        if not callable(self._observations.log_likelihood):
            return vars(self)
        return vars(self) | {"_observations": self._observations._replace(log_likelihood=None)}

    def _groups(self, names: Sequence[str] | None, log_likelihood: LogLikelihood | None) -> Groups:
        names = list(self) if names is None else names
        if log_likelihood is not None:
            groups = super()._groups(names, log_likelihood)
        else:
            groups = super()._groups(names, self._own_log_likelihood())
        data = {name: values.clone() for name, values in self._observations.data.items()}
        return groups | {"observed_data": data}

    def _own_log_likelihood(self) -> Named:
        _, terms, left_out = self._observations
        if terms is None:
            warn(
                "the pointwise log likelihood was too large to keep, and this copy has no model to "
                "work it out. Call to_arviz before pickling, or pass log_likelihood="
            )
            return {}
        if left_out:
            warn(
                f"{list(left_out)} have no pointwise log likelihood, as their elements share a "
                "discrete site, or their mask varies. For loo, pass log_likelihood="
            )
        return terms() if callable(terms) else {k: v.clone() for k, v in terms.items()}
