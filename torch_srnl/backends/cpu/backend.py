"""The fused CPU step for one block: sets up the compiled passes and drives them."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_srnl.backends.base import Counts, StoredState, UnfinishedError
from torch_srnl.backends.coefficients import Coefficients
from torch_srnl.backends.cpu import job as layout
from torch_srnl.backends.cpu import kinetic, overdamped
from torch_srnl.backends.cpu.job import Kind, Phase
from torch_srnl.backends.cpu.threads import share_out
from torch_srnl.backends.nodes import PRODUCTS, chebyshev_nodes
from torch_srnl.backends.reports import StepWithRecords
from torch_srnl.constraints import Ball, Box
from torch_srnl.core.linear import tridiagonal_reach
from torch_srnl.core.memory import Loan, as_array
from torch_srnl.core.packing import Packing
from torch_srnl.core.tensors import epsilon, identity, on_host
from torch_srnl.kernels import Geometry, Kernel, Kinetic, Overdamped
from torch_srnl.kernels.taming import KINETIC, OVERDAMPED, noise_probe
from torch_srnl.noise import StepNoise, Stream
from torch_srnl.skew import BandSkew, BlockSkew

_TILE = 1024
"""The number of elements in a tile, whose scratch rows then fit the first-level cache."""

_HALOS_A_CHUNK = 16
"""A chunk is at least this many halos long, so that little work is done twice."""

_ELEMENTS_PER_THREAD = 1 << 17
"""With fewer elements than this, waking a thread takes longer than its share of the work."""

_LARGEST_DENSE = 256
"""Beyond this size, torch's own matrix products are the faster."""

_LARGEST_BOUNCED = 64
"""Up to this size, a flight in a ball is better followed bounce by bounce, by `SmallStep`."""

_CACHE_LINE = 64
"""The number of bytes in a cache line."""

_KINDS = {type(None): Kind.FREE, Box: Kind.BOX, Ball: Kind.BALL}
"""The sets that these passes take. A subclass may behave in any way, so only these very types
count."""

# The places of the job's fields that each step reads or writes.
_STEP = layout.place("step")  # the number of the step, for its noise
_PHASE = layout.place("phase")  # what the next pass does
_TAMED = layout.place("tamed")  # whether a pass has found a drift to tame
_CONTACTS = layout.place("contacts")  # the number of vectors that touched the wall
_CAPPED = layout.place("capped")  # the number whose return stopped at the cap
_LARGEST_DRIFT = layout.place("largest_drift")  # see `PreparedStep`
_LARGEST_ENERGY = layout.place("largest_energy")  # see `PreparedStep`
_UNFINISHED = layout.place("unfinished")  # whether the tensor path must take the step


