"""Stepping a tuned sampler until its draws meet a goal. `sample` and the estimators share it."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_srnl.core.messages import progress_interval
from torch_srnl.core.types import LossClosure
from torch_srnl.optim import Sampler, steps_taken
from torch_srnl.posterior import SampleCollector, Samples, TensorBoardLogger

LR_BEFORE_TUNING = 1e-4
"""The lr with which a sampler is built. The warm-up replaces it."""

_LOG_EVERY = 20
"""Steps between the scalars that TensorBoard gets."""

_SAVE_SECONDS = 60.0
"""The seconds between checkpoints, which is about the most that a killed run has to repeat."""

Stop = Literal["interrupt", "time"]


class Goal(Protocol):
    """Says when a run has enough draws."""

    @property
    def first(self) -> int:
        """The draws of each chain at the first look."""

    def wanted(self, samples: Samples) -> int:
        """The draws of each chain at the next look. The run ends if it has that many already."""


class Outcome(NamedTuple):
    """The draws of a run so far."""

    samples: Samples
    stop: Stop | None
    """What ended the run before its goal did."""


def progress_bar(shown: bool | None, description: str = "sampling") -> tqdm:
    """A progress bar. If ``shown`` is None, it shows on a terminal or in a notebook."""
    disable = None if shown is None else not shown
    return tqdm(desc=description, unit="", disable=disable, mininterval=progress_interval())


@contextmanager
def one_thread(wanted: bool) -> Iterator[None]:
    """Run torch on one thread, if that is wanted.

    On small tensors threads gain nothing, and on a busy machine they wait for each other.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1 if wanted else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@dataclass
class Run:
    """A tuned sampler, and what becomes of its draws.

    Attributes:
        before_step: makes any moves of the model's own.
        scores: gives numbers for TensorBoard.
        log_end: writes more for TensorBoard when the run ends.
        save: stores what is needed to resume. It is called now and then, and at each look.
        pool: joins this process's outcome so far with those of the others.
    """

    tensors: nn.Module | Mapping[str, Tensor]
    sampler: Sampler
    closure: LossClosure
    burn_in: int = 0
    thin: int = 1
    directory: Path | None = None
    log_dir: Path | None = None
    before_step: Callable[[], None] = lambda: None
    scores: Callable[[], dict[str, Tensor]] = dict
    log_end: Callable[[TensorBoardLogger], None] = lambda logger: None
    save: Callable[[], None] = lambda: None
    pool: Callable[[Outcome], Outcome] = lambda outcome: outcome

    def until(self, goal: Goal, bar: tqdm, deadline: float = math.inf) -> Outcome:
        """Draw until the goal is met, Ctrl-C is pressed, or ``time.monotonic()`` is too late."""
        with ExitStack() as stack:
            collector = SampleCollector(
                self.tensors,
                self.sampler,
                burn_in=self.burn_in,
                thin=self.thin,
                directory=self.directory,
            )
            stack.enter_context(collector)
            logger = None
            if self.log_dir is not None:
                model = self.tensors if isinstance(self.tensors, nn.Module) else None
                logger = TensorBoardLogger(
                    self.log_dir, self.sampler, model=model, every=_LOG_EVERY
                )
                stack.enter_context(logger)
            is_interrupted = stack.enter_context(_interrupts_deferred())
            wanted = goal.first
            bar.set_description_str("sampling", refresh=False)
            bar.unit = " draws"
            bar.reset(wanted)
            while True:
                try:
                    stop = self._extend(collector, logger, bar, wanted, deadline, is_interrupted)
                except KeyboardInterrupt:
                    stop = "interrupt"
                self.save()
                outcome = self.pool(Outcome(collector.samples, stop))
                if logger and len(collector):
                    logger.log_diagnostics(collector)
                if (
                    outcome.stop
                    or (wanted := goal.wanted(outcome.samples)) <= outcome.samples.draws
                ):
                    if logger:
                        self.log_end(logger)
                    return outcome
                bar.total = wanted

    def _extend(
        self,
        collector: SampleCollector,
        logger: TensorBoardLogger | None,
        bar: tqdm,
        wanted: int,
        deadline: float,
        is_interrupted: threading.Event,
    ) -> Stop | None:
        """Step until each chain has the wanted draws. Return what stopped it sooner, if any."""
        saved = time.monotonic()
        while len(collector) < wanted and not is_interrupted.is_set():
            now = time.monotonic()
            if now > deadline and len(collector):
                return "time"
            if now > saved + _SAVE_SECONDS:
                saved = now
                self.save()
            self._step(logger)
            bar.update(len(collector) - bar.n)
        return "interrupt" if is_interrupted.is_set() else None

    def _step(self, logger: TensorBoardLogger | None) -> None:
        self.before_step()
        self.sampler.step(self.closure)
        if logger and steps_taken(self.sampler) % _LOG_EVERY == 0:
            with torch.no_grad():
                logger.log(None, **self.scores())


@contextmanager
def _interrupts_deferred() -> Iterator[threading.Event]:
    """Ctrl-C only sets the event, so that no draw is half stored. A second one acts at once."""
    event = threading.Event()
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield event
        return

    def defer(*_: object) -> None:
        event.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, defer)
    try:
        yield event
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
