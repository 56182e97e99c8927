"""The checkpoint that `sample` keeps beside its draws, so that the same call goes on with a run."""

from __future__ import annotations

import io
import math
import pickle
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_srnl.core import checks
from torch_srnl.core.files import write_atomically
from torch_srnl.core.plain import same_plain
from torch_srnl.core.precision import host_float64
from torch_srnl.inference.density import Density
from torch_srnl.inference.forms import Point
from torch_srnl.optim import Sampler, kind_of, log_prior, mark_tuned
from torch_srnl.optim.processes import world
from torch_srnl.posterior.directory import Manifest
from torch_srnl.posterior.source import STATISTIC

FORMAT = 1
"""The version of the checkpoint's format."""

_OPTIONS = ("temperature", "num_data", "weight_decay", "scope", "momentum", "boundary")
"""The options of a sampler that decide the law of its draws, and that no warm-up changes."""

_LOG_DENSITY = STATISTIC + "lp"

_DRAWS_COMPARED = 128
"""The most stored draws of a chain whose loss is checked. A changed model may differ only in a
tail."""

_SAME_LOSS = 1e-4
"""The change of a loss that compiling, or another machine, could explain."""


@dataclass
class RunRecord:
    """What a run has settled and found, beyond its sampler's own state."""

    thin: int = 1
    warnings: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """What the warm-up saw that matters only if the draws do not converge."""

    was_cut_short: bool = False
    """Whether the time ran out during the warm-up."""

    has_failed: bool = False
    """Whether the warm-up left a fault that the draws' diagnostics may not show."""


@dataclass
class Checkpoint:
    """One process's file in a sample directory."""

    directory: Path
    sampler: Sampler
    parameters: Point
    density: Density

    def save(self, record: RunRecord) -> None:
        state = {
            "format": FORMAT,
            "processes": world()[1],
            "sampler": self.sampler.state_dict(),
            "parameters": {name: each.detach().cpu() for name, each in self.parameters.items()},
            "losses": self._losses(),
            "record": asdict(record),
        }
        torch.save(state, buffer := io.BytesIO())
        self.directory.mkdir(parents=True, exist_ok=True)
        write_atomically(_path(self.directory), buffer.getvalue())

    @torch.no_grad()
    def load(self, state: dict[str, Any], seed: int | None) -> RunRecord:
        """Take up what `read_checkpoint` gave. Raise if that is not the run asked for."""
        if difference := self._difference(state, seed):
            raise _taken(self.directory, difference)
        if not self._explains_stored_draws():
            raise _taken(self.directory, "its log density or its prior differs")
        for name, parameter in self.parameters.items():
            parameter.copy_(state["parameters"][name])
        self.sampler.load_state_dict(state["sampler"])
        mark_tuned(self.sampler)
        is_same = torch.allclose(self._losses(), state["losses"], _SAME_LOSS, _SAME_LOSS)
        if not is_same and self.density.is_repeatable():
            raise _taken(self.directory, "its log density or its prior differs")
        return RunRecord(**state["record"])

    def _difference(self, state: dict[str, Any], seed: int | None) -> str:
        theirs, ours = state["sampler"]["param_groups"][0], self.sampler.state_dict()
        pairs = {
            "sampler": (theirs["sampler"], kind_of(self.sampler)),
            "tempering": ("ladders" in state["sampler"], "ladders" in ours),
            "seed": (theirs["seed"], theirs["seed"] if seed is None else seed),
            "number of chains": (theirs["chains"], self.sampler.defaults["chains"]),
            "number of processes": (state["processes"], world()[1]),
        }
        pairs |= {key: (theirs.get(key), self.sampler.defaults.get(key)) for key in _OPTIONS}
        for name, (stored, asked) in pairs.items():
            if stored != asked:
                return f"its {name} is {stored}, not {asked}"
        if _kinds(state["parameters"]) != _kinds(self.parameters):
            return "its parameters differ"
        if not same_plain(theirs["constraint"], ours["param_groups"][0]["constraint"]):
            return "its constraint or its prior differs"
        return ""

    def _explains_stored_draws(self) -> bool:
        """Whether the losses at some of the draws are those that an exact sampler stored there."""
        manifest, options = Manifest.read(self.directory, world()[0]), self.sampler.defaults
        is_plain = (
            options["num_data"] == options["temperature"] == 1 and not options["weight_decay"]
        )
        if not (manifest and manifest.chunks and _LOG_DENSITY in manifest.run.fields and is_plain):
            return True
        chunk = max(manifest.chunks, key=len)
        draws = {name: chunk.read(name) for name in (*self.parameters, _LOG_DENSITY)}
        for index in range(0, len(chunk), math.ceil(len(chunk) / _DRAWS_COMPARED)):
            for name, parameter in self.parameters.items():
                parameter.copy_(draws[name][:, index])
            stored = -draws[_LOG_DENSITY][:, index]
            if not torch.allclose(self._losses(), stored, _SAME_LOSS, _SAME_LOSS):
                return False
        return True

    def _losses(self) -> Tensor:
        """Minus the log posterior of each chain, which tells one model from another."""
        return host_float64(self.density()) - log_prior(self.sampler)


def read_checkpoint(directory: Path) -> dict[str, Any] | None:
    """This process's checkpoint, or None if the directory is free for a new run."""
    if directory.exists() and not directory.is_dir():
        raise NotADirectoryError(f"{directory} is a file, not a directory for samples")
    if not (path := _path(directory)).exists():
        if Manifest.read(directory, world()[0]) is not None:
            raise _taken(directory, "it has draws, but no checkpoint of sample")
        return None
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError) as error:
        message = f"the checkpoint {path} is damaged; load_samples still opens the draws"
        raise ValueError(message) from error
    checks.readable("run", state, FORMAT)
    return state


def chains_of(state: dict[str, Any]) -> int:
    """The number of chains in a checkpoint."""
    return state["sampler"]["param_groups"][0]["chains"]


def _path(directory: Path) -> Path:
    return directory / f"checkpoint-{world()[0]}.pt"


def _taken(directory: Path, difference: str) -> FileExistsError:
    return FileExistsError(
        f"{directory} holds another run ({difference}) and is left as it is. Choose a new directory"
    )


def _kinds(parameters: Point) -> list[tuple[object, ...]]:
    return [(name, each.shape, each.dtype) for name, each in parameters.items()]