class FusedStep(StepWithRecords):
    """The job that describes a block to the compiled passes, and the memory that they work in.

    Between `propose` and `commit` it is the `PreparedStep`.
    """

    def __init__(self, kernel: Overdamped | Kinetic, packing: Packing) -> None:
        like, widths, geometry = packing.like, packing.widths, kernel.geometry
        (count, size), self._like = like.shape, like
        self._jobs = np.zeros(1, layout.JOB)
        job = self._job = self._jobs[0]
        kind = _KINDS[type(geometry.region)]
        job["kind"], job["cap"] = kind, geometry.cap
        job["vectors"], job["size"], job["tensors"] = count, size, len(widths)
        job["precision"], job["farthest"] = epsilon(like), geometry.scales.radius / 2
        job["line"] = _CACHE_LINE // like.element_size()
        limit = KINETIC if isinstance(kernel, Kinetic) else OVERDAMPED
        job["noise_lengths"], job["root_factor"], job["linear_factor"] = limit
        self._constants: list[Loan] = []  # the job holds their addresses
        self._counts = [count * width for width in widths]
        self._cut_into_tiles(geometry, like)
        self._describe(geometry, like)

        # A large block whose tiles need nothing of each other is screened, then stepped in place.
        separable = kind != Kind.BALL and not job["halo"]
        in_place = separable and count * size > _ELEMENTS_PER_THREAD
        self._opening = Phase.SCREEN if in_place else Phase.PROPOSE
        if isinstance(kernel, Kinetic):
            in_place, self._opening = separable, Phase.SCREEN
            self._make_room_for_billiards(geometry, like)
        self._buffer = _aligned(0 if in_place else count * size, like)
        self._table = np.zeros((4, len(widths) + 1), np.int64)
        self._table[-1] = [0, *itertools.accumulate(widths)]
        for index, name in enumerate(("values", "gradients", "velocities", "starts")):
            job[name] = self._table[index].ctypes.data
        job["buffer"] = 0 if in_place else self._buffer.ctypes.data
        self._addresses: list[int] = []
        self._loans: list[Loan] = []
        # The job's fields again, as numpy's records are slow beside a small model's step.
        self._integers, self._reals = self._jobs.view("i8").data, self._jobs.view("f8").data
        self._reports = np.zeros(count, layout.marked(layout.VECTOR, kind))
        pieces = np.zeros((count, job["chunks"]), layout.marked(layout.PIECE, kind))
        self._arrays = (self._jobs, self._reports, pieces)
        self._scratch = [_aligned(self._scratch_size, like)]
        self._most_threads = max(1, min(self._tiles, count * size // _ELEMENTS_PER_THREAD))
        passes = kinetic.run if isinstance(kernel, Kinetic) else overdamped.run
        self._run = passes.compiled_for(*self._arrays, self._scratch[0], 0, 0, 0)
        self._kernel: Kernel | None = None
        self._stream: Stream | None = None

    @staticmethod
    def supports(kernel: Kernel, packing: Packing) -> bool:
        like = packing.like
        if type(kernel) not in (Overdamped, Kinetic) or not on_host(like) or not like.numel():
            return False
        assert isinstance(kernel, Overdamped | Kinetic)
        kind, mobility = _KINDS.get(type(kernel.geometry.region)), kernel.geometry.mobility
        if isinstance(kernel, Kinetic):
            long = like.shape[-1] > _LARGEST_BOUNCED
            return kind is not None and mobility.diagonal and (long or kind != Kind.BALL)
        if kind is None or (kind != Kind.FREE and kernel.boundary != "bridge"):
            return False
        small = like.shape[-1] <= _LARGEST_DENSE and mobility.skew.constant
        return mobility.banded or (small and kind != Kind.BOX)

    def propose(
        self, kernel: Kernel, state: StoredState, gradients: Sequence[Tensor], noise: StepNoise
    ) -> FusedStep:
        """Do the pass that changes nothing."""
        job, integers, dtype, counts = self._job, self._integers, self._like.dtype, self._counts
        if kernel is not self._kernel:
            assert isinstance(kernel, Overdamped | Kinetic)
            if not kernel.rates.lr:
                raise UnfinishedError
            for name, value in Coefficients.of(kernel)._asdict().items():
                job[name] = value
            self._kernel = kernel
        if noise.stream is not self._stream:
            job["noise_key"], job["wall_key"] = self._stream = noise.stream
        values, slopes = Loan(state.position, dtype, counts), Loan(gradients, dtype, counts)
        values.require_writable()
        loans = self._loans = [values, slopes]  # as the table's rows; the commit reads them again
        addresses = values.addresses + slopes.addresses
        if state.velocity is not None:
            loans.append(Loan(state.velocity, dtype, counts))
            addresses += loans[-1].addresses
        if addresses != self._addresses:
            self._table[: len(loans), :-1] = [loan.addresses for loan in loans]
            self._addresses = addresses
        integers[_STEP], integers[_PHASE], integers[_TAMED] = noise.step, self._opening, False
        self._work(1)
        if integers[_TAMED]:  # the pass has found a drift to tame, and is made again without it
            self._work(1)
        if integers[_UNFINISHED]:
            raise UnfinishedError
        self.largest_drift = self._reals[_LARGEST_DRIFT]
        self.largest_energy = self._reals[_LARGEST_ENERGY]
        return self

    def commit(self, moving: Tensor | None = None) -> Counts:
        """Do the passes that write."""
        if moving is not None:
            self._reports[~as_array(moving, torch.bool, self._reports.shape)] = 0
        self._work(sys.maxsize)
        for loan in self._loans[::2]:  # the values, and any velocities
            loan.write_back()
        self._loans = []
        return self._integers[_CONTACTS], 0, self._integers[_CAPPED]

    def _work(self, passes: int) -> None:
        """Run up to so many passes over all the tiles, on several threads if the block is large."""
        workers = 1 if self._most_threads == 1 else min(self._most_threads, torch.get_num_threads())
        if workers == 1:
            self._run(*self._arrays, self._scratch[0], 0, self._tiles, passes)
            return
        while len(self._scratch) < workers:
            self._scratch.append(_aligned(self._scratch_size, self._like))
        for _ in range(passes):
            share_out(self._share, self._tiles, workers)
            if not self._run(*self._arrays, self._scratch[0], 0, 0, 1):
                break

    def _share(self, worker: int, first: int, last: int) -> None:
        self._run(*self._arrays, self._scratch[worker], first, last, 0)

    def _cut_into_tiles(self, geometry: Geometry, like: Tensor) -> None:
        """Short vectors share a tile, and long ones are cut into chunks.

        A chunk is solved with a halo so wide that what lies beyond changes nothing in this dtype.
        """
        job, (count, size), mobility = self._job, like.shape, geometry.mobility
        link = getattr(mobility.skew, "largest_link", mobility.skew.bound)
        job["largest_link"], job["floor"] = link, mobility.preconditioner.low
        reach = tridiagonal_reach(link, job["floor"], epsilon(like)) if mobility.banded else 0
        halo = min(reach, 1) if geometry.region is None else reach
        halo += -halo % layout.PADDING  # so that windows start on a cache line too
        span = min(size, max(_TILE, _HALOS_A_CHUNK * halo))
        job["span"], job["chunks"] = span, math.ceil(size / span)
        job["halo"] = halo if span < size else 0
        job["per_tile"] = min(count, max(1, _TILE // size))
        longest = job["per_tile"] * span + 2 * job["halo"]
        job["width"] = longest + -longest % layout.PADDING + 4 * layout.PADDING
        self._tiles = int(math.ceil(count / job["per_tile"]) * job["chunks"])
        dense_workspace = 0 if mobility.banded else size**2
        self._scratch_size = layout.SCRATCH_ROWS * job["width"] + dense_workspace

    def _make_room_for_billiards(self, geometry: Geometry, like: Tensor) -> None:
        """Allocate the tables that a kinetic step in a ball needs: see `billiards`."""
        if not isinstance(geometry.region, Ball):
            return
        job, preconditioner = self._job, geometry.mobility.preconditioner
        nodes, interpolation = chebyshev_nodes(preconditioner)
        job["terms"], job["ceiling"] = len(nodes), preconditioner.high
        self._billiards = {
            "nodes": nodes,
            "interpolation": interpolation,
            "moments": np.zeros((len(like), job["chunks"], len(nodes), PRODUCTS)),
            "polynomials": np.zeros((len(like), len(nodes), 6)),
        }
        for name, array in self._billiards.items():
            job[name] = array.ctypes.data

    def _describe(self, geometry: Geometry, like: Tensor) -> None:
        """Give the job the numbers of M and of the set."""
        job, region, mobility = self._job, geometry.region, geometry.mobility
        preconditioner, one = mobility.preconditioner, like.new_ones(())
        job["isotropic"] = preconditioner.low if preconditioner.low == preconditioner.high else 0
        diagonal, links = one, 0 * one
        if isinstance(mobility.skew, BandSkew | BlockSkew) and mobility.banded:
            diagonal, links = preconditioner.terms(like)[0], mobility.skew.links(like)
        else:
            entries = like.shape[-1] ** 2
            job["matrix"] = self._lend(mobility.matrix(like).mT, entries)
            job["preconditioner"] = self._lend(preconditioner.apply(identity(like)), entries)
            job["dense_root"] = self._lend(preconditioner.colour(identity(like)), entries)
        if mobility.plane is not None:  # a Box's fixed coordinates have no row or column in M
            free = mobility.flatten(torch.ones_like(like[0]))
            diagonal, links = diagonal * free, links * free[1:] * free[:-1]
            job["has_fixed"] = True
        diagonal, common_link = _compact(diagonal), _compact(links)
        self._profile("diagonal", diagonal)
        self._profile("root", diagonal.sqrt())
        # Vectors that share a tile need a zero link between them, even if all others are equal.
        uniform = not links.ndim or (job["chunks"] > 1 and not common_link.ndim)
        self._profile("link", common_link if uniform else pad(links, (1, 0)))
        if isinstance(region, Box):
            self._profile("low", region.low.to(like.dtype))
            self._profile("high", region.high.to(like.dtype))
        elif isinstance(region, Ball):
            job["radius"], job["slack"] = region.radius, region.slack(like.shape[-1], epsilon(like))
            job["probe_length"] = float(noise_probe(mobility, like).double().norm())
            center = 0 * one if region.center is None else region.center.to(one)
            self._profile("center", center)

    def _profile(self, name: str, values: Tensor) -> None:
        """Lay out a number, or one for each coordinate, so that any tile reads it in a row."""
        job, stride = self._job, values.ndim
        size, per_tile = int(job["size"]), int(job["per_tile"])
        if not stride:
            count = int(job["width"])
            values = values.expand(count)
        elif job["chunks"] == 1 or name == "link":
            count = size * per_tile + 1
            values = pad(values.repeat(per_tile), (0, 1))
        else:
            count = size
        job[name] = self._lend(values, count), stride

    def _lend(self, tensor: Tensor, count: int) -> int:
        """The address of a constant tensor, which is kept alive for as long as the job."""
        self._constants.append(Loan([tensor], self._like.dtype, [count]))
        return self._constants[-1].addresses[0]


def _aligned(length: int, like: Tensor) -> np.ndarray:
    """Zeros that start on a cache line. They come from numpy, which asks for huge pages."""
    memory = np.zeros(length + _CACHE_LINE, f"f{like.element_size()}")
    return memory[-memory.ctypes.data % _CACHE_LINE // memory.itemsize :][:length]


def _compact(values: Tensor) -> Tensor:
    """A number that was expanded to a vector, as a number again."""
    return values[0] if values.ndim and len(values) and values.stride(0) == 0 else values
