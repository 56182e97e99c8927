"""A run's draws as a mapping that reads only what is asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor, nn

from torch_srnl.core.modules import unwrap
from torch_srnl.core.types import ModelFunction
from torch_srnl.posterior import diagnostics, export, pointwise, rounding
from torch_srnl.posterior.export import Coords, Dims, Groups
from torch_srnl.posterior.pointwise import LogLikelihood
from torch_srnl.posterior.source import STATISTIC, Draw, Field, call_on, named_tensors

if TYPE_CHECKING:
    import pandas as pd
    from arviz import InferenceData
    from matplotlib.figure import Figure


class Chunk(Protocol):
    """Consecutive draws, in memory or in a file."""

    @property
    def steps(self) -> list[int]: ...

    def __len__(self) -> int: ...

    def read(self, name: str) -> Tensor:
        """Shaped ``(chain, draw, ...)``."""


class MemoryChunk:
    """A chunk in memory."""

    def __init__(self, steps: list[int], tensors: dict[str, Tensor]) -> None:
        self.steps, self.tensors = steps, tensors

    def __len__(self) -> int:
        return len(self.steps)

    def read(self, name: str) -> Tensor:
        return self.tensors[name]


class Samples(Mapping[str, Tensor]):
    """Maps each name to a CPU tensor shaped ``(chain, draw, ...)``, read when it is looked up.

    `SampleCollector.samples` and `load_samples` make one.

    Attributes:
        chains, draws: the first two sizes.

    Example:
        >>> x = torch.zeros(4, 2, requires_grad=True)  # four chains
        >>> sampler = PSGLD([x], 0.1, chains=4)
        >>> collector = SampleCollector({"x": x}, sampler)
        >>> for _ in range(100):
        ...     sampler.zero_grad()
        ...     (x.square().sum() / 2).backward()
        ...     sampler.step()
        >>> samples = collector.samples
        >>> list(samples), samples.chains, samples.draws, samples.steps[:3]
        (['x'], 4, 100, [1, 2, 3])
    """

    _statistics: Mapping[str, Field] = {}
    _warm_up_end: int | None = 0
    _dims: Mapping[str, Sequence[str | None]] = {}

    def __init__(
        self,
        fields: Mapping[str, Field],
        chains: int,
        parts: Sequence[Sequence[Chunk]],
        warm_up_end: int | None = 0,
    ) -> None:
        """``parts`` has the chunks of each process, which ran ``chains`` chains."""
        self._warm_up_end = warm_up_end
        self._fields = {k: field for k, field in fields.items() if not k.startswith(STATISTIC)}
        self._statistics = {k: field for k, field in fields.items() if k.startswith(STATISTIC)}
        self._parts = [list(part) for part in parts]
        self.chains = chains * len(parts)
        self.draws = min(sum(map(len, part)) for part in parts)

    def __getitem__(self, name: str) -> Tensor:
        return self._gather(name, self._fields[name].shape, lambda values: values)

    def __contains__(self, name: object) -> bool:
        return name in self._fields

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __repr__(self) -> str:
        return f"Samples({self.chains} chains, {self.draws} draws, {len(self)} tensors)"

    @property
    def steps(self) -> list[int]:
        """The sampler's step at each draw."""
        return [step for chunk in self._parts[0] for step in chunk.steps][: self.draws]

    @property
    def statistics(self) -> dict[str, Tensor]:
        """What `ReflectedHMC` reports of each draw, under ArviZ's names, as ``(chain, draw)``.

        These are ``acceptance_rate``, ``diverging``, ``n_steps``, ``lp`` and ``energy``.
        """
        return {
            name.removeprefix(STATISTIC): self._gather(name, (), lambda values: values)
            for name in self._statistics
        }

    def predict(self, fn: ModelFunction, model: nn.Module) -> Tensor:
        """``fn(model)`` for each draw of each chain, shaped ``(chain, draw, ...)``.

        ``model`` is an ordinary one, with no chain axis. It is left as it was.
        """
        live = named_tensors(model)
        for name, field in self._fields.items():
            if name not in live or live[name].shape != field.shape:
                raise ValueError(
                    f"the model has no tensor {name!r} of shape {field.shape}, as the draws do"
                )
        require_draws(self.draws, self._warm_up_end)

        def each_chain(draw: Draw) -> Tensor:
            chains = (
                {k: v[chain % len(v)] for k, v in draw.items()}
                for chain in range(self._chains_a_part)
            )
            return torch.stack([call_on(unwrap(model), tensors, live, fn) for tensors in chains])

        return torch.cat([self._map(each_chain, part) for part in range(len(self._parts))])

    def summary(self, names: Sequence[str] | None = None, *, max_rows: int = 2000) -> pd.DataFrame:
        """Mean, sd, quantiles, Monte Carlo errors, bulk and tail ESS and R-hat, as in ArviZ.

        There is a row for each element of the named tensors, or of all the sampled ones. Of more
        than ``max_rows``, evenly spaced ones are taken, and ``attrs["elements"]`` has the total.
        It warns if an R-hat is above 1.05, or a bulk ESS below 100. It also warns of elements that
        rounding has frozen or coarsened, and ``attrs["rounded"]`` lists them.
        """
        labels, values = self._elements(names, max_rows)
        table = diagnostics.summarise(values, labels)
        picked = self._picked(names, max_rows)
        fields = [self._fields[name] for name, places in picked.items() for _ in range(len(places))]
        rounding.flag_rounded(table, values, fields)
        table.attrs["elements"] = sum(
            torch.Size(self._fields[n].shape).numel() for n in self._chosen(names)
        )
        diagnostics.check_convergence(table)
        return table

    def to_arviz(
        self,
        names: Sequence[str] | None = None,
        *,
        dims: Dims | None = None,
        coords: Coords | None = None,
        log_likelihood: LogLikelihood | None = None,
    ) -> InferenceData:
        """The named or sampled tensors as InferenceData (ArviZ 0.x) or a DataTree (ArviZ 1.x).

        A tensor with the name of one of ArviZ's dimensions, such as ``draw``, becomes ``draw_``.

        Args:
            names: the tensors for the group ``posterior``.
            dims: for some tensors, the names of their axes after the chain and the draw.
            coords: for some of those axes, a label for each place.
            log_likelihood: that of each observation, for ``arviz.loo`` and ``arviz.compare``. It
                is a function that takes one draw's sampled tensors by name, or its ready values
                shaped ``(chain, draw, ...)``. Either is a dict of tensors by name, or one tensor,
                which is named ``observed``.
        """
        for option, given in {"dims": dims, "coords": coords}.items():
            if not isinstance(given, Mapping | None):
                raise TypeError(f"{option} must be a dict, got {given!r:.60}")
        groups = self._groups(names, log_likelihood)
        known = dict.fromkeys([*self, *groups["log_likelihood"], *groups.get("observed_data", ())])
        if unknown := [name for name in dims or () if name not in known]:
            raise KeyError(f"dims has {unknown[0]!r}, but the tensors' names are {list(known)}")
        return export.to_arviz(groups, {**self._dims, **(dims or {})}, coords or {})

    def plot_trace(self, names: Sequence[str] | None = None, *, max_elements: int = 8) -> Figure:
        """A matplotlib figure with each element's marginal and trace, chain by chain."""
        from torch_srnl.posterior.plots import trace_figure

        return trace_figure(*self._elements(names, max_elements))

    def plot_pairs(self, names: Sequence[str] | None = None, *, max_elements: int = 6) -> Figure:
        """A matplotlib figure with a scatter plot for each pair of elements."""
        from torch_srnl.posterior.plots import pair_figure

        return pair_figure(*self._elements(names, max_elements))

    @property
    def _chains_a_part(self) -> int:
        return self.chains // len(self._parts)

    def _groups(self, names: Sequence[str] | None, log_likelihood: LogLikelihood | None) -> Groups:
        """The tensors of each of ArviZ's groups."""
        posterior = {name: self[name] for name in self._chosen(names)}
        if callable(log_likelihood):
            require_draws(self.draws, self._warm_up_end)
            draws = {k: posterior[k] if k in posterior else self[k] for k in self._chosen(None)}
            terms = pointwise.evaluated(log_likelihood, draws)
        else:
            ready = {} if log_likelihood is None else log_likelihood
            terms = pointwise.checked(ready, self.chains, self.draws)
        return {"posterior": posterior, "sample_stats": self.statistics, "log_likelihood": terms}

    def _chosen(self, names: Sequence[str] | None) -> list[str]:
        if names is None:
            return [name for name, field in self._fields.items() if field.sampled]
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if name not in self._fields:
                raise KeyError(f"no tensor is named {name!r}; the names are {list(self._fields)}")
        return names

    def _picked(self, names: Sequence[str] | None, most: int) -> dict[str, Tensor]:
        """Each tensor's flat indices, of at most so many elements in all."""
        shapes = {name: self._fields[name].shape for name in self._chosen(names)}
        return diagnostics.evenly_spaced(shapes, most)

    def _elements(self, names: Sequence[str] | None, most: int) -> tuple[list[str], Tensor]:
        """Labels, and values ``(chain, draw, element)``, of at most so many elements."""
        require_draws(self.draws, self._warm_up_end)
        labels, columns = [], []
        for name, picked in self._picked(names, most).items():
            labels += diagnostics.label_elements(name, self._fields[name].shape, picked)
            select = partial(_select, picked=picked)
            columns.append(self._gather(name, (len(picked),), select).double())
        return labels, torch.cat(columns, -1)

    def _gather(
        self, name: str, shape: tuple[int, ...], select: Callable[[Tensor], Tensor]
    ) -> Tensor:
        dtype = (self._fields.get(name) or self._statistics[name]).dtype
        result = torch.empty(self.chains, self.draws, *shape, dtype=dtype, device="cpu")
        for rows, part in zip(result.split(self._chains_a_part), self._parts, strict=True):
            start = 0
            for chunk in part:
                values = select(chunk.read(name)[:, : self.draws - start])
                rows[:, start : start + values.shape[1]] = values
                start += values.shape[1]
        return result

    def _stream(self, part: int = 0) -> Iterator[Draw]:
        """One process's draws in order, with one chunk in memory at a time."""
        left = self.draws
        for chunk in self._parts[part]:
            tensors = {name: chunk.read(name) for name in self._fields}
            for index in range(min(len(chunk), left)):
                yield {name: values[:, index] for name, values in tensors.items()}
            left -= len(chunk)

    def _map(self, function: Callable[[Draw], Tensor], part: int = 0) -> Tensor:
        """Results ``(chain, ...)`` of each draw, stacked as ``(chain, draw, ...)``."""
        require_draws(self.draws, self._warm_up_end)
        for index, result in enumerate(map(function, self._stream(part))):
            if index == 0:
                results = result.new_empty(len(result), self.draws, *result.shape[1:])
            results[:, index] = result
        return results


def _select(values: Tensor, picked: Tensor) -> Tensor:
    return values.unsqueeze(-1).flatten(2)[..., picked]


def require_draws(count: int, warm_up_end: int | None) -> None:
    """Raise if there are none. The sampler's warm-up, if it has one, ended at the given step."""
    if count:
        return
    cause = "the sampler must take burn_in + thin steps for the first, and any when= must allow it"
    if warm_up_end is None:
        cause = (
            "the sampler is still in the warm-up of lr='auto', whose steps are not draws. Go on "
            "until sampler.warming_up is false, or bound the warm-up with warmup="
        )
    elif warm_up_end:
        cause += f", after the warm-up of lr='auto', which ended at step {warm_up_end}"
    raise ValueError(f"there are no draws yet: {cause}")
