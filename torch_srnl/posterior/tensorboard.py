"""A sampler's progress in TensorBoard."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_srnl.core import checks
from torch_srnl.core.types import Numbers
from torch_srnl.optim import (
    health,
    is_exact,
    last_loss,
    sampled_parameters,
    steps_taken,
    warm_up_end,
)
from torch_srnl.optim.processes import local, world
from torch_srnl.posterior import page
from torch_srnl.posterior.collector import SampleCollector
from torch_srnl.posterior.diagnostics import evenly_spaced, label_elements, summarise, worst_of
from torch_srnl.posterior.ensemble import Ensemble
from torch_srnl.posterior.events import EventFolder
from torch_srnl.posterior.layer_watch import LayerWatch
from torch_srnl.posterior.probe import Probe, ProbeLike
from torch_srnl.posterior.recorder import Follower
from torch_srnl.posterior.source import Source, named_tensors
from torch_srnl.posterior.summary import elements_of

_DIAGNOSED_ELEMENTS = 50
"""The most elements for which R-hat and the ESS are worked out."""

_FIRST_DIAGNOSIS = 64
"""R-hat and the ESS are first worked out at this many draws, and again whenever those double."""

_FIRST_PROBED = 8
"""For a probe's predictions they are first worked out at this many, as a network has few draws."""

_PROBED_GROWTH = 1.25
"""Their R-hat and ESS are worked out again when the draws have grown by this factor."""

_GROUPS_LOGGED = 8
"""The most parameter groups whose lr is logged."""


