"""Under torchrun, each process runs chains of its own, and all get one result."""

from __future__ import annotations

import atexit
import importlib
import os
from typing import Any, TypeVar

import torch.distributed as dist

from torch_srnl.inference.run import Outcome
from torch_srnl.optim.processes import world
from torch_srnl.posterior import Samples

T = TypeVar("T")


def join_launched_processes() -> None:
    """Start a process group, if torchrun has launched several processes and there is none yet."""
    is_launched = "TORCHELASTIC_RUN_ID" in os.environ and int(os.getenv("WORLD_SIZE", "1")) > 1
    if is_launched and dist.is_available() and not dist.is_initialized():
        # An optimizer imports this module, whose default arguments would then keep the group alive.
        # Its threads would outlast `_leave`, and could abort the process as Python shuts down.
        importlib.import_module("torch.distributed.nn")
        dist.init_process_group("gloo")
        atexit.register(_leave)


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def from_all_ranks(own: T) -> list[T]:
    """Each rank's value, in the order of the ranks. Every rank must call this."""
    if world()[1] == 1:
        return [own]
    gathered: list[Any] = [None] * world()[1]
    dist.all_gather_object(gathered, own)
    return gathered


def pool(own: Outcome) -> Outcome:
    """The chains of all ranks, cut to the shortest. If one rank has stopped, they all stop."""
    outcomes = from_all_ranks(own)
    stop = next((outcome.stop for outcome in outcomes if outcome.stop), None)
    fewest = min(outcome.samples.draws for outcome in outcomes)
    runs = (outcome.samples for outcome in outcomes)
    return Outcome(Samples.join([it[:fewest] if it.draws > fewest else it for it in runs]), stop)
