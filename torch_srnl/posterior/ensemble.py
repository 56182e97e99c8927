"""The running ensemble: a collector's draws so far, as seen in their predictions on a probe."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_srnl.core.types import Numbers
from torch_srnl.posterior import diagnostics
from torch_srnl.posterior.collector import SampleCollector
from torch_srnl.posterior.predictions import predictions_on_source
from torch_srnl.posterior.probe import Probe
from torch_srnl.posterior.scores import are_probabilities, as_double, classification_scores
from torch_srnl.posterior.source import Source

_DIAGNOSED_OUTPUTS = 100
"""The most predictions whose history is kept, for R-hat and the ESS."""

_SCORES = ("accuracy", "mse", "log_loss")


class Ensemble:
    """Runs the probe once for each draw, and keeps the predictions' sum and some of their traces.

    Attributes:
        draws: the number of draws of each chain so far.
    """

    def __init__(
        self, source: Source, collector: SampleCollector, probe: Probe, targets: Numbers | None
    ) -> None:
        self._source, self._collector, self._probe = source, collector, probe
        self._targets = None if targets is None else _flat_targets(as_double(targets))
        outputs = self._outputs_now()
        self._classes = 0 if self._targets is None else _count_classes(outputs[0], self._targets)
        self._traced = diagnostics.evenly_spaced({"": outputs.shape[1:]}, _DIAGNOSED_OUTPUTS)[""]
        self._has_logits = False
        self.restart()

    def restart(self) -> None:
        """Make `follow` read the draws from the collector again."""
        self._forget()
        self._records, self._is_in_step = self._collector._records, False

    def _forget(self) -> None:
        self.draws, self._sum = 0, torch.zeros((), dtype=torch.float64, device="cpu")
        self._traces: list[Tensor] = []

    def follow(self) -> None:
        """Take in any new draw. Call this after each step, once the collector has seen that
        step."""
        draws, had_logits = len(self._collector), self._has_logits
        is_new = self._collector._records != self._records
        if is_new and self._is_in_step and draws == self.draws + 1:
            self._add(self._outputs_now())
        # The first draw after a checkpoint replaces those that the collector had beyond it.
        is_stale = (is_new and not self._is_in_step) or had_logits != self._has_logits
        if is_stale or draws != self.draws:
            self._catch_up()
        self._records, self._is_in_step = self._collector._records, self._is_in_step or is_new

    def scores(self) -> dict[str, float]:
        """The scores of the mean prediction over all chains and draws."""
        return self._score(self._sum / self.draws) if self.draws else {}

    def scores_now(self) -> dict[str, float]:
        """The mean over the chains of the scores that their present weights get."""
        if self._targets is None:
            return {}
        had_logits = self._has_logits
        each = [self._score(values) for values in self._predictions(self._outputs_now())]
        if had_logits != self._has_logits and self.draws:
            self._catch_up()
        return {name: sum(scores[name] for scores in each) / len(each) for name in each[0]}

    def mixing(self) -> dict[str, float]:
        """The worst and the typical R-hat of the predictions, and their least ESS."""
        values = torch.stack(self._traces, 1)
        table = diagnostics.summarise(values, [""] * values.shape[-1])
        return diagnostics.worst_of(table) | {"median_r_hat": table["r_hat"].median()}

    def _outputs_now(self) -> Tensor:
        return self._source.call(self._probe, {})

    def _catch_up(self) -> None:
        """Read all the collector's draws again, and once more if the outputs prove to be logits."""
        had_logits, chains = self._has_logits, self._source.chains
        self._forget()
        if len(self._collector):
            for batch in predictions_on_source(self._source, self._collector.samples, self._probe):
                for outputs in batch.split(chains):
                    self._add(outputs)
        if had_logits != self._has_logits:
            self._catch_up()

    def _add(self, outputs: Tensor) -> None:
        values = self._predictions(outputs)
        self._traces.append(values.flatten(1)[:, self._traced])
        self._sum, self.draws = self._sum + values.mean(0), self.draws + 1

    def _predictions(self, outputs: Tensor) -> Tensor:
        """The outputs as ``(chain, case, column)``. A classifier's logits become probabilities."""
        values = as_double(outputs).reshape(len(outputs), -1, max(self._classes, 1))
        if self._classes and values.isfinite().all() and not are_probabilities(values):
            self._has_logits = True
        if not self._has_logits:
            return values
        return values.sigmoid() if self._classes == 1 else values.softmax(-1)

    def _score(self, values: Tensor) -> dict[str, float]:
        if self._targets is None:
            return {}
        if not self._classes:
            return {"mse": float((values[:, 0] - self._targets).square().mean())}
        if not are_probabilities(values):  # the run has diverged
            return dict.fromkeys(_SCORES, math.nan)
        scores = classification_scores(values, self._targets)
        return {name: scores[name] for name in _SCORES}


def _flat_targets(targets: Tensor) -> Tensor:
    """The targets as a vector. One-hot rows become class numbers."""
    is_binary = ((targets == 0) | (targets == 1)).all()
    if targets.ndim > 1 and targets.shape[-1] > 1 and is_binary and (targets.sum(-1) == 1).all():
        return targets.argmax(-1).flatten().double()
    return targets.flatten()


def _count_classes(outputs: Tensor, targets: Tensor) -> int:
    """The outputs for each target: 1 for a binary classifier, and 0 for a regression."""
    if outputs.numel() == len(targets):
        return int(bool(((targets == 0) | (targets == 1)).all()))
    classes = outputs.shape[-1] if outputs.ndim else 1
    if outputs.numel() != classes * len(targets):
        raise ValueError(
            f"there are {len(targets)} targets, but the probe's predictions have shape "
            f"{tuple(outputs.shape)}. They need one value for each, or the classes on the last axis"
        )
    if not torch.isin(targets, torch.arange(classes, device="cpu")).all():
        raise ValueError(
            f"the model gives {classes} values for each target, so targets must be class numbers "
            f"from 0 to {classes - 1}. Otherwise give as probe a function that picks the "
            "predictions that have targets, such as a regression's means"
        )
    return classes
