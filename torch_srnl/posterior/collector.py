"""Collecting draws as a sampler steps."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.optim import Optimizer

from torch_srnl.core import checks
from torch_srnl.core.lifetime import finalize
from torch_srnl.core.types import ModelFunction, NamedTensors
from torch_srnl.optim import Chains, kind_of, seed_was_given, steps_taken, warm_up_end
from torch_srnl.optim.processes import world
from torch_srnl.posterior.accumulator import moments_of
from torch_srnl.posterior.chunks import MemoryChunk
from torch_srnl.posterior.directory import Run
from torch_srnl.posterior.evaluation import gathered
from torch_srnl.posterior.export import Coords, Dims
from torch_srnl.posterior.pointwise import LogLikelihood
from torch_srnl.posterior.predictions import (
    check_frozen_weights,
    predictions_on_source,
    predictor_of,
)
from torch_srnl.posterior.predictor import Predictor
from torch_srnl.posterior.probe import Probe, ProbeLike
from torch_srnl.posterior.recorder import Recorder
from torch_srnl.posterior.samples import Samples
from torch_srnl.posterior.store import DirectoryStore, MemoryStore
from torch_srnl.posterior.summary import summary_of_outputs

if TYPE_CHECKING:
    import pandas as pd
    from arviz import InferenceData

_FORMAT = 2
"""The version of `SampleCollector.state_dict`. Since 2, a chunk holds a constant tensor once."""


class SampleCollector(Recorder):
    """Copies the model's parameters and buffers after every ``thin``-th step beyond ``burn_in``.

    Args:
        model_or_named_tensors: a module, a mapping from names to tensors, or such pairs.
        sampler: the sampler to follow.
        burn_in: steps to let pass first, counted from now or from the end of the warm-up of
            ``lr="auto"``.
        thin: steps from one draw to the next.
        directory: where to stream the draws, so that memory stays flat; None keeps them in memory.
            A directory that holds this same run is resumed.
        when: a function of no arguments; a draw is taken only if it returns true.
        store_frozen: whether to store the frozen parameters, which is done once. With False only
            their checksums are stored, and a model that predicts must bring the same weights.

    Notes:
        **When draws are taken.** The first comes after step ``burn_in + thin``. Steps that move
        nothing, and those of `tune`, do not count.

        **Tensors that are not sampled.** A frozen weight or a buffer is stored once, and again only
        if it changes. To see that, the collector keeps a copy in the host's memory and compares it
        at each draw. With ``store_frozen=False`` it keeps no copy of a frozen parameter, whose name
        is then not among the draws. A model that predicts must have the same weights in the same
        dtype, or it is refused. Sparse buffers are not stored: predictions use the model's own, and
        a change to one gets a warning.

        **With a directory:**

        - Draws are written when 32 MB, 1,000 draws or a minute's worth have gathered. They are also
          written by `SampleCollector.flush`, whenever the sampler's ``state_dict()`` is taken, and
          when the process ends normally. Leaving a ``with Pool()`` block kills its workers, so
          there each task must close its collector.
        - A crash or a full disk loses no draw that was written, and the directory still opens.
          After a failed write the draws stay in memory, and the next flush tries again. On a file
          system without ``fsync``, this holds for a crash of the program but not of the machine.
        - To resume, load the model's and the sampler's checkpoint, and make the same collector.
          Steps that the directory has are not stored twice. If they come out differently, as when
          the batches' order was not restored, the stored draws are kept and there is a warning.
        - Another run's directory raises ``FileExistsError``, and is not touched. A run is known by
          its sampler, seed, chains, tensors, ``burn_in`` and ``thin``, and on a fresh start also by
          its draws.

        **Copies and pickles.** Copy or pickle the model, the sampler and the collector in one call,
        as in ``torch.save((model, sampler, collector), path)``. The collector's copy has the draws
        so far and, unless it was closed, follows the sampler's copy. One that is saved alone
        follows only its own copy of the sampler.

        - A copy with a directory resumes it at its first step. Go on with only one of the two, as
          whichever finds the other's new draws there raises ``FileExistsError``.
        - Functions such as ``when`` are not copied, and ``pickle`` refuses a lambda.
        - A slice of a parameter may become a separate tensor in the copy, which then stops
          collecting with a warning.
        - If a model has buffers that change, pass the model itself. ``pickle`` separates the
          buffers from those in a ``state_dict()``.

    Example:
        >>> x = torch.zeros(4, 2, requires_grad=True)  # four chains
        >>> sampler = PSGLD([x], 0.1, chains=4)
        >>> collector = SampleCollector({"x": x}, sampler, burn_in=20, thin=2)
        >>> for _ in range(100):
        ...     sampler.zero_grad()
        ...     (x.square().sum() / 2).backward()
        ...     sampler.step()
        >>> collector.samples["x"].shape  # (chain, draw, ...)
        torch.Size([4, 40, 2])
    """

    _records = 0
    """How many draws it has been offered, with those that replaced others after a checkpoint."""

    def __init__(
        self,
        model_or_named_tensors: NamedTensors,
        sampler: Optimizer,
        *,
        burn_in: int = 0,
        thin: int = 1,
        directory: str | os.PathLike[str] | None = None,
        when: Callable[[], bool] | None = None,
        store_frozen: bool = True,
    ) -> None:
        super().__init__(model_or_named_tensors, sampler, burn_in, thin, when, store_frozen)
        self._store, self._rejoin = MemoryStore(), False
        if directory is not None:
            rank, independent = world()[0], self.sampler.defaults["processes"] == "independent"
            self._store = DirectoryStore(
                Path(directory), rank * independent, writes=independent or not rank
            )
            # A new sampler may yet load the checkpoint that makes it the directory's run.
            self._open(ignore_seed=self._origin == 0 and not seed_was_given(self.sampler))
        self._attach()

    def __getstate__(self) -> dict[str, Any]:
        """A copy is a checkpoint: the draws so far are flushed, so that only one side owns them."""
        self.flush()
        return super().__getstate__()

    def __len__(self) -> int:
        """The number of draws of each chain."""
        return len(self._store)

    def __bool__(self) -> bool:
        return True

    @property
    def samples(self) -> Samples:
        """This process's draws so far: each name maps to a tensor ``(chain, draw, ...)``."""
        source, parts = self._source, [self._store.chunks()]
        return Samples(source.stored_fields, source.chains, parts, warm_up_end(self.sampler))

    def predict(self, fn: ModelFunction, *, vectorize: bool | None = None) -> Tensor:
        """``fn(model)`` for each draw, shaped ``(chain, draw, ...)``.

        The model holds the draw's parameters and buffers, such as BatchNorm's statistics. It runs
        in evaluation mode and without gradients, and is then left as it was.

        Args:
            fn: returns a tensor. If the sampler has ``chains``, its first axis must be the chain.
                If the collector has no model, ``fn`` is given the draw's named tensors.
            vectorize: as in `Samples.predict`.
        """
        return self._predict(self.samples, fn, vectorize)

    def predict_moments(
        self, fn: ModelFunction, *, vectorize: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance of `SampleCollector.predict` over all draws, in constant memory."""
        return moments_of(predictions_on_source(self._source, self.samples, fn, vectorize))

    def predictor(self, *, chunk_size: int | None = None) -> Predictor:
        """A `Predictor` that runs the collector's model, which may be `Chains`, at each draw so
        far.

        Args:
            chunk_size: as in `Samples.predictor`.
        """
        model, samples = self._source.model, self.samples
        if not isinstance(model, Chains):
            if model is None or self._source.batched:
                raise ValueError(
                    "this collector has no model that runs a single draw: call "
                    "collector.samples.predictor(model), with a model that has no chain axis"
                )
            return samples.predictor(model, chunk_size=chunk_size)
        check_frozen_weights(samples, self._source.tensors())
        return predictor_of(samples, model.module, chunk_size)

    def summary(
        self,
        names: Sequence[str] | None = None,
        *,
        max_rows: int = 2000,
        probe: ProbeLike | None = None,
    ) -> pd.DataFrame:
        """The `Samples.summary` of the draws so far. A ``probe`` runs on the collector's model."""
        if probe is None:
            return self.samples.summary(names, max_rows=max_rows)
        samples, probed = self.samples, Probe(probe)
        return summary_of_outputs(samples, self._predict(samples, probed), probed, names, max_rows)

    def to_arviz(
        self,
        names: Sequence[str] | None = None,
        *,
        dims: Dims | None = None,
        coords: Coords | None = None,
        log_likelihood: LogLikelihood | None = None,
    ) -> InferenceData:
        """The draws so far for ArviZ; see `Samples.to_arviz`."""
        return self.samples.to_arviz(names, dims=dims, coords=coords, log_likelihood=log_likelihood)

    def flush(self) -> None:
        """Write the draws so far to the directory, if there is one."""
        self._store.flush()

    def close(self) -> None:
        """Flush, and stop following the sampler."""
        super().close()
        self.flush()

    def state_dict(self) -> dict[str, Any]:
        """The draws held in memory, as plain data. A directory needs none of this to resume."""
        chunks = [vars(chunk) for chunk in self._store.chunks() if isinstance(chunk, MemoryChunk)]
        return {"format": _FORMAT, "origin": self._origin, "chunks": chunks}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the draws and the start of the burn-in from `SampleCollector.state_dict`."""
        checks.readable("SampleCollector", state, _FORMAT)
        chunks = [MemoryChunk(**chunk) for chunk in state["chunks"]]
        fields = self._source.fields_of_run(
            chunks[0].tensors if chunks else self._source.stored_fields
        )
        shapes = {
            name: (1 if f.shared else self._source.chains, *f.shape) for name, f in fields.items()
        }
        if any({k: v[:, 0].shape for k, v in chunk.tensors.items()} != shapes for chunk in chunks):
            raise ValueError(
                "the saved draws do not have the names and shapes of this collector's tensors"
            )
        if not isinstance(self._store, DirectoryStore):
            self._store.restore(chunks)
            self._source.resume(fields)
            self._origin = state["origin"]
        elif chunks:
            raise ValueError(
                "draws saved from memory cannot be loaded into a collector with a directory"
            )

    def _predict(
        self, samples: Samples, fn: ModelFunction, vectorize: bool | None = None
    ) -> Tensor:
        batches = predictions_on_source(self._source, samples, fn, vectorize)
        return gathered(batches, samples.chains, samples.draws)

    def _attach(self) -> None:
        if isinstance(self._store, DirectoryStore):
            self._rejoin = True
            self._hooks.append(self.sampler.register_state_dict_pre_hook(lambda _: self.flush()))
            self._hooks.append(self.sampler.register_load_state_dict_post_hook(self._loaded))
        super()._attach()

    def _open(self, *, ignore_seed: bool = False) -> None:
        assert isinstance(self._store, DirectoryStore)
        options, source = self.sampler.defaults, self._source
        processes = world()[1] if options["processes"] == "independent" else 1
        run = Run(
            kind_of(self.sampler),
            options["seed"],
            source.chains,
            processes,
            self.burn_in,
            self.thin,
            source.stored_fields,
        )
        self._origin = self._store.open(
            run, self._origin, steps_taken(self.sampler), ignore_seed=ignore_seed
        )
        source.resume(self._store.names)

    def _loaded(self, _: Any) -> None:
        self.flush()
        self._rejoin = True

    def _before(self, sampler: Optimizer, args: Any, kwargs: Any) -> None:
        if self._rejoin:
            self._open()
            self._rejoin = False
        super()._before(sampler, args, kwargs)

    def _record(self, step: int) -> None:
        if isinstance(self._store, DirectoryStore) and self._store.claim():
            finalize(self, self._store.flush)
        source = self._source
        draw = source.draw() | source.statistics() | source.checksums()
        self._store.add(step, draw, source.unsampled)
        self._records += 1
