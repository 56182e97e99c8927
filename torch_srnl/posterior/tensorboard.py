"""A sampler's progress in TensorBoard."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_srnl.core import checks
from torch_srnl.core.messages import SamplerWarning
from torch_srnl.core.types import Numbers
from torch_srnl.optim import is_exact, last_loss, sampled_parameters, steps_taken, warm_up_end
from torch_srnl.optim.processes import local, world
from torch_srnl.posterior import page
from torch_srnl.posterior.collector import SampleCollector
from torch_srnl.posterior.diagnostics import evenly_spaced, label_elements
from torch_srnl.posterior.events import EventFolder
from torch_srnl.posterior.recorder import Follower
from torch_srnl.posterior.source import named_tensors

_DIAGNOSED_ELEMENTS = 50
"""The most elements for which R-hat and the ESS are worked out."""

_FIRST_DIAGNOSIS = 64
"""They are first worked out at this many draws, and again each time that the draws double."""

_GROUPS_LOGGED = 8
_OWN_TAGS = ("sampler/", "diagnostics/")


class TensorBoardLogger(Follower):
    """Logs the step size, events at the wall, traces and histograms; `log` adds your own numbers.

    TensorBoard's Custom Scalars tab, ``localhost:6006/#custom_scalars``, shows it all on one page.

    What is written at each visit is bounded, however large the model. Of replicated processes
    only the first writes; independent ones each get a folder. A run that resumes from a checkpoint
    hides what was logged beyond that checkpoint.

    Args:
        log_dir: the folder for the event files.
        sampler: the sampler to follow.
        model: a source of names, if the sampler was not given named parameters.
        collector: if given, its worst ESS and R-hat are logged each time its draws have doubled.
        every: steps between scalars.
        histogram_every: steps between histograms.
        max_traces: elements traced for each chain.
        max_histograms: tensors with a histogram for each chain.
        max_chains: chains with traces and histograms.

    Example:
        >>> x = torch.zeros(4, 2, requires_grad=True)  # four chains
        >>> sampler = PSGLD([x], 0.1, chains=4)
        >>> logger = TensorBoardLogger("runs/example", sampler)
        >>> for _ in range(100):
        ...     sampler.zero_grad()
        ...     (x.square().sum() / 2).backward()
        ...     sampler.step()
        >>> logger.log(mse=x.square().mean(-1))  # one for each chain
        >>> logger.close()  # now see: tensorboard --logdir runs
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str],
        sampler: Optimizer,
        *,
        model: nn.Module | None = None,
        collector: SampleCollector | None = None,
        every: int = 10,
        histogram_every: int = 100,
        max_traces: int = 8,
        max_histograms: int = 8,
        max_chains: int = 4,
    ) -> None:
        super().__init__(sampler)
        self.every = checks.integer("every", every, at_least=1)
        self.histogram_every = checks.integer("histogram_every", histogram_every, at_least=1)
        self._chains = min(
            checks.integer("max_chains", max_chains, at_least=0),
            self.sampler.defaults["chains"] or 1,
        )
        self._params = self._name_parameters(model)
        shapes = {name: self._by_chain(name).shape[1:] for name in self._params}
        self._traces = {
            name: (picked, label_elements(name, shapes[name], picked))
            for name, picked in evenly_spaced(shapes, max_traces).items()
        }
        self._histograms = list(evenly_spaced(shapes, max_histograms))
        self._collector, self._diagnosed = collector, 0
        self._counts = self.sampler.diagnostics()
        self._loss: Any = None
        self._scores: dict[str, bool] = {}
        self._writer: Any = None
        self._last_step: int | None = None
        rank, processes = world()
        independent = self.sampler.defaults["processes"] == "independent"
        if independent or not rank:
            folder = Path(log_dir, f"rank-{rank}") if independent and processes > 1 else log_dir
            self._writer = EventFolder(Path(folder))
            self._lay_out()
            self._attach()

    def __getstate__(self) -> dict[str, Any]:
        """A copy goes on as a run that resumes from a checkpoint does."""
        return super().__getstate__() | {"_last_step": None, "_loss": None}

    def log(self, step: int | None = None, **values: Numbers) -> None:
        """Log numbers such as ``accuracy``, ``mse`` and ``loss``, by default at the current step.

        Of a value for each chain, the mean is logged, and the sd under ``<name>/sd``. All that
        was logged so far is then written out.
        """
        try:
            tensors = {name: torch.as_tensor(value, device="cpu") for name, value in values.items()}
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"log takes numbers or tensors, got {values}") from error
        self._add_scalars(steps_taken(self.sampler) if step is None else step, tensors)
        self.flush()

    def log_diagnostics(self, collector: SampleCollector) -> None:
        """Log the least bulk and tail ESS and the largest R-hat among up to 50 elements."""
        self._diagnosed = len(collector)
        if self._writer and self._diagnosed:
            with warnings.catch_warnings():  # a run that is under way has not converged yet
                warnings.simplefilter("ignore", SamplerWarning)
                table = collector.summary(max_rows=_DIAGNOSED_ELEMENTS)
            worst = table[["ess_bulk", "ess_tail"]].min().add_prefix("min_").to_dict()
            worst["max_r_hat"] = table["r_hat"].max()
            self.log(None, **{f"diagnostics/{name}": value for name, value in worst.items()})

    def flush(self) -> None:
        """Write out what is queued."""
        if self._writer:
            self._writer.flush()

    def close(self) -> None:
        """Log the last diagnostics, close the files, and stop following the sampler."""
        super().close()
        if self._writer:
            if self._collector is not None and len(self._collector) > self._diagnosed:
                self.log_diagnostics(self._collector)
            self._writer.close()
            self._writer = None

    def _before(self, sampler: Optimizer, args: Any, kwargs: Any) -> Any:
        """A closure's loss is caught on its way out."""
        super()._before(sampler, args, kwargs)
        if self._step_before != self._last_step:
            self._resume_at(self._step_before)
        closure, self._loss = args[1] if len(args) > 1 else kwargs.get("closure"), None
        if closure is None:
            return None

        def watched() -> Any:
            self._loss = closure()
            return self._loss

        return args[:1], kwargs | {"closure": watched}

    def _resume_at(self, step: int) -> None:
        """Before the first step, or after a checkpoint was loaded: later events are now stale."""
        if self._writer.had_events or self._last_step is not None:
            self._writer.purge(step + 1)
            self._lay_out()  # a copy may find its folder gone
        self._last_step, self._counts, self._diagnosed = step, self.sampler.diagnostics(), 0

    def _stepped(self, step: int) -> None:
        self._last_step = step
        if step % self.every == 0:
            self._log_sampler(step)
            for name, (picked, labels) in self._traces.items():
                for chain, values in enumerate(_flat(self._by_chain(name))[:, picked].tolist()):
                    for label, value in zip(labels, values, strict=True):
                        self._writer.add_scalar(f"trace/{label}/chain {chain}", value, step)
        if step % self.histogram_every == 0:
            for name in self._histograms:
                for chain, values in enumerate(_flat(self._by_chain(name))):
                    self._writer.add_histogram(f"{name}/chain {chain}", values, step)
        due = max(2 * self._diagnosed, _FIRST_DIAGNOSIS)
        if self._collector is not None and len(self._collector) >= due:
            self.log_diagnostics(self._collector)
        self._loss = None

    def _log_sampler(self, step: int) -> None:
        before, self._counts = self._counts, self.sampler.diagnostics()
        change = {name: count - before[name] for name, count in self._counts.items()}
        values = {
            "wall_contact_rate": change["wall_contacts"] / max(change["moves"], 1),
            "missed_ray_rate": change["missed_rays"] / max(change["wall_contacts"], 1),
            "capped_solves": self._counts["capped_solves"],
            "divergences": self._counts["divergences"],
            "skipped": self._counts["skipped"],
        }
        if is_exact(self.sampler):
            values["acceptance_rate"] = change["accepted"] / max(change["moves"], 1)
            self._loss = last_loss(self.sampler)
        if (end := warm_up_end(self.sampler)) != 0:
            values["warming_up"] = end is None or step <= end
        for index, group in enumerate(self.sampler.param_groups[:_GROUPS_LOGGED]):
            values[f"lr/group {index}" if index else "lr"] = group["lr"]
        self._add_scalars(step, {f"sampler/{name}": value for name, value in values.items()})
        if isinstance(self._loss, Tensor | float):
            self._add_scalars(step, {"loss": self._loss})

    def _add_scalars(self, step: int, values: dict[str, Any]) -> None:
        for name, value in values.items() if self._writer else ():
            tensor = torch.as_tensor(value, device="cpu").detach().double()
            self._writer.add_scalar(name, float(tensor.mean()), step)
            if tensor.numel() > 1:
                mean, sd = float(tensor.mean()), float(tensor.std())
                tags = f"{name}/sd", *page.band_tags(name)
                for tag, number in zip(tags, (sd, mean - sd, mean + sd), strict=True):
                    self._writer.add_scalar(tag, number, step)
            banded = self._scores.get(name, False) or tensor.numel() > 1
            if not name.startswith(_OWN_TAGS) and self._scores.get(name) != banded:
                self._scores[name] = banded
                self._lay_out()

    def _lay_out(self) -> None:
        traces = [label for _, labels in self._traces.values() for label in labels]
        kinds = {
            "exact": is_exact(self.sampler),
            "automatic": warm_up_end(self.sampler) != 0,
            "diagnosed": self._collector is not None,
        }
        self._writer.add_layout(page.layout(self._scores, traces if self._chains else [], **kinds))

    def _name_parameters(self, model: nn.Module | None) -> dict[str, Tensor]:
        known = {} if model is None else {id(t): name for name, t in named_tensors(model).items()}
        return {known.get(id(p), name): p for name, p in sampled_parameters(self.sampler).items()}

    def _by_chain(self, name: str) -> Tensor:
        values = local(self._params[name]).detach()
        return (values if self.sampler.defaults["chains"] else values.unsqueeze(0))[: self._chains]


def _flat(values: Tensor) -> Tensor:
    return values.unsqueeze(-1).flatten(1)
