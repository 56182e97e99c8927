"""A run's draws as a mapping that reads only what is asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

import torch
from torch import Tensor, nn

from torch_srnl.core import checks
from torch_srnl.core.types import ModelFunction
from torch_srnl.posterior import export, pointwise, selection
from torch_srnl.posterior.accumulator import moments_of
from torch_srnl.posterior.checksums import CHECKSUM
from torch_srnl.posterior.chunks import Chunk
from torch_srnl.posterior.chunks import MemoryChunk as MemoryChunk  # older pickles look for it here
from torch_srnl.posterior.evaluation import gathered
from torch_srnl.posterior.export import Coords, Dims, Groups
from torch_srnl.posterior.pointwise import LogLikelihood
from torch_srnl.posterior.predictions import checked_model, predictions_on_model, predictor_of
from torch_srnl.posterior.predictor import Predictor
from torch_srnl.posterior.probe import Probe, ProbeLike
from torch_srnl.posterior.selection import Places
from torch_srnl.posterior.source import STATISTIC, Draw, Field
from torch_srnl.posterior.summary import elements_of, summary_of, summary_of_outputs

if TYPE_CHECKING:
    import pandas as pd
    from arviz import InferenceData
    from matplotlib.figure import Figure


class Samples(Mapping[str, Tensor]):
    """A run's draws. It maps each name to a CPU tensor shaped ``(chain, draw, ...)``.

    `sample`, `SampleCollector.samples` and `load_samples` make one. A tensor is read when it is
    looked up. In place of a name, a slice selects draws, as in ``samples[100:]``, and a pair
    selects chains and draws, as in ``samples[:2, ::5]``.

    Attributes:
        chains: the number of chains.
        draws: the number of draws of each chain.

    Notes:
        Either member of a pair may also be a number, a rising list of numbers or a mask. Selecting,
        thinning and joining each give a new `Samples`, and read no file. A verdict on the whole
        run, such as ``converged`` from `sample`, and a Pyro model's log likelihood do not carry
        over to it.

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
            return selection.selected(self, slice(None), name)
        if isinstance(name, tuple) and len(name) == 2:
            return selection.selected(self, *name)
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
        """Keep ``draws`` evenly spaced draws of each chain, which end with its last.

        The argument is the number that remain, and not the step between them.
        """
        if checks.integer("draws", draws, at_least=1) > self.draws:
            raise ValueError(f"each chain has {self.draws} draws, too few to keep {draws}")
        return self[:, [(index + 1) * self.draws // draws - 1 for index in range(draws)]]

    @staticmethod
    def join(runs: Sequence[Samples], along: Literal["chain", "draw"] = "chain") -> Samples:
        """Join runs that have the same tensors into one.

        Args:
            runs: in the order that they take in the result.
            along: ``"chain"`` puts their chains side by side, and needs equally many draws.
                ``"draw"`` makes each run go on from the last, and needs equally many chains.
        """
        runs = list(runs)
        if not runs or not all(isinstance(run, Samples) for run in runs):
            raise TypeError("join takes a list of one or more Samples")
        return selection.joined(runs, along)

    def predict(
        self, fn: ModelFunction, model: nn.Module, *, vectorize: bool | None = None
    ) -> Tensor:
        """``fn(model)`` for each draw of each chain, shaped ``(chain, draw, ...)``.

        The draws are read one file at a time.

        Args:
            fn: returns a tensor. It runs in evaluation mode and without gradients.
            model: a module with no chain axis. The draws may cover only some of its tensors. It is
                left as it was.
            vectorize: whether to run many draws at once by vmap, where that works. By default vmap
                is used if ``fn`` refers only to tensors, constants and torch, and the model has no
                hooks. Any other ``fn``, such as one that draws from NumPy or fills a list, is
                called once for each draw.
        """
        parts = zip(self._widths, predictions_on_model(self, fn, model, vectorize), strict=True)
        results = [gathered(batches, width, self.draws) for width, batches in parts]
        return results[0] if len(results) == 1 else torch.cat(results)

    def predict_moments(
        self, fn: ModelFunction, model: nn.Module, *, vectorize: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance of `Samples.predict` over chains and draws, in constant memory."""
        parts = predictions_on_model(self, fn, model, vectorize)
        return moments_of(batch for part in parts for batch in part)

    def predictor(self, model: nn.Module, *, chunk_size: int | None = None) -> Predictor:
        """A `Predictor`, which is a module that runs the model at every draw.

        Args:
            model: as in `Samples.predict`. It shares its frozen weights with the result.
            chunk_size: how many draws run together. By default they take about 64 MB.
        """
        return predictor_of(self, checked_model(self, model)[0], chunk_size)

    def summary(
        self,
        names: Sequence[str] | None = None,
        *,
        max_rows: int = 2000,
        probe: ProbeLike | None = None,
        model: nn.Module | None = None,
    ) -> pd.DataFrame:
        """A table of the mean, sd, quantiles, Monte Carlo errors, bulk and tail ESS and R-hat.

        The diagnostics are ArviZ's, with its rank-normalised R-hat. A single chain's two halves are
        compared. There is a warning if an R-hat is above 1.05, or a bulk ESS below 100.

        Args:
            names: the tensors that get a row for each element; by default all the sampled ones.
            max_rows: the most rows. Of more elements, evenly spaced ones are taken, and
                ``attrs["elements"]`` has the total.
            probe: a batch of inputs, a tuple or dict of the model's arguments, or a function of the
                model. The rows are then those of its ``output``, and of any ``names``.
            model: the module that the probe runs on, as in `Samples.predict`.

        Notes:
            **Networks.** Symmetries keep a network's weights from agreeing between chains, so judge
            it by a probe. A classifier's logits can all shift together, so probe its probabilities,
            by ``lambda model: model(inputs).softmax(-1)``. The verdict holds only for inputs like
            the probe's, and says nothing of the step's bias.

            **Rounding.** Near 2,457,000 the numbers of float32 are 0.25 apart, so a value with an
            sd of 0.05 cannot move, which R-hat and the ESS do not show. There is a warning if a
            sampled element's sd is less than four such gaps, and ``attrs["rounded"]`` lists those
            elements. One that never moved gets no diagnostics. Sample its offset from a typical
            value, or use float64. A constant is taken to be fixed on purpose if it is zero, or if
            its gap is less than 1% of the other elements' median sd.
        """
        if probe is None:
            return summary_of(self, names, max_rows)
        if model is None:
            raise TypeError("a probe needs the model too: call summary(probe=inputs, model=model)")
        probed = Probe(probe)
        return summary_of_outputs(self, self.predict(probed, model), probed, names, max_rows)

    def to_arviz(
        self,
        names: Sequence[str] | None = None,
        *,
        dims: Dims | None = None,
        coords: Coords | None = None,
        log_likelihood: LogLikelihood | None = None,
    ) -> InferenceData:
        """The named or sampled tensors as InferenceData (ArviZ 0.x) or a DataTree (ArviZ 1.x).

        A tensor with the name of a dimension, such as ``draw``, becomes ``draw_``, with a warning.

        Args:
            names: the tensors for the group ``posterior``.
            dims: for some tensors, the names of their axes after the chain and the draw. None
                leaves an axis unnamed.
            coords: for some of those axes, a label for each place.
            log_likelihood: the log likelihood of each observation, for ``arviz.loo`` and
                ``arviz.compare``. Give its values, shaped ``(chain, draw, ...)``, or a function
                that takes one draw's sampled tensors by name, on the CPU. The function is
                vectorised by vmap if it can be. The values, or its result, are a dict of tensors by
                name, or one tensor, which is named ``observed``.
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
        """A matplotlib figure with each element's marginal and trace, for up to eight chains.

        Args:
            names: the tensors to show; by default all the sampled ones.
            max_elements: the most elements to show. Of more, evenly spaced ones are taken.
        """
        from torch_srnl.posterior.plots import trace_figure

        return trace_figure(*elements_of(self, names, max_elements))

    def plot_pairs(self, names: Sequence[str] | None = None, *, max_elements: int = 6) -> Figure:
        """A matplotlib figure with a scatter plot for each pair of elements.

        Args:
            names, max_elements: as in `Samples.plot_trace`.
        """
        from torch_srnl.posterior.plots import pair_figure

        return pair_figure(*elements_of(self, names, max_elements))

    def _with_parts(self, parts: Sequence[tuple[int, list[Chunk]]]) -> Samples:
        """Other draws of the same tensors. Each part comes with its number of chains."""
        widths, chunks = zip(*parts, strict=True)
        fields = {**self._fields, **self._statistics, **self._checksums}
        other = Samples(fields, 0, chunks, self._warm_up_end)
        other.chains, other._widths, other._dims = sum(widths), list(widths), self._dims
        return other

    def _with_tensor(self, name: str, values: Tensor, others: Sequence[str]) -> Samples:
        """Draws in memory that hold a new tensor, followed by some of the present ones."""
        kept = self._chosen(others)
        tensors = {name: values.cpu()} | {other: self[other] for other in kept}
        fields = {name: Field(tuple(values.shape[2:]), values.dtype, sampled=False, shared=False)}
        fields |= {other: self._fields[other] for other in kept}
        return Samples(fields, self.chains, [[MemoryChunk(self.steps, tensors)]])

    def _require_draws(self) -> None:
        require_draws(self.draws, self._warm_up_end)

    def _groups(self, names: Sequence[str] | None, log_likelihood: LogLikelihood | None) -> Groups:
        """The tensors of each of ArviZ's groups."""
        posterior = {name: self[name] for name in self._chosen(names)}
        if callable(log_likelihood):
            self._require_draws()
            draws = {k: posterior[k] if k in posterior else self[k] for k in self._chosen(None)}
            terms = pointwise.evaluated(log_likelihood, draws)
        else:
            ready = {} if log_likelihood is None else log_likelihood
            terms = pointwise.checked(ready, self.chains, self.draws)
        return {"posterior": posterior, "sample_stats": self.statistics, "log_likelihood": terms}

    def _chosen(self, names: Sequence[str] | None) -> list[str]:
        """The given names after a check or, for None, those of all the sampled tensors."""
        if names is None:
            return [name for name, field in self._fields.items() if field.sampled]
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if name not in self._fields:
                raise KeyError(f"no tensor is named {name!r}; the names are {list(self._fields)}")
        return names

    def _gather(
        self, name: str, shape: tuple[int, ...], pick: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """One tensor from all the chunks. ``pick`` reduces each draw to this shape as it is
        read."""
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


def require_draws(count: int, warm_up_end: int | None) -> None:
    """Raise, with the likely cause, if there are no draws.

    ``warm_up_end`` is the step at which the sampler's warm-up ended. It is 0 if there was none, and
    None while it lasts.
    """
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