class TensorBoardLogger(Follower):
    """Logs to TensorBoard whether a run has settled, is mixing and predicts well.

    The Custom Scalars tab, ``localhost:6006/#custom_scalars``, shows it all on one page.
    `TensorBoardLogger.log` adds your own numbers. The amount written is bounded, however large the
    model. Of replicated processes only the first writes; independent ones each get a folder.

    Args:
        log_dir: the folder for the event files.
        sampler: the sampler to follow.
        model: a source of names, if the sampler was not given named parameters. A probe runs on it,
            or else on the collector's model.
        collector: if given, the worst ESS and R-hat among 50 of its elements are logged at 64
            draws, and each time that the draws have doubled.
        probe: inputs as in `Samples.summary`, which need a collector. The ESS and R-hat are then
            those of up to 100 of their predictions. They are logged at 8 draws, and each time that
            the draws have grown by a quarter.
        targets: the probe's class numbers, one-hot rows, binary labels or values. They give the
            scores of the present weights, and of the ensemble of the draws so far.
        every: steps between scalars.
        histogram_every: steps between histograms, each of at most 10,000 finite values.
        max_traces: the most elements that are traced for each chain.
        max_histograms: the most tensors with a histogram for each chain.
        max_chains: the most chains with traces and histograms.
        max_layers: the most layers with a norm, a temperature and a share of moves at the wall.

    Notes:
        - **The loss** is what a closure passed to ``step`` returns. In a loop with no closure, call
          ``logger.log(loss=losses)`` with each chain's loss, or no energy is logged. Sharded
          parameters have no energy.
        - **The probe** costs a forward pass at each draw and, with ``targets``, another whenever
          scalars are written. The model is taken for a classifier if it gives several values for
          each target, or if all targets are 0 or 1. It may then give logits or probabilities. Any
          other model gets only an MSE. Without ``targets``, R-hat is that of the outputs as they
          are.
        - **The temperature** is a layer's kinetic energy over its expected value. Without a
          momentum, the step's length stands for the velocity. For a Gaussian law it is the factor
          by which the variance is too large, on average over the layer, so one hot direction among
          many hardly shows. It reads low if a momentum is below 0.5, or if there is none and many
          coordinates touch a wall. `ReflectedHMC` has no such chart, as its Metropolis test keeps
          the temperature right.
        - **The share of moves at the wall** is common to layers that lie in one set, and on an
          accelerator to those that step together. `ReflectedHMC` gives only the total.
        - **Resuming** from a checkpoint hides what the folder holds beyond that step. So does a new
          run in an old folder. A copy or a pickle of the logger resumes the folder in a new file;
          make it together with the sampler's, as for `SampleCollector`.
        - **Queued events** are written when the process ends normally, as a collector's draws are.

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

    _ensemble: Ensemble | None = None
    _layers: LayerWatch | None = None
    _has_closure = False
    _energy_visit = 0

    def __init__(
        self,
        log_dir: str | os.PathLike[str],
        sampler: Optimizer,
        *,
        model: nn.Module | None = None,
        collector: SampleCollector | None = None,
        probe: ProbeLike | None = None,
        targets: Numbers | None = None,
        every: int = 10,
        histogram_every: int = 100,
        max_traces: int = 8,
        max_histograms: int = 8,
        max_chains: int = 4,
        max_layers: int = 12,
    ) -> None:
        super().__init__(sampler)
        self.every = checks.integer("every", every, at_least=1)
        self.histogram_every = checks.integer("histogram_every", histogram_every, at_least=1)
        self._chains = min(
            checks.integer("max_chains", max_chains, at_least=0),
            self.sampler.defaults["chains"] or 1,
        )
        self._params = self._name_parameters(model)
        if model is None and collector is not None:
            model = collector._source.model
        self._layers = LayerWatch(
            self._name_parameters(model), checks.integer("max_layers", max_layers, at_least=0)
        )
        if probe is not None:
            if collector is None:
                raise ValueError("a probe needs collector=, whose draws make up the ensemble")
            source = collector._source if model is None else Source(model, self.sampler)
            self._ensemble = Ensemble(source, collector, Probe(probe), targets)
        elif targets is not None:
            raise ValueError("targets need probe=, the inputs that they belong to")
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

        Of a value for each chain, the mean is logged, and the sd under ``<name>/sd``. ``loss`` is
        taken to be the training loss, from which the energy follows. All that was logged so far
        is then written out.
        """
        try:
            tensors = {name: torch.as_tensor(value, device="cpu") for name, value in values.items()}
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"log takes numbers or tensors, got {values}") from error
        step = steps_taken(self.sampler) if step is None else step
        self._add_scalars(step, tensors)
        if "loss" in tensors and "energy" not in tensors and not self._has_closure:
            # One number for several chains could be their sum or their mean.
            is_each_chains = tensors["loss"].numel() == (self.sampler.defaults["chains"] or 1)
            visit = math.ceil(steps_taken(self.sampler) / self.every)
            if is_each_chains and visit != self._energy_visit:
                self._energy_visit = visit
                self._log_energy(step, tensors["loss"])
        self.flush()

    def log_diagnostics(self, collector: SampleCollector) -> None:
        """Log the least bulk and tail ESS and the largest R-hat among up to 50 elements."""
        self._diagnosed = len(collector)
        if self._writer and self._diagnosed:
            # Not by summary(), which would warn that a run under way has not converged.
            labels, values = elements_of(collector.samples, None, _DIAGNOSED_ELEMENTS)
            self.log(None, **_under("diagnostics", worst_of(summarise(values, labels))))

    def flush(self) -> None:
        """Write out what is queued."""
        if self._writer:
            self._writer.flush()

    def close(self) -> None:
        """Log the last diagnostics, close the files, and stop following the sampler."""
        super().close()
        if self._writer:
            if self._collector is not None and len(self._collector) > self._diagnosed:
                self._diagnose(self._collector)
            if self._ensemble and steps_taken(self.sampler) % self.every:
                self.log(None, **_under("ensemble", self._ensemble.scores()))
            self._writer.close()
            self._writer = None

    def _before(self, sampler: Optimizer, args: Any, kwargs: Any) -> Any:
        """Prepare the step's measurements, and wrap its closure so as to record the loss."""
        super()._before(sampler, args, kwargs)
        if self._step_before != self._last_step:
            self._resume_at(self._step_before)
        if self._layers and (self._step_before + 1) % self.every == 0:
            self._layers.prepare(self.sampler)
        closure, self._loss = args[1] if len(args) > 1 else kwargs.get("closure"), None
        if closure is None:
            return None

        def recording_closure() -> Any:
            self._loss = closure()
            return self._loss

        return args[:1], kwargs | {"closure": recording_closure}

    def _resume_at(self, step: int) -> None:
        """Hide the events beyond this step, and restart the counts.

        This is called before the first step, and after a checkpoint has been loaded.
        """
        if self._writer.had_events or self._last_step is not None:
            self._writer.purge(step + 1)
            self._lay_out()  # a copy may find its folder gone
        self._last_step, self._counts, self._diagnosed = step, self.sampler.diagnostics(), 0
        if self._layers:
            self._layers.restart(self.sampler)
        if self._ensemble:
            self._ensemble.restart()

    def _stepped(self, step: int) -> None:
        self._last_step = step
        if self._ensemble:
            self._ensemble.follow()
        if step % self.every == 0:
            self._log_sampler(step)
            self._log_model(step)
            for name, (picked, labels) in self._traces.items():
                for chain, values in enumerate(_flat(self._by_chain(name))[:, picked].tolist()):
                    for label, value in zip(labels, values, strict=True):
                        self._writer.add_scalar(f"trace/{label}/chain {chain}", value, step)
        if step % self.histogram_every == 0:
            for name in self._histograms:
                for chain, values in enumerate(_flat(self._by_chain(name))):
                    self._writer.add_histogram(f"{name}/chain {chain}", values, step)
        due = max(2 * self._diagnosed, _FIRST_DIAGNOSIS)
        if self._ensemble:
            due = max(math.ceil(_PROBED_GROWTH * self._diagnosed), _FIRST_PROBED)
        if self._collector is not None and len(self._collector) >= due:
            self._diagnose(self._collector)
        self._loss = None

    def _diagnose(self, collector: SampleCollector) -> None:
        if self._ensemble is None:
            self.log_diagnostics(collector)
        else:
            self._ensemble.follow()
            self._diagnosed = self._ensemble.draws
            self.log(None, **_under("predictions", self._ensemble.mixing()))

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
        self._add_scalars(step, _under("sampler", values))
        self._has_closure = isinstance(self._loss, Tensor | float)
        if self._has_closure:
            loss = torch.as_tensor(self._loss, device="cpu")
            self._add_scalars(step, {"loss": loss})
            chains = self.sampler.defaults["chains"] or 1
            self._log_energy(step, loss / chains if loss.numel() == 1 else loss)  # of their sum

    def _log_energy(self, step: int, losses: Tensor) -> None:
        if not self._writer or (is_exact(self.sampler) and not self._has_closure):
            return
        if is_exact(self.sampler) or losses.numel() in (1, self.sampler.defaults["chains"]):
            energies = health.energy(self.sampler, losses.detach())
            if energies is not None:
                self._add_scalars(
                    step, {"energy": energies if losses.numel() > 1 else energies.mean()}
                )

    def _log_model(self, step: int) -> None:
        if self._layers:
            values = self._layers.measure(self.sampler, max(self._chains, 1))
            self._add_scalars(step, _under("layers", values))
        if self._ensemble:
            self._add_scalars(step, _under("one_draw", self._ensemble.scores_now()))
            self._add_scalars(step, _under("ensemble", self._ensemble.scores()))

    def _add_scalars(self, step: int, values: dict[str, Any]) -> None:
        known = dict(self._scores)
        for name, value in values.items() if self._writer else ():
            tensor = torch.as_tensor(value, device="cpu").detach().double()
            self._writer.add_scalar(name, float(tensor.mean()), step)
            if tensor.numel() > 1:
                mean, sd = float(tensor.mean()), float(tensor.std())
                tags = f"{name}/sd", *page.band_tags(name)
                for tag, number in zip(tags, (sd, mean - sd, mean + sd), strict=True):
                    self._writer.add_scalar(tag, number, step)
            self._scores[name] = self._scores.get(name, False) or tensor.numel() > 1
        if self._scores != known:
            self._lay_out()

    def _lay_out(self) -> None:
        traces = [label for _, labels in self._traces.values() for label in labels]
        self._writer.add_layout(page.layout(self._scores, traces if self._chains else []))

    def _name_parameters(self, model: nn.Module | None) -> dict[str, Tensor]:
        known = {} if model is None else {id(t): name for name, t in named_tensors(model).items()}
        return {known.get(id(p), name): p for name, p in sampled_parameters(self.sampler).items()}

    def _by_chain(self, name: str) -> Tensor:
        values = local(self._params[name]).detach()
        return (values if self.sampler.defaults["chains"] else values.unsqueeze(0))[: self._chains]


def _under(folder: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{folder}/{name}": value for name, value in values.items()}


def _flat(values: Tensor) -> Tensor:
    return values.unsqueeze(-1).flatten(1)
