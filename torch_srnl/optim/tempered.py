"""The sampler behind ``sample(tempering=True)``. Its parameters hold the top of each ladder."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_srnl.kernels import Info
from torch_srnl.kernels.base import MetropolisTest
from torch_srnl.kernels.tempering import SHORT, Replicas, Scan, Tempering
from torch_srnl.optim.access import mark_tuned, possible_bindings
from torch_srnl.optim.adoption import slots_of, tuning_stream
from torch_srnl.optim.binding import Binding
from torch_srnl.optim.closure import Closure
from torch_srnl.optim.hmc import ReflectedHMC, statistics_of
from torch_srnl.optim.sampler import steps_taken
from torch_srnl.target import Evaluation
from torch_srnl.target.checks import energy_resolution
from torch_srnl.target.tempered import TemperedTarget, Terms
from torch_srnl.tuning.ladder import Ladder
from torch_srnl.tuning.tally import Tally
from torch_srnl.tuning.tempering import LadderWarmUp


@dataclass
class Ladders:
    """The state of a tempered run: its target, its settings, its replicas and its tally."""

    bindings: list[Binding]
    target: TemperedTarget
    settings: Ladder
    state: Replicas
    tally: Tally

    def __post_init__(self) -> None:
        self.kernel: Tempering = self.settings.kernel(self.target.whole, slots_of(self.bindings))

    def at_top(self, batch: Any) -> Any:
        """The rows of a batch that belong to the top rung, whose law is the posterior."""
        return batch[-self.state.headings.shape[1] :]


class TemperedHMC(ReflectedHMC):
    """Each chain is the last rung of a ladder. A step takes its gradients from ``targets``.

    Attributes:
        targets: gives the posterior for a batch of that many vectors. The caller sets it.
    """

    targets: Callable[[int], TemperedTarget]
    ladders: Ladders
    _top: MetropolisTest

    @torch.no_grad()
    def warm_up(self, deadline: float) -> LadderWarmUp:
        """Fit the ladder, until that is done or ``time.monotonic()`` passes the deadline."""
        bindings, stream = possible_bindings(self), tuning_stream(self.defaults)
        start, count = [binding.block.read() for binding in bindings], self.defaults["chains"]
        done = LadderWarmUp(self.targets, slots_of(bindings), start, count, stream)
        for _ in done.steps():
            if time.monotonic() > deadline:
                break
        tally = Tally.after(done.ladder.betas, done.losses)
        self.ladders = Ladders(bindings, done.target, done.ladder, done.state, tally)
        self._write_top()
        mark_tuned(self)
        top = done.state.terms.tempered(np.ones(done.state.headings.size))
        top = Evaluation._make(map(self.ladders.at_top, top))
        self._check_resolution(energy_resolution(done.target.whole, top))
        return done

    def _take_trajectory(self, closure: Closure) -> Tensor:
        ladders, step = self.ladders, steps_taken(self)
        noise = ladders.bindings[0].stream.at(step)
        ladders.state, scan = ladders.kernel.step(ladders.state, ladders.target, noise)
        ladders.tally.add(ladders.state.losses, scan)
        self._write_top()
        info = self._of_top(scan)
        assert info.test is not None
        self._top, group = info.test, self.param_groups[0]
        group["step"] = step + 1
        group["accepted"] += int(info.test.is_accepted.sum())
        self._monitor.record_transition(info, None)
        return self._last_loss()

    def _write_top(self) -> None:
        ladders = self.ladders
        points = ladders.target.whole.points(ladders.at_top(ladders.state.position))
        for binding, x in zip(ladders.bindings, points, strict=True):
            binding.block.assign(x)

    def _of_top(self, scan: Scan) -> Info:
        """The top rung's part of a scan's `Info`.

        A long step is meant to fail in a narrow mode, so only the short ones' failures count.
        """
        test, at_top = scan.moves.test, self.ladders.at_top
        assert test is not None
        is_short = (scan.levels[-1] == SHORT)[:, None]
        events = at_top(scan.moves.events).clone()
        events[:, 1:] &= torch.from_numpy(is_short)
        test = test._replace(
            acceptance=at_top(test.acceptance),
            is_accepted=at_top(test.is_accepted),
            is_divergent=at_top(test.is_divergent) & is_short,
        )
        return scan.moves._replace(events=events, test=test)

    def _last_loss(self) -> Tensor:
        return self.ladders.at_top(self.ladders.state.terms.likelihood.loss)

    def _last_statistics(self) -> dict[str, Tensor]:
        of_prior = self.ladders.at_top(self.ladders.state.terms.prior.loss)
        return statistics_of(self._top, -(self._last_loss() + of_prior))

    def state_dict(self) -> dict[str, Any]:
        saved = _saved(self.ladders) if hasattr(self, "ladders") else None
        return super().state_dict() | {"ladders": saved}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        saved, bindings = state_dict["ladders"], possible_bindings(self)
        target = self.targets(saved["headings"].numel())
        pairs = zip(target.whole.parts, saved["knees"], strict=True)
        target = target.with_parts(
            [part.with_softplus_scales(own.repeat(part.rows)) for part, own in pairs]
        )
        device = target.whole.segments[0].device
        terms = Terms(*(Evaluation(each[0].to(device), *each[1:]) for each in saved["terms"]))
        headings = saved["headings"].numpy()
        state = Replicas(saved["position"].to(device), terms, headings, saved["parity"])
        tally = Tally(**{name: _loaded(value) for name, value in saved["tally"].items()})
        settings = Ladder(tally.betas, saved["metrics"], saved["steps"].numpy())
        self.ladders = Ladders(bindings, target, settings, state, tally)


def _plain(value: Any) -> Any:
    return torch.tensor(value, device="cpu") if isinstance(value, np.ndarray) else value


def _loaded(value: Any) -> Any:
    return value.numpy() if isinstance(value, Tensor) else value


def _saved(ladders: Ladders) -> dict[str, Any]:
    settings, state = ladders.settings, ladders.state
    return {
        "knees": [part.softplus_scales for part in ladders.target.whole.parts],  # the stored name
        "metrics": list(settings.metrics),
        "steps": _plain(settings.steps),
        "position": state.position,
        "terms": [list(each) for each in state.terms],
        "headings": _plain(state.headings),
        "parity": state.parity,
        "tally": {name: _plain(value) for name, value in vars(ladders.tally).items()},
    }
