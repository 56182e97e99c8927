"""Triton's step for one block: fills the tables, and launches the kernels."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.backends.band import coupling, links
from torch_srnl.backends.base import Counts, LaunchError, StoredState, UnfinishedError
from torch_srnl.backends.coefficients import Coefficients
from torch_srnl.backends.gpu import passes
from torch_srnl.backends.gpu import tables as t
from torch_srnl.backends.gpu.layout import Shape, cut, halo_for, shape_for
from torch_srnl.backends.gpu.plans import plan
from torch_srnl.backends.nodes import PRODUCTS, chebyshev_nodes
from torch_srnl.backends.reports import StepWithInfo
from torch_srnl.constraints import Ball, Box
from torch_srnl.core.memory import Loan
from torch_srnl.core.packing import Packing
from torch_srnl.core.tensors import epsilon, may_wait
from torch_srnl.kernels import Info, Kernel, Kinetic, Langevin
from torch_srnl.noise import StepNoise
from torch_srnl.solvers import tolerance

_KINDS = {type(None): t.FREE, Box: t.BOX, Ball: t.BALL}
_DTYPES = {torch.float32: tl.float32, torch.float64: tl.float64}

_USUAL_PASSES = 2
"""The number of passes in a ball before the first look at the result."""

_PASSES_WITHOUT_WAITING = 5
"""The number of passes in a ball of a step that never waits."""

_TOUCHED = int(t.TOUCHED)  # the vector table's first column of events
_PHASE = int(t.PHASE)  # the column after its last


@contextmanager
def _launching() -> Iterator[None]:
    """Tell the failures of Triton and of the driver, which have many types, from bad input."""
    try:
        yield
    except Exception as error:
        raise LaunchError from error


class TritonStep(StepWithInfo):
    """Steps a kernel that `is_banded`. Between `propose` and `commit` it is the `PreparedStep`.

    Both raise `LaunchError` if a kernel does not compile or launch. A single launch writes the
    whole step, so nothing has changed by then.

    Args:
        shape: the one to compile for, if not the one that suits the packing.
    """

    def __init__(self, kernel: Langevin, packing: Packing, shape: Shape | None = None) -> None:
        like, geometry = packing.like, kernel.geometry
        mobility, region, size = geometry.mobility, geometry.region, like.shape[-1]
        self._like, self._counts_a_tensor = like, [packing.count * each for each in packing.widths]
        self._kinetic, self._linked = isinstance(kernel, Kinetic), not mobility.symmetric
        self._in_ball, strength = isinstance(region, Ball), coupling(mobility, size)
        self._shape = shape or shape_for(geometry, like)
        layout = self._layout = cut(packing, halo_for(geometry, like), self._shape.lanes)
        nodes, interpolation = chebyshev_nodes(mobility.preconditioner)
        self._terms = len(nodes) if self._kinetic else 0
        sums = int(t.MOMENTS) + PRODUCTS * len(nodes) if self._kinetic else int(t.OVERDAMPED_SUMS)
        self._options = {"KIND": _KINDS[type(region)], "DTYPE": _DTYPES[like.dtype], "SUMS": sums}

        self._kept: list[Tensor] = []  # the job holds their addresses
        words = int(t.TENSOR_TABLE) + int(t.TENSOR_WORDS) * (len(packing.widths) + 1)
        job = self._job = np.zeros(words, np.int64)
        self._numbers = job.view(np.float64)
        self._tensors = job[t.TENSOR_TABLE :].reshape(-1, t.TENSOR_WORDS)
        self._tensors[:, t.START] = [0, *itertools.accumulate(packing.widths)]
        job[t.PIECES], job[t.VECTORS] = len(layout.pieces), len(like)
        job[t.LINE], job[t.SPAN], job[t.CAP] = sum(packing.widths), layout.span, geometry.cap
        self._keep(t.PIECE_TABLE, torch.from_numpy(layout.pieces))
        self._keep(t.SUM_TABLE, like.new_zeros(len(layout.pieces), sums))
        self._keep(t.BUFFER, like.new_empty(sum(self._counts_a_tensor) if self._linked else 1))
        self._keep(t.POLYNOMIALS, like.new_zeros(len(like), len(nodes), 6))
        table = np.zeros((t.NODE_LANES + 1, t.NODE_LANES))
        table[: len(nodes), : len(nodes)], table[-1, : len(nodes)] = interpolation, nodes
        self._keep(t.NODE_TABLE, torch.from_numpy(table))
        self._vectors = self._keep(t.VECTOR_TABLE, self._vector_table(kernel))
        self._describe(kernel, strength)
        self._loans: list[Loan] = []

    def propose(
        self, kernel: Kernel, state: StoredState, gradients: Sequence[Tensor], noise: StepNoise
    ) -> TritonStep:
        """Do the passes that change nothing."""
        assert isinstance(kernel, Langevin)
        job, like = self._job, self._like
        if not kernel.rates.lr:
            raise UnfinishedError
        fields = state.position, gradients, state.velocity
        lent = (like.dtype, self._counts_a_tensor, like.device)
        self._loans = [Loan(tensors, *lent) for tensors in fields if tensors is not None]
        self._loans[t.VALUES].require_writable()
        self._tensors[:-1, : len(self._loans)].T[:] = [loan.addresses for loan in self._loans]
        self._numbers[t.ON_GRADIENT : t.FRESH_SD + 1] = Coefficients.of(kernel)
        job[t.STEP], (job[t.NOISE_KEY], job[t.WALL_KEY]) = noise.step, noise.stream
        most = (
            max(int(job[t.CAP]), _PASSES_WITHOUT_WAITING) if may_wait() else _PASSES_WITHOUT_WAITING
        )
        most = 1 if not self._in_ball else _USUAL_PASSES if self._kinetic else most
        job[t.LAST_PASS], job[t.MOVING] = most - 1, 0
        with _launching():
            table = self._search(most)
        if may_wait() and (table[:, _PHASE] == int(t.UNRESOLVED)).any():
            raise UnfinishedError
        drift, energy = table[:, :_TOUCHED].to(like.dtype).split(1, -1)
        super().__init__(Info(drift, table[:, _TOUCHED:_PHASE] > 0, energy))
        return self

    def commit(self, moving: Tensor | None = None) -> Counts:
        with _launching():
            if moving is not None:
                flags = moving.to(self._like.device).contiguous()
                self._job[t.MOVING] = flags.data_ptr()
                self._upload()
            if self._linked:
                options = {key: self._options[key] for key in ("KIND", "DTYPE")}
                self._over_pieces(passes.copy_out, **options)
            else:
                self._pass(1, commit=True)
        for loan in self._loans[:: t.VELOCITIES]:  # the values, and any velocities
            loan.write_back()
        self._loans = []
        return self._counts(moving)

    def _search(self, most: int) -> Tensor:
        """Take up to so many passes, and return each vector's `Info` and phase."""
        self._upload()
        table = told = self._vectors[:, : _PHASE + 1]
        for number in range(most):
            self._pass(number, commit=False)
            self._plan(number)
            if may_wait() and number + 1 >= min(_USUAL_PASSES, most):
                table = told.cpu()
                if (table[:, _PHASE] >= int(t.DONE)).all():
                    break
        return table

    def _pass(self, number: int, *, commit: bool) -> None:
        options = self._options | {"COMMIT": commit}
        if self._kinetic:
            self._over_pieces(passes.kinetic, number, TERMS=self._terms, **options)
        else:
            self._over_pieces(passes.overdamped, number, LINKED=self._linked, **options)

    def _over_pieces(self, function: Any, *arguments: int, **options: Any) -> None:
        rows, lanes = self._layout.rows, self._layout.lanes
        shape = {"ROWS": rows, "LANES": lanes, "num_warps": self._shape.warps}
        self._launch(function, len(self._layout.pieces), *arguments, **shape, **options)

    def _plan(self, number: int) -> None:
        shape = {"ROWS": self._shape.plan_rows, "LANES": self._shape.plan_lanes}
        kinds = {"LINKED": self._linked, "TERMS": self._terms}
        self._launch(plan, len(self._like), number, **shape, **kinds, **self._options)

    def _launch(self, function: Any, items: int, *arguments: int, **options: Any) -> None:
        with torch.cuda.device_of(self._like):
            function[(triton.cdiv(items, options["ROWS"]),)](self._uploaded, *arguments, **options)

    def _upload(self) -> None:
        """Copy the job to the device, from pinned memory, so that the host does not wait."""
        words = torch.from_numpy(self._job.copy())
        words = words.pin_memory() if self._like.is_cuda else words
        self._uploaded = words.to(self._like.device, non_blocking=True)

    def _keep(self, place: tl.constexpr, tensor: Tensor) -> Tensor:
        """Move a tensor to the device, keep it alive, and store its address in the job."""
        self._kept.append(tensor.to(self._like.device).contiguous())
        self._job[place] = self._kept[-1].data_ptr()
        return self._kept[-1]

    def _vector_table(self, kernel: Langevin) -> Tensor:
        layout, region = self._layout, kernel.geometry.region
        table = np.zeros((len(layout.sizes), t.VECTOR_WORDS))
        table[:, t.FIRST_PIECE] = layout.counts.cumsum() - layout.counts
        table[:, t.PIECE_COUNT], table[:, t.DIMENSION] = layout.counts, layout.sizes
        for size in np.unique(layout.sizes).tolist():
            if isinstance(region, Box):
                table[layout.sizes == size, t.FARTHEST] = region.length_scales(size).radius / 2
            if isinstance(region, Ball):
                table[layout.sizes == size, t.SLACK] = region.slack(size, epsilon(self._like))
        return torch.from_numpy(table)

    def _describe(self, kernel: Langevin, strength: float) -> None:
        """Give the job the numbers of M, of the set and of the taming."""
        numbers, like, region = self._numbers, self._like, kernel.geometry.region
        mobility = kernel.geometry.mobility
        preconditioner = mobility.preconditioner
        host = torch.zeros((), dtype=like.dtype, device="cpu").expand(like.shape[-1])
        diagonal = preconditioner.terms(host)[0]
        numbers[t.FLOOR], numbers[t.CEILING] = preconditioner.low, preconditioner.high
        numbers[t.SKEW_BOUND], numbers[t.COUPLING] = mobility.skew.bound, strength
        numbers[t.MEAN_DIAGONAL] = float(diagonal.mean(dtype=torch.float64))
        numbers[t.PRECISION], numbers[t.TOLERANCE] = epsilon(like), tolerance(like)
        numbers[t.NOISE_LENGTHS : t.LINEAR_FACTOR + 1] = kernel.taming or 0.0
        self._profile(t.DIAGONAL, diagonal)
        if self._linked:
            self._profile(t.LINK, links(mobility, host))
        if isinstance(region, Box):
            self._profile(t.LOW, region.low)
            self._profile(t.HIGH, region.high)
        if isinstance(region, Ball):
            numbers[t.RADIUS] = region.radius
            self._profile(t.CENTER, host[0] if region.center is None else region.center)

    def _profile(self, place: tl.constexpr, values: Tensor) -> None:
        """Store a number for each coordinate, or only one or two if those repeat.

        One zero is appended, which the last lane reads as its link.
        """
        values = values.to(self._like.dtype).reshape(-1)
        period = next((k for k in (1, 2) if torch.equal(values[k:], values[:-k])), 0)
        self._keep(place, pad(values[: period or None], (0, 1)))
        self._job[place + 1] = period - 1
