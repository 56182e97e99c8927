"""A run's draws as a mapping that reads only what is asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, Literal, overload

import torch
from torch import Tensor, nn

from torch_srnl.core import checks
from torch_srnl.core.modules import unwrap
from torch_srnl.core.types import ModelFunction
from torch_srnl.optim import Chains
from torch_srnl.optim.layers import could_be_network
from torch_srnl.posterior import diagnostics, export, pointwise, rounding
from torch_srnl.posterior.accumulator import moments_of
from torch_srnl.posterior.checksums import CHECKSUM, check_frozen
from torch_srnl.posterior.chunks import Chunk, is_same, select
from torch_srnl.posterior.chunks import MemoryChunk as MemoryChunk  # older pickles look for it here
from torch_srnl.posterior.evaluation import at_each_point, gathered, vectoriser_for
from torch_srnl.posterior.export import Coords, Dims, Groups
from torch_srnl.posterior.pointwise import LogLikelihood
from torch_srnl.posterior.predictor import Predictor
from torch_srnl.posterior.probe import OUTPUT, Probe, ProbeLike
from torch_srnl.posterior.selection import Places, check_joinable, places_of
from torch_srnl.posterior.source import (
    STATISTIC,
    Draw,
    Field,
    call_on,
    named_tensors,
    require_unsharded,
)

if TYPE_CHECKING:
    import pandas as pd
    from arviz import InferenceData
    from matplotlib.figure import Figure


class Samples(Mapping[str, Tensor]):
    """Maps each name to a CPU tensor shaped ``(chain, draw, ...)``, read when it is looked up.

    `SampleCollector.samples` and `load_samples` make one. In place of a name, a slice selects
    draws, as in ``samples[100:]``, and a pair selects chains and draws, as in ``samples[:2, ::5]``.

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
        >>> samples[:2, 50:].thin(10)
        Samples(2 chains, 10 draws, 1 tensors)
    """

    _statistics: Mapping[str, Field] = {}
    _checksums: Mapping[str, Field] = {}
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
        self._fields = {k: v for k, v in fields.items() if not k.startswith((STATISTIC, CHECKSUM))}
        self._checksums = {k: field for k, field in fields.items() if k.startswith(CHECKSUM)}
        self._statistics = {k: field for k, field in fields.items() if k.startswith(STATISTIC)}
        self._parts = [list(part) for part in parts]
        self._widths = [chains] * len(parts)
        """The number of chains in each part."""
        self.chains = chains * len(parts)
        self.draws = min(sum(map(len, part)) for part in parts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In older pickles all parts have as many chains."""
        parts = len(state["_parts"])
        vars(self).update({"_widths": [state["chains"] // parts] * parts} | state)

    @overload
    def __getitem__(self, name: str) -> Tensor: ...

    @overload
    def __getitem__(self, name: slice | tuple[Places, Places]) -> Samples: ...

    def __getitem__(self, name: str | slice | tuple[Places, Places]) -> Tensor | Samples:
        if isinstance(name, slice):
            return self._selected(slice(None), name)
        if isinstance(name, tuple) and len(name) == 2:
            return self._selected(*name)
        if not isinstance(name, str):
            raise KeyError(f"{name!r} is no name; select chains and draws as in samples[:, {name}]")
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

    def pooled(self, names: Sequence[str] | None = None) -> dict[str, Tensor]:
        """The named or sampled tensors, with the draws of all chains on one axis."""
        return {name: self[name].flatten(0, 1) for name in self._chosen(names)}

    def thin(self, draws: int) -> Samples:
        """So many evenly spaced draws of each chain, which end with its last."""
        if checks.integer("draws", draws, at_least=1) > self.draws:
            raise ValueError(f"each chain has {self.draws} draws, too few to keep {draws}")
        return self[:, [(index + 1) * self.draws // draws - 1 for index in range(draws)]]

    @staticmethod
    def join(runs: Sequence[Samples], along: Literal["chain", "draw"] = "chain") -> Samples:
        """Runs with the same tensors as one. No file is read yet.

        Args:
            runs: in the order that they take in the result.
            along: ``"chain"`` puts their chains side by side, and needs equally many draws.
                ``"draw"`` makes each run go on from the last, and needs equally many chains.
        """
        runs = list(runs)
        if not runs or not all(isinstance(run, Samples) for run in runs):
            raise TypeError("join takes a list of one or more Samples")
        check_joinable(runs, along)
        first = runs[0]
        if along == "chain":
            parts = [part for run in runs for part in zip(run._widths, run._parts, strict=True)]
        else:
            ends = sorted({end for run in runs for end in accumulate(run._widths)})
            parts = [
                (end - start, [chunk for run in runs for chunk in run[start:end, :]._parts[0]])
                for start, end in pairwise([0, *ends])
            ]
        joined = first._with_parts(parts)
        if any(run._statistics != first._statistics for run in runs):
            joined._statistics = {}
        return joined

    def predict(
        self, fn: ModelFunction, model: nn.Module, *, vectorize: bool | None = None
    ) -> Tensor:
        """``fn(model)`` for each draw of each chain, shaped ``(chain, draw, ...)``.

        Args:
            fn: returns a tensor. It runs in evaluation mode and without gradients.
            model: an ordinary one, with no chain axis. It is left as it was.
            vectorize: whether to run many draws at once by vmap, where that works. By default it
                does if ``fn`` uses only tensors, constants and torch, and the model has no hooks.
        """
        parts = zip(self._widths, self._predictions(fn, model, vectorize), strict=True)
        results = [gathered(batches, width, self.draws) for width, batches in parts]
        return results[0] if len(results) == 1 else torch.cat(results)

    def predict_moments(
        self, fn: ModelFunction, model: nn.Module, *, vectorize: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance of `predict` over chains and draws, in constant memory."""
        return moments_of(it for part in self._predictions(fn, model, vectorize) for it in part)

    def predictor(self, model: nn.Module, *, chunk_size: int | None = None) -> Predictor:
        """A module that runs the model at every draw.

        Args:
            model: an ordinary one, with no chain axis. It is left as it was, and shares its frozen
                weights with the result.
            chunk_size: how many draws run together. By default their memory is bounded by 64 MB.
        """
        return self._predictor(self._check_model(model)[0], chunk_size)

    def summary(
        self,
        names: Sequence[str] | None = None,
        *,
        max_rows: int = 2000,
        probe: ProbeLike | None = None,
        model: nn.Module | None = None,
    ) -> pd.DataFrame:
        """Mean, sd, quantiles, Monte Carlo errors, bulk and tail ESS and R-hat, as in ArviZ.

        It warns if an R-hat is above 1.05, or a bulk ESS below 100. It also warns of elements that
        rounding has frozen or coarsened, and ``attrs["rounded"]`` lists them.

        Args:
            names: the tensors that get a row for each element; by default all the sampled ones.
            max_rows: of more, evenly spaced ones are taken. ``attrs["elements"]`` has the total.
            probe: a batch of inputs, a tuple or dict of the model's arguments, or a function of
                the model. The rows are then those of its ``output``, and of any ``names``.
            model: for the probe, as in `predict`.
        """
        if probe is None:
            return self._summary(names, max_rows)
        if model is None:
            raise TypeError("a probe needs the model too: call summary(probe=inputs, model=model)")
        probed = Probe(probe)
        return self._summary_of_outputs(self.predict(probed, model), probed, names, max_rows)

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

    def _with_parts(self, parts: Sequence[tuple[int, list[Chunk]]]) -> Samples:
        """Other draws of the same tensors. Each part comes with its number of chains."""
        widths, chunks = zip(*parts, strict=True)
        fields = {**self._fields, **self._statistics, **self._checksums}
        other = Samples(fields, 0, chunks, self._warm_up_end)
        other.chains, other._widths, other._dims = sum(widths), list(widths), self._dims
        return other

    def _selected(self, chains: Places, draws: Places) -> Samples:
        wanted = places_of("chains", chains, self.chains)
        if not wanted:
            raise ValueError(f"{chains} selects none of the {self.chains} chains")
        kept, parts, first = places_of("draws", draws, self.draws), [], 0
        if self.draws and not kept:
            raise ValueError(f"{draws} selects none of the {self.draws} draws")
        for width, part in zip(self._widths, self._parts, strict=True):
            if own := [chain - first for chain in wanted if 0 <= chain - first < width]:
                parts.append((len(own), select(part, None if len(own) == width else own, kept)))
            first += width
        return self._with_parts(parts)

    def _summary(
        self, names: Sequence[str] | None, max_rows: int, advice: str | None = None
    ) -> pd.DataFrame:
        labels, values = self._elements(names, max_rows)
        table = diagnostics.summarise(values, labels)
        picked = self._picked(names, max_rows)
        fields = [self._fields[name] for name, places in picked.items() for _ in range(len(places))]
        rounding.flag_rounded(table, values, fields)
        shapes = [self._fields[name].shape for name in self._chosen(names)]
        table.attrs["elements"] = sum(map(math.prod, shapes))
        if advice is None:
            is_network = could_be_network(shapes)
            advice = diagnostics.ON_WEIGHTS if is_network else diagnostics.ON_PARAMETERS
        diagnostics.check_convergence(table, advice)
        return table

    def _summary_of_outputs(
        self, outputs: Tensor, probe: Probe, names: Sequence[str] | None, max_rows: int
    ) -> pd.DataFrame:
        if not outputs.isfinite().all():
            raise ValueError("some of the probe's outputs are not finite, so they have no summary")
        tensors = {OUTPUT: outputs.cpu()} | {name: self[name] for name in self._chosen(names or ())}
        fields = {OUTPUT: Field(tuple(outputs.shape[2:]), outputs.dtype, False, False)}
        fields |= {name: self._fields[name] for name in self._chosen(names or ())}
        both = Samples(fields, self.chains, [[MemoryChunk(self.steps, tensors)]])
        may_be_logits = probe.is_batch and outputs.ndim > 3 and outputs.shape[-1] > 1
        advice = diagnostics.ON_LOGITS if may_be_logits else diagnostics.ON_PREDICTIONS
        return both._summary(list(fields), max_rows, advice)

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
            pick = partial(_pick, picked=picked)
            columns.append(self._gather(name, (len(picked),), pick).double())
        return labels, torch.cat(columns, -1)

    def _gather(
        self, name: str, shape: tuple[int, ...], pick: Callable[[Tensor], Tensor]
    ) -> Tensor:
        dtype = (
            self._fields.get(name) or self._statistics.get(name) or self._checksums[name]
        ).dtype
        result = torch.empty(self.chains, self.draws, *shape, dtype=dtype, device="cpu")
        for part, rows in enumerate(result.split(self._widths)):
            for place, block in self._blocks(part, [name]):
                rows[:, place] = pick(block[name])
        return result

    def _blocks(self, part: int, names: Iterable[str]) -> Iterator[tuple[slice, Draw]]:
        """One part's chunks in order, each with its place among the draws."""
        start = 0
        for chunk in self._parts[part]:
            if count := min(len(chunk), self.draws - start):
                tensors = {name: chunk.read(name) for name in names}
                if count < len(chunk):
                    tensors = {name: values[:, :count] for name, values in tensors.items()}
                yield slice(start, start + count), tensors
            start += count

    def _constant(self, name: str) -> Tensor | None:
        """The tensor's one value, if it is the same in all draws of all chains."""
        first = None
        for part in range(len(self._parts)):
            for _, block in self._blocks(part, [name]):
                values = block[name]
                first = values if first is None else first
                if values is first and values.shape[:2] == (1, 1):
                    continue
                if not is_same(first[:1, :1].expand_as(values), values):
                    return None
        return None if first is None else first[0, 0]

    def _check_frozen(self, live: Mapping[str, Tensor]) -> None:
        require_draws(self.draws, self._warm_up_end)
        require_unsharded(live)
        sums = {k.removeprefix(CHECKSUM): self._gather(k, (), torch.clone) for k in self._checksums}
        check_frozen(sums, live)

    def _check_model(self, model: nn.Module) -> tuple[nn.Module, dict[str, Tensor]]:
        """The module inside any wrappers and its tensors, if it can hold a draw."""
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
        if isinstance(unwrap(model), Chains):
            raise ValueError("the model has no tensor of one draw's shape: pass it without Chains")
        live = named_tensors(model)
        for name, field in self._fields.items():
            if name not in live or live[name].shape != field.shape:
                raise ValueError(
                    f"the model has no tensor {name!r} of shape {field.shape}, as the draws do"
                )
        self._check_frozen(live)
        return unwrap(model), live

    def _predictor(self, model: nn.Module, chunk_size: int | None) -> Predictor:
        found = {name: self._constant(name) for name, it in self._fields.items() if not it.sampled}
        constants = {name: value for name, value in found.items() if value is not None}
        stacked = self.pooled([name for name in self._fields if name not in constants])
        return Predictor(model, stacked, constants, self.chains, chunk_size)

    def _predictions(
        self, fn: ModelFunction, model: nn.Module, vectorize: bool | None
    ) -> list[Iterator[Tensor]]:
        """For each part, batches of the results in the order that `gathered` takes."""
        model, live = self._check_model(model)
        call = partial(call_on, model, live=live, function=fn)
        vectoriser = vectoriser_for(fn, model, vectorize)
        return [
            at_each_point(call, self._blocks(part, self._fields), width, vectoriser)
            for part, width in enumerate(self._widths)
        ]


def _pick(values: Tensor, picked: Tensor) -> Tensor:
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
